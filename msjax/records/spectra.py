"""The averaged spectra of periodic records, and the response that they give at each line."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from msjax._linalg import adjoint, diagonal, inverse
from msjax.records.line_detection import ROUNDING, find_lines
from msjax.records.period_detection import MAX_APERIODIC
from msjax.records.periods import NotPeriodicError, Periods, fold_lines
from msjax.signals.conditions import dependence_threshold


@dataclass(frozen=True)
class Spectra:
    """DFTs of the mean period, (bins, channels, experiments), in which white noise keeps its Σ.

    Attributes:
        omega: the lines, in the order of `bins`, which ascend.
        mirrored: the lines whose bin holds their conjugate.
        empty: the bins between DC and Nyquist that are not excited.
        noisy_input: the inputs vary between periods or, given one period, fill the empty bins.
        clean_input: the inputs hold nothing but the lines and an offset.
    """

    u: np.ndarray
    y: np.ndarray
    drive: np.ndarray
    omega: np.ndarray
    bins: np.ndarray
    mirrored: np.ndarray
    empty: np.ndarray
    noisy_input: bool
    clean_input: bool


@dataclass(frozen=True)
class Solution:
    """G at each line, with `error · right` as noisy as one bin of one experiment.

    Attributes:
        mixing: (lines, n_u, m), orthonormal rows that span the excitation.
        misfit: (lines, n_y, m), Y − G·U.
    """

    response: np.ndarray
    right: np.ndarray
    mixing: np.ndarray
    misfit: np.ndarray


def spectra_of(periods: Periods, dt: float) -> Spectra:
    """Average the periods, transform them, and settle the lines."""
    period, n_u, m = periods.period, periods.u[0].shape[2], len(periods.u)
    if periods.drive[0].shape[2] != n_u:
        raise ValueError(
            f"reference has {periods.drive[0].shape[2]} channels, but it needs one for each of the "
            f"{n_u} inputs"
        )
    if m < n_u:
        raise ValueError(
            f"too few experiments: {n_u} inputs need at least {n_u}, but there are {m}"
        )
    own = periods.drive is periods.u
    u, y = _averaged(periods.u, periods.repeats), _averaged(periods.y, False)
    drive = u if own else _averaged(periods.drive, False)
    if not (own and periods.repeats):
        require_repetition(periods.drive)
    exact = own and periods.repeats and max(map(len, periods.u)) > 1
    excited = find_lines([x[:1] for x in periods.drive] if exact else periods.drive, exact=exact)
    omega = periods.omega
    if omega is None:
        if not len(excited):
            raise NotPeriodicError(
                f"no line of the input stands clear of its noise: it is not periodic in {period} "
                "samples. Check period, or give lines"
            )
        omega = excited * (2 * np.pi / (period * dt))
    bins, mirrored = fold_lines(omega, dt, period)
    order = np.argsort(bins)
    inner = np.arange(1, (period + 1) // 2)
    empty = np.setdiff1d(inner, np.union1d(bins, excited))
    power = (u.real**2 + u.imag**2).sum(axis=2)
    rounding = ROUNDING**2 * power[1:].sum(axis=0)
    silent = (power[bins] <= 1e-8 * rounding).any(axis=1)
    if silent.any():
        raise ValueError(_dependent(omega[silent]))
    if max(map(len, periods.u)) > 1:
        noisy = not periods.repeats and bool((_variation(periods.u) > rounding).any())
    else:
        noisy = bool((power[empty].sum(axis=0) > rounding).any())
    clean = not noisy and bool((power[np.setdiff1d(inner, bins)].sum(axis=0) <= rounding).all())
    return Spectra(u, y, drive, omega[order], bins[order], mirrored[order], empty, noisy, clean)


def solve(y: np.ndarray, u: np.ndarray, drive: np.ndarray, omega: np.ndarray) -> Solution:
    """G = Y Rᴴ (U Rᴴ)⁻¹ at each line: least squares if R is U, and free of feedback otherwise."""
    q, r = np.linalg.qr(adjoint(drive))
    right = u @ q
    dependent = np.abs(diagonal(r)) <= dependence_threshold() * np.linalg.norm(drive, axis=2)
    if drive is not u:
        pivots = np.abs(diagonal(np.linalg.qr(adjoint(right), mode="r")))
        dependent |= pivots <= dependence_threshold() * np.linalg.norm(u, axis=2)
    if dependent.any():
        raise ValueError(_dependent(omega[dependent.any(axis=1)]))
    response = y @ q @ inverse(right)
    return Solution(response, right, adjoint(q), y - response @ u)


def noise_to_signal(solution: Solution, input_cov: np.ndarray) -> np.ndarray:
    """At each line, the inputs' noise power over their signal power, summed over directions."""
    back = inverse(solution.right)
    return ((back @ input_cov) * back.conj()).real.sum(axis=(1, 2))


def without_input_bias(solution: Solution, cov: np.ndarray) -> np.ndarray:
    """Least squares over surplus experiments, less the share of noise in Y Uᴴ and U Uᴴ."""
    (_, n_y, m), n_u = solution.misfit.shape, solution.right.shape[1]
    # Where noise is most of the input, the difference could be singular.
    safe = (m - n_u) * noise_to_signal(solution, cov[:, n_y:, n_y:]) < 0.5
    excess = (m - n_u) * cov[:, :, n_y:] * safe[:, None, None]
    back = inverse(solution.right)
    shrink = np.eye(n_u) - back @ excess[:, n_y:] @ adjoint(back)
    pull = (solution.response @ excess[:, n_y:] - excess[:, :n_y]) @ adjoint(back)
    return solution.response + pull @ inverse(shrink) @ back


def _averaged(records: list[np.ndarray], repeats: bool) -> np.ndarray:
    means = np.stack([(x[0] if repeats else x.mean(axis=0)).T for x in records])
    weights = np.sqrt([len(x) for x in records])[:, None, None]
    return np.ascontiguousarray((scipy.fft.rfft(means, norm="ortho") * weights).T)


def _variation(records: list[np.ndarray]) -> np.ndarray:
    """Each channel's energy that does not repeat, on the scale of a one-sided spectrum."""
    total = np.zeros(records[0].shape[2])
    for x in records:
        change = x[-1] - x[(len(x) - 1) // 2]
        total += len(x) * np.einsum("kc,kc->c", change, change) / 4
    return total


def require_repetition(records: list[np.ndarray]) -> None:
    """Raise if most of an input, (periods, samples, channels), differs between its periods."""
    power = sum(len(x) * x.shape[1] * x[-1].var(axis=0) / 2 for x in records)
    if (_variation(records) > MAX_APERIODIC * np.asarray(power)).any():
        raise NotPeriodicError(
            f"the input is not periodic in {records[0].shape[1]} samples: most of it changes from "
            "one period to the next. Check period, which counts samples, or leave it out"
        )


def _dependent(omega: np.ndarray) -> str:
    more = f" and {len(omega) - 1} more lines" if len(omega) > 1 else ""
    return (
        f"the inputs are linearly dependent or zero at {omega[0]:.6g} rad/s{more}: excite every "
        "input at every line, with phases that vary between experiments, as design_multisine does"
    )
