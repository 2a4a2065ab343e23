"""The flags that msjax passes to XLA, on a CPU alone."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from msjax.transforms.switch import enabled
from msjax.transforms.tracing import is_surely_eager

T = TypeVar("T")

# An eager call with fewer than SMALL_CALL numbers in its arguments is compiled unoptimised.
# Tried, as a timing of a modal response with half to twice this many numbers: without optimisation
# the first call is 0.2 s quicker, and each later one 0.3 to 1.3 ms slower.
SMALL_CALL = 2**14
# The older code generator, which JAX has up to 0.10, takes half the time to compile. Its code for
# many small lanes is half as fast, but for one or two large ones only 15 to 30 % slower.
_QUICK: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0, **_QUICK}
# Let XLA use 512-bit vector registers, which by default it does not. The flag has no effect on a
# CPU without them.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

# The flags that this version of XLA has refused.
_unknown: set[str] = set()


def kernel(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with the arguments `static`. A small eager call on a CPU is not optimised."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def jitted(*flags: tuple[str, Any]) -> Callable[..., T]:
            return jax.jit(function, static_argnames=static, compiler_options=dict(flags) or None)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((args, kwargs)))
            # The call must be eager, because JAX allows compiler flags only on the outermost `jit`.
            if size < SMALL_CALL and jax.default_backend() == "cpu" and is_surely_eager():
                return _with_known(
                    _UNOPTIMISED, lambda flags: jitted(*flags.items())(*args, **kwargs)
                )
            return jitted()(*args, **kwargs)

        return call

    return decorate


def compile_for_throughput(lowered: Any, on_cpu: bool, *, quickly: bool) -> Any:
    """Compile a lowered program that will run for long, `quickly` if that is the longer wait."""
    flags = _WIDE_VECTORS | (_QUICK if quickly else {})
    return _with_known(flags if on_cpu and enabled() else {}, lowered.compile)


def _with_known(flags: dict[str, Any], compile_with: Callable[[dict[str, Any]], T]) -> T:
    """Compile with those of the flags that XLA knows, which shows only when it refuses one."""
    known = {name: value for name, value in flags.items() if name not in _unknown}
    try:
        return compile_with(known)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {name for name in known if name in str(error)}):
            raise
        _unknown.update(refused)
    return _with_known(flags, compile_with)
