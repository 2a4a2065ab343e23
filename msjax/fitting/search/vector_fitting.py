"""Starting models by vector fitting with shared poles (Gustavsen and Semlyen, 1999; relaxed)."""

import numpy as np
import scipy.linalg

from msjax.fitting.search.sections import (
    FARTHEST,
    Family,
    Section,
    Sections,
    basis_of,
    companion,
    section_at,
    undelayed,
    with_numerator,
)
from msjax.fitting.search.target import Target


def spread_poles(target: Target, n: int, *, logarithmic: bool = False) -> np.ndarray:
    """Poles to start from: light pairs spread as the lines are, or damped ones spread by decade."""
    places = (np.arange(n // 2) + 0.5) / max(n // 2, 1)
    lines = target.s.imag[target.s.imag > 0]
    pairs = (
        target.lowest ** (1 - places) * (-0.3 + 1j)
        if logarithmic
        else np.quantile(lines, places) * (-0.02 + 1j)
    )
    pairs = pairs * (1 + 0.01 * places)  # distinct even if there are fewer lines than pairs
    return np.concatenate([pairs, pairs.conj(), np.full(n % 2, -np.sqrt(target.lowest))])


def relocate(
    family: Family, target: Target, poles: np.ndarray, delay: float, rounds: int
) -> tuple[np.ndarray, float]:
    """Iterate on the poles. Returns the best set met, and its misfit with free residues."""
    data = undelayed(target, delay).reshape(len(target.s), -1)
    weighted = _reals(data * target.line_weight[:, None])
    best, least, previous = poles, np.inf, np.inf
    for remaining in range(rounds, -1, -1):
        sections = sections_at(poles, target)
        moving = _columns(sections, target.s)
        basis = _orthonormal(np.concatenate([moving, _fixed_columns(family, target)], 1), target)[0]
        misfit = float(((weighted - basis @ (basis.T @ weighted)) ** 2).sum())
        if misfit < least:
            best, least = poles, misfit
        if not remaining or not len(poles) or abs(misfit - previous) <= 1e-3 * misfit:
            break
        previous = misfit
        poles = _zeros(sections, _weighting(moving, basis, data, target))
        if not np.isfinite(poles).all():
            break
        poles = _admissible(poles, family, target)
    return best, least


def with_residues(family: Family, target: Target, poles: np.ndarray, delay: float) -> Sections:
    """The model with these poles, and the allowed numerators nearest to the free ones."""
    sections = sections_at(poles, target, paired=family.numerator == "modal")
    data = undelayed(target, delay).reshape(len(target.s), -1)
    moving = _columns(sections, target.s, slopes=family.numerator != "modal")
    gains = iter(
        least_squares(np.concatenate([moving, _fixed_columns(family, target)], 1), data, target)
    )
    filled = []
    for section in sections:
        numerator = np.zeros((2, data.shape[1]))
        for k in range(1 if family.numerator == "modal" else section.degree):
            numerator[k] = next(gains)
        filled.append(with_numerator(family, section, numerator.reshape(2, *family.shape)))
    for degree, number in [(2, family.rigid_body), (1, family.integrators)]:
        left = next(gains) if number else np.zeros(0)
        for _ in range(number):
            origin = Section(degree, 1.0, np.array([0.0, degree == 1]), held=True)
            constant = np.stack([left, 0 * left]).reshape(2, *family.shape)
            filled.append(with_numerator(family, origin, constant))
            left = left - family.numerators(filled[-1].values)[0]
    return Sections(family, tuple(filled), next(gains, np.zeros(data.shape[1])), delay)


def least_squares(columns: np.ndarray, data: np.ndarray, target: Target) -> np.ndarray:
    """Real coefficients of complex `columns` that match `data`, under the lines' weights."""
    weight = target.line_weight[:, None]
    matrix = _reals(columns * weight)
    norms = np.linalg.norm(matrix, axis=0)
    return np.linalg.lstsq(matrix / norms, _reals(data * weight), rcond=1e-12)[0] / norms[:, None]


def sections_at(poles: np.ndarray, target: Target, *, paired: bool = False) -> tuple[Section, ...]:
    """A section for each complex pair and each real pole, or each two real poles if `paired`."""
    real = np.sort(poles[poles.imag == 0].real)
    groups = [np.array([p, p.conj()]) for p in poles[poles.imag > 0]]
    groups += list((-np.abs(real)).reshape(-1, 2) if paired else real[:, None])
    return tuple(section_at(group, 0.1 * target.lowest) for group in groups)


def _reals(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _columns(sections: tuple[Section, ...], s: np.ndarray, slopes: bool = True) -> np.ndarray:
    rows = np.array([section.values[:2] for section in sections]).reshape(-1, 2)
    used = np.array([[True, slopes and section.degree == 2] for section in sections], bool)
    return basis_of(sections, rows, s)[0][used.reshape(-1, 2)].T


def _fixed_columns(family: Family, target: Target) -> np.ndarray:
    wanted = {-2: family.rigid_body, -1: family.integrators, 0: family.feedthrough}
    return target.s[:, None] ** np.array([power for power, on in wanted.items() if on], int)


def _orthonormal(columns: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    matrix = _reals(columns * target.line_weight[:, None])
    return np.linalg.qr(matrix)


def _weighting(
    moving: np.ndarray, basis: np.ndarray, data: np.ndarray, target: Target
) -> np.ndarray:
    """Coefficients, constant last, of the σ that brings σ·data nearest the span of `basis`."""
    n_lines = len(data)
    columns = np.concatenate([moving, np.ones((n_lines, 1))], axis=1)
    q, r = _orthonormal(columns, target)
    functions = q[:n_lines] + 1j * q[n_lines:]
    normal = np.zeros((q.shape[1],) * 2)
    for entry in data.T:
        block = _reals(entry[:, None] * functions)
        block -= basis @ (basis.T @ block)
        normal += block.T @ block
    # Relaxed: the mean of σ over the lines is 1, in place of its value at infinity.
    mean = (functions.real / target.line_weight[:, None]).mean(axis=0)
    ridge = 1e-15 * np.diag(normal) + 1e-26 * np.trace(normal) + 1e-300
    solution = np.linalg.solve(normal + np.diag(ridge), mean)
    norms = np.linalg.norm(r, axis=0)
    return np.linalg.lstsq(r / norms, solution / np.abs(solution).max(), rcond=1e-14)[0] / norms


def _zeros(sections: tuple[Section, ...], coefficients: np.ndarray) -> np.ndarray:
    blocks = [companion(section) for section in sections]
    b = np.concatenate([np.eye(section.degree)[-1] * section.scale for section in sections])
    gains, constant = coefficients[:-1], coefficients[-1]
    constant = np.copysign(max(abs(constant), 1e-10 * np.abs(gains).max(), 1e-300), constant)
    return np.linalg.eigvals(scipy.linalg.block_diag(*blocks) - np.outer(b, gains / constant)) + 0j


def _admissible(poles: np.ndarray, family: Family, target: Target) -> np.ndarray:
    """Poles within reach, off the imaginary axis, and mirrored if they must be stable."""
    poles = poles / np.maximum(np.abs(poles) / (0.1 * FARTHEST), 1)
    width = np.maximum(np.abs(poles.real), 1e-6 * np.maximum(np.abs(poles), target.lowest))
    return np.copysign(width, -1 if family.stable else poles.real) + 1j * poles.imag
