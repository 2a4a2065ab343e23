"""Taking in the caller's arrays, and moving between the host and JAX."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._types import AnyArray, ArrayLike, KeyLike, PyTree, Scalar
from msjax.transforms.tracing import Tracer, eagerly

T = TypeVar("T")

_HOST_TYPES = frozenset([np.ndarray, np.float64, np.bool_, float, int, bool])

# GPUs would otherwise multiply float32 matrices in TF32, with three decimal digits.
matmul = functools.partial(jnp.matmul, precision="highest")


def einsum(subscripts: str, *operands: Any) -> Any:
    """A full-precision sum of products, in NumPy if all operands are NumPy's."""
    if all(type(x) is np.ndarray for x in operands):
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision="highest")


def real_dtype() -> np.dtype:
    """float64 if the caller has turned x64 on, float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon(like: AnyArray | None = None) -> float:
    """The rounding unit of an array, or of the working precision."""
    return float(np.finfo(real_dtype() if like is None else like.dtype).eps)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    # NumPy's and Python's types are ruled out first, which is faster than `isinstance`. The search
    # on the host calls this thousands of times, nearly always with NumPy arrays.
    for leaf in jax.tree_util.tree_leaves(trees):
        if type(leaf) not in _HOST_TYPES and isinstance(leaf, Tracer):
            return True
    return False


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` for tracers and NumPy otherwise: eager JAX compiles every operation it meets."""
    if len(trees) == 1 and type(trees[0]) is np.ndarray:
        return np
    return jnp if is_traced(*trees) else np


def local(array: ArrayLike) -> Any:
    """A tracer as it is, and anything else as NumPy, which stays concrete inside a trace."""
    return array if is_traced(array) else np.asarray(array)


def dot(a: AnyArray, b: AnyArray) -> Any:
    """A full-precision matrix product in the namespace of its operands."""
    if type(a) is type(b) is np.ndarray:
        return a @ b
    return matmul(a, b) if is_traced(a, b) else np.asarray(a) @ np.asarray(b)


def outside_trace(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` now if its arguments are concrete, even while a caller is being traced."""
    if is_traced(args, kwargs):
        return function(*args, **kwargs)
    with eagerly():
        return function(*args, **kwargs)


def to_host(tree: T) -> T:
    """A concrete tree with NumPy leaves, its floats in double precision."""

    def convert(leaf: ArrayLike) -> np.ndarray:
        leaf = np.asarray(leaf)
        inexact = leaf.dtype.kind in "fc"
        return leaf.astype(np.result_type(leaf, np.float64), copy=False) if inexact else leaf

    return jax.tree.map(convert, tree)


def host_where_concrete(tree: T) -> T:
    """`to_host` for the leaves that are not traced; in the working precision if any leaf is."""
    if not is_traced(tree):
        return to_host(tree)
    return jax.tree.map(local, tree)


def constant(tree: T) -> T:
    """The same values, with no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def concrete(tree: T, name: str) -> T:
    """The values on the host, for a workflow that may run under `grad` but not `jit` or `vmap`."""
    values = constant(tree)
    if is_traced(values):
        raise ValueError(
            f"{name} makes choices by the values: call it outside jit and vmap. grad, jvp and "
            "jacobian work, if they are not under jit"
        )
    return to_host(values)


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether a flag is set in any lane of any enclosing `vmap`.

    A branch on this is taken or skipped by all lanes together. On a flag of its own, each lane
    would compute both branches.
    """
    return flag


any_lane.def_vmap(lambda size, batched, flags: (any_lane(flags.any(axis=0)), False))


def if_any_lane(flag: AnyArray, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`then()` if any lane needs it, which must also be right for the lanes that do not."""
    if is_traced(flag):
        return jax.lax.cond(any_lane(flag), then, otherwise)
    return then() if flag else otherwise()


def chosen(flag: AnyArray, first: T, second: T) -> T:
    """`first if flag else second`, for two trees of one shape and a flag that may be traced."""
    if is_traced(flag):
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
    return first if flag else second


def mapped(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`function` of each row in turn, stacked: in one traced loop if the rows are traced."""
    if is_traced(rows):
        return jax.lax.map(function, rows)
    n = len(jax.tree.leaves(rows)[0])
    results = [function(jax.tree.map(operator.itemgetter(k), rows)) for k in range(n)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def repeat(step: Callable[[T], T], state: T, times: int) -> T:
    """Do `state = step(state)` for `times` passes: in one traced loop if the state is traced."""
    if is_traced(state):
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


def repeat_while(running: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Do `state = step(state)` while `running(state)`: in one traced loop if it is traced."""
    if is_traced(state):
        return jax.lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def scanned(step: Callable[[T, Any], tuple[T, Any]], state: T, rows: AnyArray) -> Any:
    """The stacked results of `state, result = step(state, row)`: one loop under a trace."""
    if is_traced(state, rows):
        return jax.lax.scan(step, state, rows)[1]
    results = []
    for row in rows:
        state, result = step(state, row)
        results.append(result)
    return np.array(results)


def each(function: Callable[[Any], PyTree], rows: PyTree) -> PyTree:
    """`function` of each row, stacked: by `vmap` if the rows are traced."""
    return jax.vmap(function)(rows) if is_traced(rows) else mapped(function, rows)


def to_device(tree: T) -> T:
    """A tree with JAX leaves in the working precision. Concrete leaves stay concrete."""
    leaves, structure = jax.tree.flatten(tree)
    hosted = {k: np.asarray(x) for k, x in enumerate(leaves) if not isinstance(x, jax.Array)}
    # Copies, since the device may share memory that the caller goes on to change.
    copies = [x.astype(jax.dtypes.canonicalize_dtype(x.dtype)) for x in hosted.values()]
    if copies:
        with eagerly():
            for k, leaf in zip(hosted, jax.device_put(copies), strict=True):
                leaves[k] = leaf
    return jax.tree.unflatten(structure, leaves)


@functools.cache
def _warn_of_lost_precision() -> None:
    warnings.warn(
        "msjax was given float64 data, but JAX computes in float32. For full precision add "
        'jax.config.update("jax_enable_x64", True) at the start of the program.',
        stacklevel=5,
    )


def numeric(value: ArrayLike, name: str, *, dtype: type = float, finite: bool = True) -> Any:
    """Check the caller's numbers. Tracers stay tracers; anything else becomes a NumPy array.

    `dtype` is `float` or `complex`. Host arrays keep double precision whatever JAX's setting.
    """
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values, which cannot be left out: fill or cut them")
    traced = not isinstance(value, np.ndarray) and _has_tracer(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: all its rows must have the same length") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold numbers, but got {type(value).__name__}: {value!r:.60}")
    if dtype is float and array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but it is complex")
    if traced:
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    array = array.astype(dtype, copy=False)
    if finite:
        require_finite(array, name)
    return array


def measured(value: ArrayLike, name: str, **options: Any) -> Any:
    """`numeric` for measured data, with one warning if JAX is about to round them to float32."""
    if isinstance(value, np.ndarray) and value.dtype.char in "dD" and epsilon() > 1e-10:
        _warn_of_lost_precision()
    return numeric(value, name, **options)


def _has_tracer(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_tracer, value))
    return isinstance(value, Tracer)


def require_finite(array: ArrayLike, name: str) -> None:
    """Raise, naming the first NaN or infinity of a concrete array."""
    bad = ~np.isfinite(np.asarray(array))
    if bad.any():
        where = f", first at index {tuple(map(int, np.argwhere(bad)[0]))}" if bad.ndim else ""
        raise ValueError(
            f"{name} holds NaN or infinite values ({bad.sum()} of {bad.size}{where}): "
            "remove or replace them"
        )


def scalar(value: ArrayLike, name: str, *, positive: bool = False) -> Any:
    """One real number: a Python float, or a tracer."""
    array = numeric(float(value) if isinstance(value, np.floating) else value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    if is_traced(array):
        return array.reshape(())
    if positive and array.item() <= 0:
        raise ValueError(f"{name} must be positive, but is {array.item():g}")
    return array.item()


def confidence_level(level: Scalar) -> float:
    """A concrete probability strictly between 0 and 1."""
    if is_traced(level):
        raise ValueError("level cannot be traced: make it a static argument")
    level = scalar(level, "level")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level:g}")
    return level


def count(value: Any, name: str, *, minimum: int = 1) -> int:
    """A whole number that fixes an array's shape."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape and cannot be traced: make it a static argument")
    if isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number, but is {value}")
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, but is {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {number}")
    return number


def frequencies(omega: ArrayLike, name: str = "omega") -> Any:
    """A vector of frequencies; a single number counts as one."""
    array = numeric(omega, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a vector of frequencies, but has shape {array.shape}")
    return array.reshape(-1)


def band_of(omega: AnyArray) -> str:
    """The range of frequencies, as a clause for a `repr`; empty for a tracer."""
    if is_traced(omega):
        return ""
    return f", {np.asarray(omega).min():.4g} to {np.asarray(omega).max():.4g} rad/s"


def prng_key(key: KeyLike) -> AnyArray:
    """A JAX random key, from a key or an integer seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def take(vector: AnyArray, indices: np.ndarray) -> Any:
    """`vector[indices]` for known indices, as slices where they run: XLA gathers slowly."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    if not is_traced(vector):
        return np.asarray(vector)[indices]
    if len(runs) > 16 or not len(indices):
        return vector[indices]
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])


def put(vector: AnyArray, indices: np.ndarray, values: AnyArray) -> Any:
    """A copy of `vector` with `values` at known `indices`."""
    if np.array_equal(indices, np.arange(len(vector))):
        return values
    source = np.arange(len(vector))
    source[indices] = len(vector) + np.arange(len(indices))
    return take(namespace(vector, values).concatenate([vector, values]), source)


def power_of_two(size: Any) -> Any:
    """The one that is nearest to a positive `size`, which scales without rounding; else 1."""
    xp = namespace(size)
    exponent = xp.round(xp.log2(xp.where(size > 0, size, 1)))
    return xp.ldexp(xp.ones_like(size), exponent.astype(np.int32))
