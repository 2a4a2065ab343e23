"""Batching a trial, with the lanes as the last axis of its small arrays and its loops in groups.

On a CPU, XLA vectorises along the last axis alone, and `vmap` puts the lanes first. That suits an
array of many lines, but leaves a solver's short vectors and matrices to scalar code, where they
take most of a small fit's time. So each operation on small arrays is batched here with the lanes
last, and all others are left to `vmap`. The results are those of `vmap`, up to rounding.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from msjax.transforms.groups import in_groups
from msjax.transforms.jaxprs import inline
from msjax.transforms.switch import core

# A group of fewer than FEWEST_LANES lanes does not fill the vector registers, and has its lanes
# first. Tried, as a timing of a small fit: with the lanes as the last axis, it takes 1.4 times as
# long as with `vmap` at 8 lanes, 0.8 times at 16, and 0.7 times at 128.
FEWEST_LANES = 8
# An array is small if the length of its last axis < _SMALL_AXIS and its size ≤ _SMALL_SIZE.
# Tried, as a timing of a small fit on 20 lines: doubling _SMALL_AXIS makes it take 1.1 to 1.3 times
# as long. Halving that, or halving or doubling _SMALL_SIZE, changes the time by under 10 %.
_SMALL_AXIS, _SMALL_SIZE = 16, 160
# A sum of up to _MAX_UNROLLED terms is written as single additions, which XLA can fuse with the
# operations around them. Tried, as a timing of a fit of 6 parameters: half or twice this value
# changes the time by under 10 %.
_MAX_UNROLLED = 10

# An equation of a jaxpr. Its variables all have shapes, which JAX's annotation does not say.
Equation: TypeAlias = Any


class _Value(NamedTuple):
    array: Any
    axis: int | None  # the axis of the lanes: 0, −1, or None if all lanes share the value

    def at(self, axis: int, size: int) -> Any:
        if self.axis is None:
            shape = jnp.shape(self.array)
            whole, places = ((*shape, size), 0) if axis else ((size, *shape), 1)
            return lax.broadcast_in_dim(self.array, whole, range(places, places + len(shape)))
        return self.array if self.axis == axis else jnp.moveaxis(self.array, self.axis, axis)


class _Batch(NamedTuple):
    size: int
    width: int  # how many lanes step together in a loop
    lanes_last: bool

    def axis(self, atom: Any) -> int:
        """Where a value's lanes belong: last if it is small, and else first."""
        shape, dtype = atom.aval.shape, atom.aval.dtype
        plain = self.lanes_last and not jax.dtypes.issubdtype(dtype, jax.dtypes.extended)
        small = math.prod(shape[-1:]) < _SMALL_AXIS and 0 < math.prod(shape) <= _SMALL_SIZE
        return -1 if plain and small else 0


def batched(
    program: core.ClosedJaxpr, shared: Sequence[Any], each: jax.Array, width: int, lanes_last: bool
) -> list[jax.Array]:
    """The results, lanes first, of a program whose last input `each` differs between lanes."""
    inputs = [*(_Value(x, None) for x in shared), _Value(each, 0)]
    results = _evaluate(program, inputs, _Batch(len(each), width, lanes_last))
    return [x.at(0, len(each)) for x in results]


def _evaluate(program: core.ClosedJaxpr, inputs: Sequence[_Value], batch: _Batch) -> list[_Value]:
    program = inline(program)
    values = dict(zip(program.jaxpr.invars, inputs, strict=True))
    constants = zip(program.jaxpr.constvars, program.consts, strict=True)
    values |= {variable: _Value(x, None) for variable, x in constants}

    def read(atom: Any) -> _Value:
        return _Value(atom.val, None) if isinstance(atom, core.Literal) else values[atom]

    for eqn in program.jaxpr.eqns:
        with eqn.ctx.manager:
            results = _apply(eqn, [*map(read, eqn.invars)], batch, program.jaxpr.debug_info)
        values.update(zip(eqn.outvars, results, strict=True))
    return [*map(read, program.jaxpr.outvars)]


def _apply(eqn: Equation, inputs: list[_Value], batch: _Batch, info: Any) -> list[_Value]:
    name, varying, size = eqn.primitive.name, [x.axis is not None for x in inputs], batch.size
    suited = batch.lanes_last and any(varying) and name in _RULES
    suited &= all(x.axis != 0 or batch.axis(v) for x, v in zip(inputs, eqn.invars, strict=True))
    if suited and (name == "concatenate" or all(map(batch.axis, eqn.outvars))):
        try:
            result = _RULES[name](eqn, inputs, size)
        except (KeyError, TypeError):  # A later JAX may give an operation other parameters.
            result = None
        if result is not None:
            return [_Value(x, -1) for x in (result if eqn.primitive.multiple_results else [result])]
    atoms = [core.Var(v.aval) for v in eqn.invars]
    alone = core.Jaxpr([], atoms, eqn.outvars, [eqn.replace(invars=atoms)], debug_info=info)
    function = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))
    if not any(varying):
        return [_Value(x, None) for x in function(*(x.array for x in inputs))]
    shared: list[bool] = []

    def noting(*operands: Any) -> Any:
        results = function(*operands)
        lanes = type(operands[varying.index(True)])
        shared[:] = [type(x) is not lanes or getattr(x, "batch_dim", 0) is None for x in results]
        return results

    def by_vmap() -> Any:
        arrays = [x.array if x.axis is None else x.at(0, size) for x in inputs]
        return jax.vmap(noting, tuple(0 if flag else None for flag in varying))(*arrays)

    # A result that all lanes share must stay so, or a branch on `any_lane` would take both sides.
    # Only `vmap` can find out whether a loop with such a branch has a state of that kind.
    if name == "while":
        if _looks_across_lanes(eqn):
            jax.eval_shape(by_vmap)
        if not any(shared):
            return _loop(eqn, inputs, batch)
    results = by_vmap()
    return [
        _Value(x[0], None) if same else _Value(x, 0)
        for x, same in zip(results, shared, strict=True)
    ]


def _looks_across_lanes(eqn: Equation) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    return eqn.primitive.name == "custom_vmap_call" or any(map(_looks_across_lanes, inner))


def _loop(eqn: Equation, inputs: list[_Value], batch: _Batch) -> list[_Value]:
    """Batch a `while_loop`, in groups if there are more lanes than step together."""
    (size, width, _), n, m = batch, eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    fixed, state = inputs[: n + m], inputs[n + m :]
    running = _evaluate(eqn.params["cond_jaxpr"], [*fixed[:n], *state], batch)[0].at(0, size)
    if size == width:
        return _steps(eqn, fixed, state, running, 0, batch)[0]

    def advance(own: list[Any], state: list[Any], running: Any, enough: Any) -> tuple[list, Any]:
        each, group = iter(own), batch._replace(size=width)
        constants = [x if x.axis is None else _Value(next(each), 0) for x in fixed]
        new, running = _steps(eqn, constants, [_Value(x, 0) for x in state], running, enough, group)
        return [x.at(0, width) for x in new], running

    own = [x.at(0, size) for x in fixed if x.axis is not None]
    ended = in_groups(advance, own, [x.at(0, size) for x in state], running, width)
    return [_Value(x, 0) for x in ended]


def _steps(
    eqn: Equation,
    fixed: list[_Value],
    state: list[_Value],
    running: Any,
    enough: Any,
    batch: _Batch,
) -> tuple[list[_Value], Any]:
    """Step until at most `enough` lanes are running, and freeze each lane as it ends."""
    n, size, axes = eqn.params["cond_nconsts"], batch.size, [*map(batch.axis, eqn.invars)]
    fixed = [
        x if x.axis is None else _Value(x.at(axis, size), axis)
        for x, axis in zip(fixed, axes, strict=False)
    ]
    axes = axes[len(fixed) :]

    def step(carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        state, running = carry
        new = _evaluate(eqn.params["body_jaxpr"], [*fixed[n:], *map(_Value, state, axes)], batch)
        kept = []
        for x, old, axis in zip(new, state, axes, strict=True):
            flags = lax.broadcast_in_dim(running, old.shape, [axis % old.ndim])
            kept.append(lax.select(flags, x.at(axis, size), old))
        operands = [*fixed[:n], *map(_Value, kept, axes)]
        return kept, running & _evaluate(eqn.params["cond_jaxpr"], operands, batch)[0].at(0, size)

    start = [x.at(axis, size) for x, axis in zip(state, axes, strict=True)], running
    arrays, running = lax.while_loop(lambda carry: carry[1].sum() > enough, step, start)
    return [*map(_Value, arrays, axes)], running


def _with(**changes: Callable[[Any, int], Any]) -> Callable[..., Any]:
    """The rule of an operation whose parameters only need an entry for the lanes."""

    def rule(eqn: Equation, inputs: list[_Value], size: int) -> Any:
        params = dict(eqn.params)
        for name, entry in changes.items():
            if params[name] is not None:
                params[name] = (*params[name], entry(eqn, size))
        return eqn.primitive.bind(*(x.at(-1, size) for x in inputs), **params)

    return rule


def _elementwise(eqn: Equation, inputs: list[_Value], size: int) -> Any:
    shape, arrays = (*eqn.outvars[0].aval.shape, size), []
    for x in inputs:
        array = x.array if x.axis is None else x.at(-1, size)
        places = [*range(jnp.ndim(array) - (x.axis is not None))]
        places += [len(shape) - 1] * (x.axis is not None)
        arrays.append(lax.broadcast_in_dim(array, shape, places))
    return eqn.primitive.bind(*arrays, **eqn.params)


def _reduced(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def rule(eqn: Equation, inputs: list[_Value], size: int) -> Any:
        array, axes = inputs[0].at(-1, size), eqn.params["axes"]
        if max((array.shape[axis] for axis in axes), default=0) > _MAX_UNROLLED:
            return None
        for axis in sorted(axes, reverse=True):
            terms = [lax.index_in_dim(array, k, axis, False) for k in range(array.shape[axis])]
            array = functools.reduce(combine, terms)
        return array

    return rule


def _product(eqn: Equation, inputs: list[_Value], size: int) -> Any:
    inner, stacked = eqn.params["dimension_numbers"]
    shapes, result = [v.aval.shape for v in eqn.invars], eqn.outvars[0].aval
    mixed = any(v.aval.dtype != result.dtype for v in eqn.invars) or result.dtype.kind != "f"
    if mixed or stacked[0] or len(inner[0]) != 1 or shapes[0][inner[0][0]] > _MAX_UNROLLED:
        return None
    terms, last = [], result.ndim
    for k in range(shapes[0][inner[0][0]]):
        a, b = (
            lax.index_in_dim(x.at(-1, size), k, axis, False)
            for x, (axis,) in zip(inputs, inner, strict=True)
        )
        whole, split = (*result.shape, size), a.ndim - 1
        a = lax.broadcast_in_dim(a, whole, [*range(split), last])
        terms.append(a * lax.broadcast_in_dim(b, whole, [*range(split, last), last]))
    return functools.reduce(lax.add, terms)


def _padded(eqn: Equation, inputs: list[_Value], size: int) -> Any:
    if inputs[1].axis is not None:
        return None
    config = (*eqn.params["padding_config"], (0, 0, 0))
    return lax.pad(inputs[0].at(-1, size), inputs[1].array, config)


def _gathered(eqn: Equation, inputs: list[_Value], size: int) -> Any:
    if inputs[1].axis is not None:
        return None
    numbers, array = eqn.params["dimension_numbers"], inputs[0].at(-1, size)
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, eqn.outvars[0].aval.ndim))
    params = {"dimension_numbers": numbers, "slice_sizes": (*eqn.params["slice_sizes"], size)}
    return eqn.primitive.bind(array, inputs[1].array, **{**eqn.params, **params})


def _lanes(eqn: Equation, size: int) -> int:
    return size


_ELEMENTWISE = """
    abs add add_any and atan2 ceil clamp complex conj convert_element_type copy cos div eq erf
    erf_inv exp expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not or pow real rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor
"""
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(["concatenate", "rev", "split", "squeeze", "stack", "unstack"], _with()),
    "broadcast_in_dim": _with(
        shape=_lanes, broadcast_dimensions=lambda eqn, _: eqn.outvars[0].aval.ndim
    ),
    "reshape": _with(new_sizes=_lanes, dimensions=lambda eqn, _: eqn.invars[0].aval.ndim),
    "slice": _with(start_indices=lambda *_: 0, limit_indices=_lanes, strides=lambda *_: 1),
    "transpose": _with(permutation=lambda eqn, _: eqn.outvars[0].aval.ndim),
    "reduce_sum": _reduced(lax.add),
    "reduce_max": _reduced(lax.max),
    "reduce_min": _reduced(lax.min),
    "reduce_and": _reduced(lax.bitwise_and),
    "reduce_or": _reduced(lax.bitwise_or),
    "dot_general": _product,
    "gather": _gathered,
    "pad": _padded,
}
