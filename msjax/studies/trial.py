"""Tracing a trial once, together with the test of whether a run has failed."""

import dataclasses
import itertools
import re
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from msjax._types import PyTree
from msjax.studies.hoisting import hoist
from msjax.studies.jaxprs import calls_back, fingerprint, footprint
from msjax.studies.snapshot import snapshot

# Programs outlive their trials, so that an equal trial made anew is not compiled again. These
# limits on their number and on their constants keep a long sweep from filling the memory.
MAX_PROGRAMS = 64
MAX_CONSTANT_BYTES = 64 * 2**20


@dataclasses.dataclass(frozen=True)
class Program:
    """One run, from the data of its key to the leaves of its result and, last, its failure."""

    jaxpr: core.ClosedJaxpr
    fingerprint: str
    bytes_per_run: int
    constant_bytes: int
    executables: dict[Any, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The result of one run: its tree, and the path, shape and type of each leaf."""

    tree: Any
    paths: list[str]
    leaves: list[jax.ShapeDtypeStruct]
    key_kinds: dict[int, Any]  # leaves that are random keys, which travel as their data

    def unflatten(self, leaves: list[Any]) -> PyTree:
        keys = {i: jax.random.wrap_key_data(leaves[i], impl=k) for i, k in self.key_kinds.items()}
        return self.tree.unflatten([keys.get(i, leaf) for i, leaf in enumerate(leaves)])


@dataclasses.dataclass(frozen=True)
class _Trace:
    owner: Callable[[], Any]
    state: tuple[Any, ...]
    program: str
    layout: Layout


_programs: OrderedDict[str, Program] = OrderedDict()
_traces: dict[int, _Trace] = {}
_lock = threading.RLock()
_counter = itertools.count()


@jax.jit
def _settings() -> int:
    """A number that changes whenever JAX would trace anew: other settings, cleared caches."""
    return next(_counter)


def trace(trial: Callable, failed: Callable | None, key: jax.Array) -> tuple[Program, Layout]:
    """Trace `trial`, unless neither it nor anything that it refers to has changed."""
    settings = _settings()
    _refuse_tracers([settings, key])
    context = (int(settings), key.dtype)
    owner = getattr(trial, "__func__", trial)  # a bound method is a new object at each access
    with _lock:
        known = _traces.get(id(owner))
        if (
            known is not None
            and known.owner() is owner
            and known.program in _programs
            and known.state == (context, snapshot((trial, failed)))
        ):
            _programs.move_to_end(known.program)
            return _programs[known.program], known.layout
        jaxpr, layout = _stage(trial, failed, key)
        name = _remember(jaxpr)
        # The snapshot follows the trace, which may itself fill a cache or advance a counter.
        state = (context, snapshot((trial, failed)))
        number, forget = id(owner), _traces.pop
        try:
            reference = weakref.ref(owner, lambda _: forget(number, None))
        except TypeError:
            pass  # an object with slots has no weak reference, and is traced at each call
        else:
            _traces[number] = _Trace(reference, state, name, layout)
        return _programs[name], layout


def _remember(jaxpr: core.ClosedJaxpr) -> str:
    # These two settings change the random numbers without showing in the program.
    options = [jax.config.values[name] for name in ("jax_enable_x64", "jax_threefry_partitionable")]
    digest = fingerprint(jaxpr) + "".join(str(int(option)) for option in options)
    name = uuid.uuid4().hex if calls_back(jaxpr.jaxpr) else digest
    if name not in _programs:
        jaxpr = hoist(jaxpr)
        constants = sum(getattr(constant, "nbytes", 0) for constant in jaxpr.consts)
        _programs[name] = Program(jaxpr, digest, footprint(jaxpr.jaxpr), constants)
    _programs.move_to_end(name)
    while len(_programs) > MAX_PROGRAMS or (
        len(_programs) > 1
        and sum(p.constant_bytes for p in _programs.values()) > MAX_CONSTANT_BYTES
    ):
        dropped, _ = _programs.popitem(last=False)
        for number, known in list(_traces.items()):
            if known.program == dropped:
                _traces.pop(number, None)
    return name


def _stage(
    trial: Callable, failed: Callable | None, key: jax.Array
) -> tuple[core.ClosedJaxpr, Layout]:
    layouts = []
    kind = jax.random.key_impl(key)

    def run(key_data: jax.Array) -> list[jax.Array]:
        result = trial(jax.random.wrap_key_data(key_data, impl=kind))
        pairs, tree = jax.tree.flatten_with_path(result)
        if not pairs:
            raise ValueError(f"the trial returned {result!r}: return at least one array or number")
        paths = [_label(path) for path, _ in pairs]
        leaves = [_as_array(path, leaf) for path, (_, leaf) in zip(paths, pairs, strict=True)]
        kinds = {
            i: jax.random.key_impl(leaf)
            for i, leaf in enumerate(leaves)
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        }
        leaves = [jax.random.key_data(x) if i in kinds else x for i, x in enumerate(leaves)]
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        layouts.append(Layout(tree, paths, shapes, kinds))
        return [*leaves, _has_failed(result, leaves, failed)]

    jaxpr = jax.make_jaxpr(run)(jax.random.key_data(key))
    _refuse_tracers(jaxpr.consts)
    # The caller may later write into an array that the trial closes over.
    consts = [np.array(c) if _is_host_array(c) else c for c in jaxpr.consts]
    return jaxpr.replace(consts=consts), layouts[0]


def _label(path: Any) -> str:
    """Such as `fit.model.theta`, or `result[1]` where the path begins with no name."""
    text = re.sub(r"\['(\w+)'\]", r".\1", jax.tree_util.keystr(path))
    return text[1:] if text.startswith(".") else f"result{text}"


def _is_host_array(constant: Any) -> bool:
    return not isinstance(constant, jax.Array) and np.ndim(constant) > 0


def _has_failed(result: PyTree, leaves: list[jax.Array], failed: Callable | None) -> jax.Array:
    signs = [~jnp.isfinite(x) for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)]

    def visit(node: Any) -> bool:
        if (converged := getattr(node, "converged", None)) is not None:
            signs.append(jnp.logical_not(jnp.asarray(converged)))
        return False

    jax.tree.leaves(result, is_leaf=visit)
    if failed is not None:
        verdict = _as_array("the result of `failed`", failed(result))
        if verdict.dtype != bool:
            raise ValueError(f"`failed` returned {verdict.dtype}: return True for a failed run")
        signs.append(verdict)
    anything = jnp.asarray(False)
    for sign in signs:
        anything |= jnp.any(sign)
    return anything


def _as_array(path: str, leaf: Any) -> jax.Array:
    try:
        return jnp.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is a {type(leaf).__name__}: return arrays and numbers, "
            "in tuples, lists, dicts or registered pytrees"
        ) from error


def _refuse_tracers(values: list[object]) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        raise ValueError(
            "monte_carlo cannot run under jit, vmap or grad: "
            "move the transformation into the trial, or use jax.vmap over keys there"
        )
