"""Finding the section that the residual asks for, and the one that would be missed least."""

from typing import Any

import numpy as np

from msjax._arrays import dot, epsilon, namespace
from msjax._linalg import diagonal
from msjax._pair import Pair
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.fitting.search.family import Family, input_rows, with_input_rows, with_inputs
from msjax.fitting.search.starts.vector_fitting import free_gains
from msjax.fitting.sections.parameters import linear
from msjax.fitting.sections.target import Target, line_costs
from msjax.frf.noise.weights import split, unsplit
from msjax.models.sections import Sections, differentiated

# New poles are tried at the _PLACES lines that add most to the cost, and at _PLACES frequencies
# spaced logarithmically from the lowest line / _BEYOND_BAND to the highest line · _BEYOND_BAND.
# Tried: no case changes from half to twice either value.
_PLACES = 24
_BEYOND_BAND = 3
# A new pole p at a line is tried with each of these values of |Re p|, in line spacings.
# Tried: no case changes from half to twice these values.
_HALF_WIDTHS = np.array([0.3, 1.5, 6])
# At each logarithmically spaced frequency ω, the complex poles ω·_BROAD_POLES are tried, which have
# ζ = 0.1 and 0.6. Tried: no case changes from half to twice these values.
_BROAD_POLES = np.array([-0.1 + 1j, -0.6 + 0.8j])
# A new pole is also tried next to each pole p of the model, with the real part _REPEAT_OFFSET·Re p,
# since a repeated pole needs a section for each input direction.
# Tried: no case changes for values from 1.05 to 1.2.
_REPEAT_OFFSET = 1.1
# Convention: a limit on memory. The poles are rated on records that are thinned to _MOST_LINES.
_MOST_LINES = 2**12


def best_addition(
    family: Family, model: Sections, target: Target, degree: int
) -> tuple[Sections, Any]:
    """The one section of this degree that the residual asks for most, and the least it gains."""
    target = target.thinned(_MOST_LINES) if target.has_many_lines else target
    xp, (error, weighed) = namespace(model, target), target.residual(model)
    error = target.weights.measured(error)
    poles = _candidates(family, model, target, line_costs(error, weighed), degree)
    # Rate each candidate pole by correlating its partial fraction with the residual, as a matched
    # filter does. That estimates how far the pole would lower the cost.
    omega, weight = target.omega[None], target.line_weight[None]
    real, imag = -poles.real[:, None] + 0 * omega, omega - poles.imag[:, None]
    if family.modal:
        real, imag = xp.abs(poles[:, None]) ** 2 - omega**2, 2 * real * omega
    size = 1 / (real**2 + imag**2)
    filters = unsplit(differentiated(Pair(real * size, -imag * size), omega, family.derivative))
    size = size * omega ** (2 * family.derivative)
    values = error.reshape(-1, filters.shape[1]) * xp.tile(weight**2, (1, 2))
    if degree == 2 and not family.modal:
        parts = split(values)
        values = xp.concatenate([values, xp.concatenate([parts.imag, -parts.real], axis=1)])
    gains = (dot(filters, values.T) ** 2).sum(axis=1) / (size * weight**2).sum(axis=1)
    pole = poles[xp.where(xp.isfinite(gains), gains, 0).argmax()]
    section = family.sections(xp.stack([pole, pole.conj()])[None], target.lowest, lone=degree == 1)
    if family.layout[1] > 1:
        rows = section.functions(target.omega)[0, : 1 if family.modal else degree]
        found = free_gains(rows, replace(target, response=error))
        found = xp.pad(found, ((0, 2 - len(found)), (0, 0), (0, 0)))[None]
        section = with_inputs(section, found, target.weights.mask)
    return section, xp.where(xp.isfinite(gains), gains, 0).max()


def _candidates(
    family: Family, model: Sections, target: Target, costs: AnyArray, degree: int
) -> Any:
    """The poles to try for a new section, given each line's part of the cost."""
    xp, own = namespace(model, target), model.poles()
    ladder = _BEYOND_BAND * (target.lowest / _BEYOND_BAND**2) ** np.linspace(1, 0, _PLACES)
    if degree == 1:
        own = xp.where(model.moving & (own.imag == 0), _REPEAT_OFFSET * own, -1).ravel()
        poles = xp.concatenate([-ladder, own])
    else:
        worst = xp.maximum(xp.asarray(target.omega)[xp.argsort(-costs)[:_PLACES]], target.lowest)[
            None
        ]
        widths = xp.minimum(_HALF_WIDTHS[:, None] * target.spacing(worst), worst)
        own = xp.where(
            own.imag[:, 0] > 0, own[:, 0] + (_REPEAT_OFFSET - 1) * own[:, 0].real, _BROAD_POLES[0]
        )
        broad = _BROAD_POLES[:, None] * ladder[None]
        poles = xp.concatenate([(1j * worst - widths).ravel(), broad.ravel(), own])
    return poles if family.stable else xp.concatenate([poles, -poles.conj()])


def losses(model: Sections, root: AnyArray) -> Any:
    """(K, 3): what dropping a section's first state, its second, or both would add to the cost.

    The gains that remain make up for it as far as they can, and the poles stay where they are.
    What cannot be dropped has an infinite loss. `root` is that of `Normal`.
    """
    xp, n, (outputs, v) = namespace(model, root), len(model.den), model.direct.shape
    g = root.shape[1] // (2 * n + v)
    values = linear(model, outputs // g)[:, : 2 * n * g]
    found = []
    for size in (g, 2 * g):
        own = root[:, :, : 2 * n * g].reshape(*root.shape[:2], 2 * n * g // size, size)
        own = own.transpose(0, 2, 3, 1)
        covariance = dot(own, own.swapaxes(2, 3))
        sizes = diagonal(covariance)[..., None]
        extra = (64 * epsilon(root) * sizes + (sizes == 0)) * np.eye(size, dtype=bool)[None, None]
        gains = values.reshape(len(root), -1, *own.shape[1:3]).transpose(0, 2, 3, 1)
        found.append((gains * xp.linalg.solve(covariance + extra, gains)).sum(axis=(0, 2, 3)))
    single = xp.where(model.moving & ~model.paired[:, None], found[0].reshape(n, 2), np.inf)
    both = xp.where(model.moving.all(axis=1), found[1], np.inf)
    return xp.concatenate([single, both[:, None]], axis=1)


def regrouped(family: Family, model: Sections, target: Target) -> Sections:
    """The same poles and input shapes, with close real poles sharing a pair and others alone.

    Only within a pair can two real poles become complex, and only alone can one be dropped. The
    gains are lost.
    """
    poles = model.poles()
    real = model.moving[:, 0] & (poles.imag[:, 0] == 0) & (not family.modal)
    if not real.any():
        return model
    present = model.moving & real[:, None]
    poles, rows = poles.real[present], input_rows(model)[present]
    order, groups = list(np.argsort(poles)), []
    while order:
        close = len(order) > 1 and family.sections(poles[order[-2:]][None], target.lowest).paired[0]
        groups.append([order.pop(), order.pop()] if close else [order.pop()] * 2)
    index = np.array(groups)
    # Put the slower pole of each section first, as `Sections.poles` does.
    index = np.take_along_axis(index, np.argsort(np.abs(poles[index]), axis=1), axis=1)
    sections = family.sections(poles[index], target.lowest, lone=index[:, 0] == index[:, 1])
    return model.taken(~real).joined(with_input_rows(sections, rows[index]))


def without_direct(model: Sections) -> Sections:
    return replace(model, direct=0 * model.direct, has_direct=model.has_direct & False)
