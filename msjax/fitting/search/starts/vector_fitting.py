"""Starting models by vector fitting with shared poles (Gustavsen and Semlyen, 1999).

Each round finds a scalar rational σ such that σ·Ĝ is fitted best with the present poles, and takes
the zeros of σ as the next poles. The scale of σ is set by the relaxed rule of Gustavsen (2006).

Poles are stored as (K, 2), in the layout of `in_rows`, together with their number n.
"""

import dataclasses
from typing import Any

import numpy as np

from msjax._arrays import chosen, dot, epsilon, is_traced, namespace, repeat
from msjax._linalg import cholesky, diagonal, invert_lower, ridge, solve_positive
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.fitting.search.family import Family, in_rows, leading_row, with_inputs
from msjax.fitting.search.starts.zeros import zeros_of
from msjax.fitting.sections.parameters import FARTHEST
from msjax.fitting.sections.target import Target
from msjax.frf.noise.weights import split, unsplit
from msjax.models.sections import Sections, differentiated

# Starting poles have ζ = _LIGHT_DAMPING if they are spaced as the lines are, and about
# _HEAVY_DAMPING if they are spaced logarithmically. Tried: at twice _LIGHT_DAMPING, 2 of 12 noisy
# plants miss their optimum. Nothing changes at half of it, or from half to twice _HEAVY_DAMPING.
_LIGHT_DAMPING, _HEAVY_DAMPING = 0.02, 0.3
# The iteration stops once a round changes the misfit by at most _SETTLED·misfit.
# Tried: no case changes from half to twice this value.
_SETTLED = 1e-3
# Every pole has |Re p| ≥ _LEAST_DAMPING·|p|. Tried: no case changes from half to twice this value.
_LEAST_DAMPING = 1e-6
# If misfit < _CLEAN·Σ|data|², the normal equations are formed from the residuals of a projection.
# The faster way, as a difference of two Gram matrices, would lose too many digits.
# Tried: no case changes from half to twice this value.
_CLEAN = 1e-7
# Orthonormalising by Cholesky is repeated, for up to _CHOLESKY_PASSES passes, while the Gram matrix
# has a condition number above about _WELL_CONDITIONED. Tried on plants with little or no noise, or
# with repeated poles: no result changes from half to twice either value.
_CHOLESKY_PASSES, _WELL_CONDITIONED = 3, 1e3


_SCALAR = Family((1, 1), "states", False, None, False, 0, 0)


def spread_poles(target: Target, n: int, *, logarithmic: Any = False) -> Any:
    """Poles to start from: light pairs spread as the lines are, or damped ones spread by decade."""
    xp, lines = namespace(target, logarithmic), target.omega[int(target.has_dc) :]
    places = (np.arange(n // 2) + 0.5) / max(n // 2, 1)
    even = xp.interp(places * (len(lines) - 1), np.arange(len(lines)), lines)
    pairs = xp.where(
        logarithmic,
        target.lowest ** (1 - places) * (1j - _HEAVY_DAMPING),
        even * (1j - _LIGHT_DAMPING),
    )
    pairs = pairs * (1 + 0.01 * places)  # distinct even if there are fewer lines than pairs
    lone = xp.full((n % 2, 2), -xp.sqrt(target.lowest))
    return xp.concatenate([xp.stack([pairs, pairs.conj()], axis=1), lone])


def relocate(
    family: Family, target: Target, poles: AnyArray, n: int, rounds: int
) -> tuple[Any, Any]:
    """Iterate on the poles. Returns the best set met, and its misfit with free residues.

    A traced iteration cannot stop early, and so does not spend a round on judging its last set.
    """
    xp, groups, fixed = namespace(target, poles), _groups(target), _fixed_rows(family, target)
    constant = _fixed_rows(dataclasses.replace(_SCALAR, feedthrough=True), target)

    def advance(state: tuple) -> tuple:
        poles, best, least, previous = state
        sections = _free_sections(target, poles, n)
        moving = _rows(sections, target, n)
        spans = [_spanned(xp.concatenate([moving, fixed]), group) for group in groups]
        bases = [basis for basis, _ in spans]
        misfit = sum((x**2).sum() for x in map(_left_over, groups, bases))
        best, least = chosen(misfit < least, (poles, misfit), (best, least))
        if not n or (xp is np and abs(misfit - previous) <= _SETTLED * misfit):
            return None, best, least, misfit
        clean = xp is np and misfit < _CLEAN * sum((_weighted(x) ** 2).sum() for x in groups)
        own = spans[0]
        plain = len(groups) == 1 and target.excitation is None
        if family.fixed_order or not family.feedthrough or not plain:
            own = _orthonormal(xp.concatenate([moving, constant]), target)
        zeros = zeros_of(sections, n, _weighting(*own, bases, groups, target, clean))
        sound = xp.isfinite(zeros).all()
        moved = admissible(in_rows(xp.where(sound, zeros, -1)), family, target)
        return xp.where(sound, moved, poles), best, least, misfit

    worst = xp.full((), np.inf, target.response.dtype)
    state: tuple = (poles, poles, worst, worst)
    if is_traced(target, poles) and n:
        last, best, least, misfit = repeat(
            advance, (poles + 0 * _weighted(target)[0, 0], *state[1:]), rounds
        )
        return xp.where(misfit <= least, last, best), least
    for _ in range(rounds + 1):
        state = state if state[0] is None else advance(state)
    return state[1:3]


def misfits(family: Family, target: Target, poles: AnyArray, n: int) -> Any:
    """(n_y, n_u): what free residues at these poles leave of each entry."""
    rows = [_rows(_free_sections(target, poles, n), target, n), _fixed_rows(family, target)]
    stacked, groups = namespace(rows).concatenate(rows), _groups(target)
    left = [(_left_over(x, _orthonormal(stacked, x)[0]) ** 2).sum(axis=1) for x in groups]
    return _by_entry(left, target)


def without_spare(family: Family, target: Target, poles: AnyArray, n: int, n_spare: int) -> Any:
    """The poles that are left when the `n_spare` least useful are dropped, two at a time."""
    xp = namespace(target, poles)
    roots = poles.ravel()[:n]
    real = roots.imag == 0
    # Two real poles that share a section are split into a partial fraction each, so that either can
    # be dropped without the other.
    sections = _free_sections(target, poles, n)
    apart = poles.imag[:, 0] == 0
    den = xp.where(apart[:, None], -poles.real / sections.scale[:, None], sections.den)
    rows = _rows(replace(sections, paired=~apart, den=den), target, n)
    rows, covariances, all_gains = xp.concatenate([rows, _fixed_rows(family, target)]), [], []
    for group in _groups(target):
        basis, root = _spanned(rows, group)
        for own in _by_input(root, n, group):
            covariances.append(dot(own.T, own))
            all_gains.append(dot(dot(_weighted(group), basis.T), own))
    row = np.arange(n) // 2
    allowed = ((row[:, None] == row[None]) | (real[:, None] & real[None])) & ~np.eye(n, dtype=bool)

    def drop(state: tuple) -> tuple:
        covariance, gains, kept = state
        squares, c = dot(gains.swapaxes(1, 2), gains), diagonal(covariance)
        own, both = c[:, None] * diagonal(squares)[:, :, None], c[:, :, None] * c[:, None]
        usable = allowed & kept[:, None] & kept[None]
        determinant = xp.where(usable[None], xp.maximum(both - covariance**2, epsilon(c) * both), 1)
        loss = ((own + own.swapaxes(1, 2) - 2 * covariance * squares) / determinant).sum(axis=0)
        for k in xp.divmod(xp.where(usable, loss, np.inf).argmin(), n):
            pivot = covariance[:, k, k, None]
            share = covariance[:, k] / xp.where(pivot > 0, pivot, np.inf)
            gains = gains - gains[:, :, k, None] * share[:, None]
            covariance = covariance - covariance[:, k, :, None] * share[:, None]
            kept = kept & (np.arange(n) != k)
        return covariance, gains, kept

    state = xp.stack(covariances), xp.stack(all_gains), xp.ones(n, bool)
    _, _, kept = repeat(drop, state, n_spare // 2)
    return in_rows(roots[xp.argsort(~kept)[: n - n_spare]]) if n > n_spare else poles[:0]


def with_residues(family: Family, target: Target, poles: AnyArray, n: int) -> Sections:
    """The model with these poles, and the input shapes nearest to their free residues."""
    xp, lone = namespace(target, poles), np.arange(len(poles)) >= n // 2
    if family.modal:
        poles = xp.where(poles.imag == 0, -xp.abs(poles), poles)
    model, at_zero = (
        family.sections(poles, target.lowest, lone=lone),
        family.at_origin(target.omega.dtype),
    )
    if family.layout[1] == 1:
        return model.joined(at_zero)
    rows = _rows(model, target, n)[:: 1 + family.modal]
    gains = free_gains(xp.concatenate([rows, _fixed_rows(family, target)]), target)
    gains, fixed = gains[: len(rows)], list(gains[len(rows) :])
    if family.modal:
        numerators = [xp.stack([gains, 0 * gains], axis=1)]
    else:
        numerators = [xp.pad(gains, ((0, n % 2), (0, 0), (0, 0))).reshape(-1, 2, *family.shape)]
    for number in (family.rigid_body, family.integrators):
        left: Any = fixed.pop(0) if number else None
        for _ in range(number):
            numerators.append(xp.stack([left, 0 * left])[None])
            row = leading_row(left)
            left = left - dot(left, row)[:, None] * row[None]
    return with_inputs(model.joined(at_zero), xp.concatenate(numerators), target.weights.mask)


def free_gains(rows: AnyArray, target: Target) -> Any:
    """(rows, n_y, n_u): the real coefficients of these functions that match the data best."""
    found = []
    for group in _groups(target):
        basis, root = _spanned(rows, group)
        sums = dot(basis, _weighted(group).T)
        each = [dot(own.T, sums) for own in _by_input(root, len(rows), group)]
        found += each
    return _by_entry(found, target)


def _groups(target: Target) -> list[Target]:
    """A target for each set of entries that share their lines, with no weight at other lines."""
    mask, response = target.weights.mask, target.response
    if target.excitation is not None and len(target.excitation) > 1:
        each = zip(response, target.excitation, strict=True)
        return [replace(target, response=y[None], excitation=u[None]) for y, u in each]
    if mask is None:
        return [target]
    response = target.weights.measured(response).reshape(len(mask), -1, *response.shape[1:])
    return [
        replace(
            target, response=response[i, :, j, None], line_weight=target.line_weight * mask[i, j]
        )
        for i, j in np.ndindex(mask.shape[:2])
    ]


def _by_entry(parts: list[Any], target: Target) -> Any:
    """(..., n_y, n_u) from the (..., entries) of each of the `_groups`."""
    values = namespace(parts).stack(parts, axis=-1)
    return values.reshape(*values.shape[:-2], *target.shape)


def _spanned(rows: AnyArray, target: Target) -> tuple[Any, Any]:
    """`_orthonormal` for what these functions can add to the data, through each input if any."""
    if target.excitation is not None:
        driven = unsplit(split(rows[:, None]) * split(target.excitation[:1]))
        rows = namespace(driven).concatenate([driven.reshape(-1, rows.shape[1]), target.extra])
    return _orthonormal(rows, target)


def _by_input(root: AnyArray, n: int, target: Target) -> list[Any]:
    """The columns of a root from `_spanned` for the first n functions, input by input."""
    v = 1 if target.excitation is None else target.shape[1]
    return [root[:, j : n * v : v] for j in range(v)]


def _left_over(target: Target, basis: AnyArray) -> Any:
    data = _weighted(target)
    return data - dot(dot(data, basis.T), basis)


def _weighted(target: Target) -> Any:
    weight = namespace(target.line_weight).tile(target.line_weight, 2)
    return target.response.reshape(-1, len(weight)) * weight[None]


def _free_sections(target: Target, poles: AnyArray, n: int) -> Sections:
    return _SCALAR.sections(poles, target.lowest, lone=np.arange(len(poles)) >= n // 2)


def _rows(sections: Sections, target: Target, n: int) -> Any:
    return sections.functions(target.omega).reshape(-1, 2 * len(target.omega))[:n]


def _fixed_rows(family: Family, target: Target) -> Any:
    """The functions among 1/s², 1/s and 1 that the family has, as rows over the lines."""
    omega, xp = target.omega, namespace(target.omega)
    rows = [xp.concatenate([-1 / omega**2, 0 * omega])] if family.rigid_body else []
    rows = [unsplit(differentiated(split(row), omega, family.derivative)) for row in rows]
    rows += [xp.concatenate([0 * omega, -1 / omega])] if family.integrators else []
    rows += [xp.concatenate([1 + 0 * omega, 0 * omega])] if family.feedthrough else []
    return xp.stack(rows) if rows else np.zeros((0, 2 * len(omega)), omega.dtype)


def _orthonormal(rows: AnyArray, target: Target) -> tuple[Any, Any]:
    """Orthonormal rows that span the weighted ones, and the matrix that turns those into them."""
    xp = namespace(rows, target)
    rows = rows * xp.tile(target.line_weight, 2)[None]
    total = None
    for _ in range(_CHOLESKY_PASSES):
        gram = dot(rows, rows.T)
        # Add a small term to the diagonal against rounding, or 1 where the diagonal is zero, as it
        # is for an entry that was measured at no line.
        extra = 4 * ridge(gram) * diagonal(gram) + (diagonal(gram) == 0)
        root = invert_lower(cholesky(gram + xp.diag(extra))[None])[0]
        rows, total = dot(root, rows), root if total is None else dot(root, total)
        # One pass leaves an error of ε times the square of the rows' condition number. So the host
        # repeats it if they are ill conditioned, while a trace makes only one pass.
        if xp is not np or not (root**2 * diagonal(gram)).max(initial=0) > _WELL_CONDITIONED:
            break
    return rows, total


def _weighting(
    functions: AnyArray,
    root: AnyArray,
    bases: list[Any],
    groups: list[Target],
    target: Target,
    clean: bool,
) -> Any:
    """Coefficients, constant last, of the σ that brings σ·data nearest the span of its basis.

    `functions` and `root` are what `_orthonormal` gives for the terms of σ.
    """
    xp, n_lines = namespace(functions, target), len(target.omega)
    turned = xp.concatenate([-functions[:, n_lines:], functions[:, :n_lines]], axis=1)

    def term(group: Target, basis: AnyArray) -> Any:
        data = split(group.response.reshape(-1, 1, 2 * n_lines))
        real, imag = (xp.tile(part, (1, 1, 2)) for part in (data.real, data.imag))
        products = real * functions[None] + imag * turned[None]
        inside = dot(products.reshape(-1, 2 * n_lines), basis.T).reshape(*products.shape[:2], -1)
        if clean:
            rest = (products - inside @ basis).swapaxes(0, 1).reshape(len(functions), -1)
            return rest @ rest.T
        power = xp.tile((data.real**2 + data.imag**2).sum(axis=0), (1, 2))
        inside = inside.swapaxes(0, 1).reshape(len(functions), -1)
        whole = dot(functions * power, functions.T)
        return whole - dot(inside, inside.T) + xp.diag(ridge(root) * diagonal(whole))

    normal: Any = sum(map(term, groups, bases))
    tiny = epsilon(root) ** 1.6 if clean else 0.0
    normal = normal + xp.diag(4 * epsilon(root) * diagonal(normal) + tiny * xp.trace(normal))
    # The scale of the weighting function σ(s) is set by its mean real part over the lines, and not
    # by σ(∞) = 1. This is the relaxed rule of Gustavsen (2006).
    mean = (functions[:, :n_lines] / target.line_weight[None]).mean(axis=1)
    solution = solve_positive(normal, mean)
    return dot(solution / xp.abs(solution).max(), root)


def admissible(poles: AnyArray, family: Family, target: Target) -> Any:
    """Poles within reach, off the imaginary axis, and mirrored if they must be stable."""
    xp = namespace(poles, target)
    poles = poles / xp.maximum(xp.abs(poles) / (0.1 * FARTHEST), 1)
    least = _LEAST_DAMPING * xp.maximum(xp.abs(poles), target.lowest)
    width = xp.maximum(xp.abs(poles.real), least)
    return xp.copysign(width, -1 if family.stable else poles.real) + 1j * poles.imag
