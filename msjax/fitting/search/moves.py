"""Adding a section where the residual asks for one, and removing the one missed least."""

from dataclasses import replace

import numpy as np

from msjax.fitting.search.refine import quadratic
from msjax.fitting.search.sections import Section, Sections, basis_of, section_at, with_numerator
from msjax.fitting.search.target import Target
from msjax.fitting.search.vector_fitting import least_squares


def grown(model: Sections, target: Target, degree: int) -> tuple[Sections, float]:
    """The model with one more section of this degree, and the least that this should gain."""
    family, error = model.family, model.error(target)
    candidates = _candidates(model, target, error, degree)
    # Each pole's partial fraction as a matched filter on the residual.
    fractions = target.line_weight / (target.s - candidates[:, None])
    if family.numerator == "modal":
        fractions = fractions / (target.s - candidates.conj()[:, None])
    flat = error.reshape(len(error), -1)
    sums = (fractions.conj() @ (flat * target.line_weight[:, None])).reshape(-1, *family.shape)
    sums = sums.real if degree == 1 or family.numerator == "modal" else sums
    strength = np.linalg.norm(sums, "fro" if family.numerator == "full" else 2, axis=(1, 2))
    gains = strength**2 / (np.abs(fractions) ** 2).sum(axis=1)
    pole = candidates[np.argmax(gains)]
    section = section_at(np.array([pole, pole.conj()][:degree]), 0.1 * target.lowest)
    used = 1 if family.numerator == "modal" else degree
    numerator = np.zeros((2, flat.shape[1]))
    columns = basis_of((section,), section.values[None], target.s)[0][0, :used].T
    numerator[:used] = least_squares(columns, flat, target)
    section = with_numerator(family, section, numerator.reshape(2, *family.shape))
    return replace(model, sections=(*model.sections, section), cost=np.inf), float(gains.max())


def _candidates(model: Sections, target: Target, error: np.ndarray, degree: int) -> np.ndarray:
    own = np.concatenate([np.zeros(0, complex), *(s.poles() for s in model.sections if not s.held)])
    ladder = np.geomspace(target.lowest / 3, 3, 24)
    # Beside the model's own poles too: a repeated pole takes a section for each direction.
    if degree == 1:
        poles = np.concatenate([-ladder, 1.05 * own[own.imag == 0]])
    else:
        worst = target.s.imag[np.argsort(-target.line_costs(error))[:24]]
        worst = np.maximum(worst, target.lowest)
        widths = np.minimum(np.outer([0.3, 1.5, 6], target.spacing(worst)), worst)
        broad = np.outer([-0.1 + 1j, -0.6 + 0.8j], ladder)
        beside = own[own.imag > 0]
        poles = np.concatenate([*(1j * worst - widths), *broad, beside + 0.1 * beside.real])
    return poles + 0j if model.family.stable else np.concatenate([poles, -poles.conj()]) + 0j


def losses(model: Sections, target: Target) -> np.ndarray:
    """What dropping each section, or lastly the feedthrough, would add to the cost.

    The gains that remain make up for it as far as they can, and the poles stay where they are.
    """
    vector, linear = model.vector(), model.linear()
    owner = np.full(len(vector), len(model.sections))
    model.rows(owner)[:] = np.arange(len(model.sections))[:, None]
    hessian = quadratic(model, vector, linear, target).hessian
    size = np.sqrt(np.diag(hessian)) + 1e-300
    covariance = np.linalg.inv(hessian / size / size[:, None] + 1e-12 * np.eye(len(size)))
    values, owner = vector[linear] * size, owner[linear]
    removable = [not section.held for section in model.sections] + [model.family.feedthrough]
    result = np.full(len(removable), np.inf)
    for k in range(len(removable)):
        if removable[k]:
            own = owner == k
            result[k] = values[own] @ np.linalg.solve(covariance[np.ix_(own, own)], values[own])
    return result


def pruned(model: Sections, loss: np.ndarray, degree: int) -> Sections | None:
    """The model without its least useful section of this degree, if it has one."""
    loss = np.where([section.degree == degree for section in model.sections], loss[:-1], np.inf)
    if not np.isfinite(loss).any():
        return None
    k = int(np.argmin(loss))
    return replace(model, sections=model.sections[:k] + model.sections[k + 1 :], cost=np.inf)


def regrouped(model: Sections, target: Target) -> Sections:
    """The same response, with close real poles sharing a section and distant ones apart.

    Only within a section can two real poles become complex, and only alone can one be dropped.
    """
    family = model.family
    if family.numerator == "modal":
        return model
    kept, singles = [], []
    for section in model.sections:
        poles = section.poles()
        if (
            section.held
            or poles.imag.any()
            or (section.degree == 2 and _close(poles[0], poles[1], target))
        ):
            kept.append(section)
            continue
        n0, n1 = family.numerators(section.values)
        for pole, other in zip(poles, poles[::-1], strict=True):
            residue = (n0 + n1 * pole / section.scale) * section.scale**section.degree
            singles.append((pole, residue / (pole - other) if section.degree == 2 else residue))
    singles.sort(key=lambda single: single[0])
    while singles:
        p, first = singles.pop()
        group, numerator = [p], [first, 0 * first]
        if (
            singles
            and _close(p, singles[-1][0], target)
            and abs(p - singles[-1][0]) > 1e-3 * max(abs(p), target.lowest)
        ):
            q, second = singles.pop()
            group, numerator = [p, q], [-q * first - p * second, first + second]
        kept.append(_section(model, target, np.array(group), np.array(numerator)))
    return replace(model, sections=tuple(kept))


def _close(p: float, q: float, target: Target) -> bool:
    return abs(p - q) <= 0.2 * (abs(p) + abs(q) + target.lowest)


def _section(model: Sections, target: Target, poles: np.ndarray, numerator: np.ndarray) -> Section:
    """The section (numerator[0] + numerator[1]·s) / Π(s − pole)."""
    section = section_at(poles, 0.1 * target.lowest)
    numerator = numerator * section.scale ** (np.arange(2.0)[:, None] - section.degree)
    return with_numerator(model.family, section, numerator.reshape(2, *model.family.shape))
