"""From sections at their optimum to the public model with its uncertainty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from msjax._arrays import constant, dot, epsilon, is_traced, namespace
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.fitting.sections.normal import local
from msjax.fitting.sections.parameters import linear, nonlinear, width, with_linear, with_nonlinear
from msjax.fitting.sections.solve import Solved, constrained, gauges
from msjax.fitting.sections.structures import Form
from msjax.fitting.sections.target import Target, Units
from msjax.fitting.spread import ByOutput, Spread, spread_of
from msjax.models.blocks import transformed
from msjax.models.model import Model, flat_theta
from msjax.models.sections import Sections


class Estimate(NamedTuple):
    """A public model, and what `assemble` needs to know of it."""

    model: Model
    cost: Any
    spread: Spread
    n_values: Any  # less those of all-zero outputs, which carry no noise


def estimate(solved: Solved, target: Target, units: Units, form: Form) -> Estimate:
    """Under a trace, whatever of this is not used costs nothing."""
    xp, model = namespace(solved, target), solved.model
    normal = solved.normal or local(model, target, solve=False).normal
    (groups, n, m), x, free = normal.coupling.shape, nonlinear(model), nonlinear(model, mask=True)
    values = linear(model, groups)
    size = normal.size
    covariance, unseen, rank, *_ = (
        spread_of(constrained(normal, model), size) if n else (normal.hessian, normal.hessian, 0)
    )
    used = linear(model, groups, mask=True)
    rank = rank + groups * used.sum() - (width(model) > 2) * model.used.sum()

    def theta(units: Units, x: AnyArray, values: AnyArray, turn: AnyArray) -> Any:
        moved = _turned(with_linear(with_nonlinear(model, x), values), turn)
        return flat_theta(_in_any_basis(form.public(units.physical(moved)), form, turn[2]))

    def slopes(units: Units, *tangents: AnyArray) -> Any:
        point, length = (x, values, np.zeros(3, x.dtype)), max(map(len, tangents))
        rows = [
            xp.broadcast_to(t, (length, *p.shape)) for t, p in zip(tangents, point, strict=True)
        ]
        return _slopes(lambda *point: theta(units, *point), point, rows)

    # Each change of x, with the linear parameters following it; then the changes of basis, which
    # are so large that whatever depends on them is seen to be undetermined.
    huge = constant(epsilon(x) ** -0.75 / xp.sqrt(target.squares() + 1e-30))
    follow = -(normal.unscaled(normal.coupling) * used[:, None]).swapaxes(0, 1)
    directions = slopes(
        units,
        xp.pad(xp.diag(free.astype(x.dtype)), ((0, 3), (0, 0))),
        xp.pad(follow, ((0, 3), (0, 0), (0, 0))),
        huge * np.eye(n + 3, 3, -n, dtype=x.dtype),
    )
    covariance = xp.pad(covariance, (0, 3))
    unseen = xp.pad(unseen, (0, 3)) + np.diag(np.arange(n + 3) >= n)

    public, own = form.public(units.physical(model)), None
    index, still = public._by_output(), (0 * x[None], np.zeros((1, 3), x.dtype))
    root = xp.broadcast_to(normal.root * used[:, None], (groups, m, m)).swapaxes(0, 1)
    if groups > 1 and index is not None:
        mixing = units.outputs if units.outputs.ndim == 2 else None
        apart = units if mixing is None else replace(units, outputs=np.ones(groups, x.dtype))
        own = ByOutput(index, slopes(apart, still[0], root, still[1])[index], mixing)
    else:
        each = np.eye(groups, dtype=bool)[:, None, :, None] * root[None]
        rest = slopes(units, still[0], each.reshape(-1, groups, m), still[1])
        directions = xp.concatenate([directions, rest], axis=1)

    n_y = target.shape[0]
    silent = (target.response == 0).all(axis=(1, 2)).sum() * (n_y > 1)
    n_values = target.n_values - silent * (target.n_values - groups * used.sum()) // n_y
    spread = Spread(covariance, unseen, rank, directions, own)
    return Estimate(public, target.cost(model), spread, n_values)


def _turned(model: Sections, turn: AnyArray) -> Sections:
    """The model after a small change of each section's basis, unlike from one to the next."""
    uneven = (1.5 + np.cos(np.arange(len(model.den)))).astype(model.scale.dtype)
    change = (gauges(model) * turn[None, :2, None, None]).sum(axis=1) * uneven[:, None, None]
    inputs = model.inputs + dot(change, model.inputs)
    return replace(
        model, inputs=inputs, gains=model.gains - dot(change.swapaxes(1, 2), model.gains)
    )


def _in_any_basis(model: Any, form: Form, turn: AnyArray) -> Model:
    """A user's own state space after a small change of basis, to which all its entries are open."""
    if form.holds is not None:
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
    """(values, tangents): derivatives along each tangent; by a complex step on the host."""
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
