"""From sections at their optimum to the public model with its uncertainty."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msjax._arrays import constant, dot, epsilon, is_traced, namespace
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.fitting.errors.choice import MOST_DELAYS, delay_curvature
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.errors.spread import ByOutput, Spread
from msjax.fitting.sections.coordinates import N_TURNS, Coordinates, coordinates_of
from msjax.fitting.sections.gauge import gauges
from msjax.fitting.sections.normal import Normal
from msjax.fitting.sections.parameters import linear, nonlinear, with_linear, with_nonlinear
from msjax.fitting.sections.structures import Form
from msjax.fitting.sections.target import Target, Units
from msjax.models.blocks import transformed
from msjax.models.model import Model, flat_theta
from msjax.models.sections import Sections

# Parameters that depend on the state basis are marked as undetermined by giving the basis a huge
# error: at most _MAX_BASIS_CHANGE times the relative noise, 1/√Σ|whitened data|². If it were
# larger, its rounding in an ill-conditioned basis could affect the poles' standard errors.
# Tried: no case changes at 1/16 or at 16 times this value.
_MAX_BASIS_CHANGE = 1e8


def optimum_of(
    model: Sections, normal: Normal, target: Target, units: Units, form: Form, with_residual: bool
) -> Optimum:
    """See `Problem.optimum`. The sections are aligned, and `normal` are their normal equations."""
    xp, n_y = namespace(model, target), target.shape[0]
    coordinates, public = coordinates_of(model, normal, target), form.public(units.physical(model))
    spread = _spread_of_theta(coordinates, target, units, form, public._by_output())
    slopes = () if model.delay is None else coordinates.axes[-model.delay.size :][:MOST_DELAYS]
    return Optimum(
        public,
        target.cost(model),
        xp.asarray(target.counted(model, coordinates.n_linear) - spread.rank).astype(np.int32),
        spread,
        n_y,
        coordinates.linearised() if with_residual else None,
        tuple((x, delay_curvature(coordinates.spread, x, coordinates.bend)) for x in slopes),
    )


def _spread_of_theta(
    coordinates: Coordinates, target: Target, units: Units, form: Form, index: np.ndarray | None
) -> Spread:
    model, normal, own = coordinates.model, coordinates.normal, coordinates.spread
    xp, (groups, n, m), x = namespace(model, normal), normal.coupling.shape, nonlinear(model)
    point = x, linear(model, groups), np.zeros(N_TURNS, x.dtype)

    def theta(units: Units, x: AnyArray, values: AnyArray, turn: AnyArray) -> Any:
        moved = _turned(with_linear(with_nonlinear(model, x), values), turn)
        return flat_theta(_in_any_basis(form.public(units.physical(moved)), form, turn[2]))

    def slopes(units: Units, *tangents: AnyArray) -> Any:
        length = max(map(len, tangents))
        rows = [
            xp.broadcast_to(t, (length, *p.shape)) for t, p in zip(tangents, point, strict=True)
        ]
        return _slopes(lambda *point: theta(units, *point), point, rows)

    # `directions` has the change of theta for each nonlinear parameter, with C and D refitted, and
    # then for each change of basis. Those are so large that whatever depends on them is seen to be
    # undetermined. Their size follows the coarser of two precisions, since the host computes in
    # float64 but the result may be kept in float32.
    rounding = max(epsilon(x), epsilon())
    huge = constant(min(rounding**-0.75, _MAX_BASIS_CHANGE) / xp.sqrt(target.squares() + 1e-30))
    moves = coordinates.moves(np.eye(n + N_TURNS, dtype=x.dtype))
    directions = slopes(units, *moves, huge * np.eye(n + N_TURNS, N_TURNS, -n, dtype=x.dtype))
    covariance = xp.pad(own.covariance, (0, N_TURNS))
    unseen = xp.pad(own.unseen * (epsilon(x) / rounding), (0, N_TURNS))
    unseen = unseen + np.diag(np.arange(n + N_TURNS) >= n)

    still, by_output = (0 * x[None], point[2][None]), None
    root = xp.broadcast_to(normal.root * coordinates.used[:, None], (groups, m, m)).swapaxes(0, 1)
    if groups > 1 and index is not None:
        mixing = units.outputs if units.outputs.ndim == 2 else None
        apart = units if mixing is None else replace(units, outputs=np.ones(groups, x.dtype))
        by_output = ByOutput(index, slopes(apart, still[0], root, still[1])[index], mixing)
    else:
        each = np.eye(groups, dtype=bool)[:, None, :, None] * root[None]
        rest = slopes(units, still[0], each.reshape(-1, groups, m), still[1])
        directions = xp.concatenate([directions, rest], axis=1)
    return Spread(covariance, unseen, own.rank + coordinates.n_linear, directions, by_output)


def _turned(model: Sections, turn: AnyArray) -> Sections:
    """The model after a small change of each section's basis, of a different size in each."""
    uneven = (1.5 + np.cos(np.arange(len(model.den)))).astype(model.scale.dtype)
    change = (gauges(model) * turn[None, :2, None, None]).sum(axis=1) * uneven[:, None, None]
    inputs = model.inputs + dot(change, model.inputs)
    return replace(
        model, inputs=inputs, gains=model.gains - dot(change.swapaxes(1, 2), model.gains)
    )


def _in_any_basis(model: Any, form: Form, turn: AnyArray) -> Model:
    """A user's own state space after a small change of basis that alters all its entries."""
    if form.constraints is not None:
        return model
    identity = np.eye(form.order, dtype=bool)
    change = turn * np.cos(np.arange(identity.size) ** 1.5).reshape(identity.shape).astype(
        turn.dtype
    )
    if form.basis is not None:
        change = dot(dot(form.basis[0], change), form.basis[1])
    A, B, C = transformed(model.A, model.B, model.C, identity + change, identity - change)
    return replace(model, A=A, B=B, C=C)


def _slopes(function: Callable[..., AnyArray], point: tuple, tangents: list[Any]) -> Any:
    """(values, tangents): derivatives along each tangent.

    The host takes a complex step (Squire and Trapp, 1998), which has no cancellation.
    """
    if is_traced(point, tangents):
        return jax.vmap(lambda *moves: jax.jvp(function, point, moves)[1], out_axes=1)(*tangents)
    found = []
    for moves in zip(*tangents, strict=True):
        sizes = [
            abs(m).max(initial=0) / (abs(p).max(initial=0) or 1)
            for p, m in zip(point, moves, strict=True)
        ]
        step = 1e-30 / (max(sizes) or 1)
        found.append(
            function(*(p + 1j * step * m for p, m in zip(point, moves, strict=True))).imag / step
        )
    return np.stack(found, axis=1)
