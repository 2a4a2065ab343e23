"""The crest factor of a multisine, and phases that make it small."""

import itertools
from typing import Any

import numpy as np
import scipy.fft

from msjax._arrays import is_traced, to_host
from msjax._linalg import adjoint, diagonal
from msjax.signals.grid import common_period
from msjax.signals.multisine import Multisine, host_omega, phasors, require_multisine

# The highest harmonic of the lines' fundamental for which one period is computed.
# Convention: a limit on memory. The period then has 2²³ samples, or 64 MB for each input.
_MAX_HARMONIC = 2**18
# The samples in a cycle of the highest line when phases are optimised. A crest factor is computed
# from twice as many, with a parabola through the peak. Tried: at half this value, 4 of 8 computed
# crest factors err by over 10⁻⁴; at twice, the minimised crest factors are lower by 0.01.
_OVERSAMPLING = 16
# The orders p of the Lp norms that are minimised in turn. Low ones are smooth and find a good
# basin. Derived: at p = 1024 the norm of n ≤ 10⁴ samples is within n^(1/p) < 1.01 of their peak.
_NORM_ORDERS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
# The most L-BFGS steps that are spent on each Lp norm, that is, on each p in _NORM_ORDERS.
# Tried: no crest factor changes by 0.01 from half to twice this value.
_STEPS_PER_NORM = 200
# The phases are optimised from _SAMPLE_BUDGET // n starting points, but from 1 to _MAX_STARTS,
# where n counts the samples in a period of all inputs and experiments that are optimised together.
# Tried: half or twice the budget changes nothing. With _MAX_STARTS = 2, 1 of 3 crest factors rises
# by 0.01; with 8, they fall by 0.01 to 0.04, and the search takes 1.5 times as long.
_SAMPLE_BUDGET = 8000
_MAX_STARTS = 4


def crest_factor(u: Multisine) -> np.ndarray:
    """Compute the peak of each input over its RMS.

    The peak is that in continuous time, so it counts what lies between the samples, and it includes
    any offset.

    This is a workflow: it needs concrete values.

    Args:
        u: A multisine whose lines are harmonics of one fundamental.

    Returns:
        The crest factors, (m, n_u). One sine has √2, and an input that is zero has NaN.

    Raises:
        ValueError: If the lines have no common fundamental.

    Examples:
        >>> print(ms.crest_factor(ms.Multisine([1.0], 1.0, 0.0)).round(3))
        [[1.414]]
    """
    harmonics, values, offset = _parts(u)
    rms = np.sqrt((np.abs(values) ** 2).sum(axis=2) / 2 + offset**2)
    # An experiment at a time, to bound the memory.
    peaks = np.concatenate(
        [_peaks(harmonics, v[None], o[None]) for v, o in zip(values, offset, strict=True)]
    )
    return peaks / np.where(rms > 0, rms, np.nan)


def minimize_crest_factor(u: Multisine) -> Multisine:
    """Change the phases of a multisine so that its peaks are low.

    The amplitudes and the information stay the same. At each line only whole experiments are
    turned, and whole inputs within an orthogonal block. So orthogonal experiments stay orthogonal,
    and the FRF's variance does not change. Blocks that start from different random phases remain
    different realisations.

    The method minimises ever higher Lp norms, after Guillaume, Schoukens, Pintelon and Kollár
    (1991).

    This is a workflow: it needs concrete values.

    Args:
        u: A multisine whose lines are harmonics of one fundamental.

    Returns:
        The multisine with its new phases.

    Raises:
        ValueError: If the lines have no common fundamental.

    Examples:
        >>> u = ms.design_multisine(np.arange(1, 21))
        >>> ms.crest_factor(u).item() > 2, ms.crest_factor(ms.minimize_crest_factor(u)).item() < 1.6
        (True, True)
    """
    return with_low_peaks(u, None)


def with_low_peaks(u: Multisine, seen: np.ndarray | None) -> Multisine:
    """`minimize_crest_factor` or, given gains (lines, signals, n_u), the lowest peak of those."""
    harmonics, values, offset = _parts(u)
    if seen is not None:
        offset, seen = _through(u, seen, offset)
    turns = [_turns(harmonics, values[block], offset[block], seen) for block in _blocks(values)]
    phase = np.asarray(u.phase) + np.concatenate(turns).swapaxes(1, 2)
    omega = host_omega(u)
    assert omega is not None  # `_parts` refuses a traced multisine.
    return Multisine(omega, u.amplitude, phase % (2 * np.pi), u.offset)


def peaks_through(u: Multisine, seen: np.ndarray) -> np.ndarray:
    """(signals,) the peaks over all experiments, for gains as in `with_low_peaks`."""
    harmonics, values, offset = _parts(u)
    offset, seen = _through(u, seen, offset)
    each = zip(np.einsum("cjl,ejl->ecl", seen, values), offset, strict=True)
    return np.max([_peaks(harmonics, v[None], o[None])[0] for v, o in each], axis=0)


def _through(u: Multisine, seen: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signals' offsets (m, signals), and the gains (signals, n_u, M) without DC."""
    return offset @ seen[0].real.T, seen[-len(u.omega) :].transpose(1, 2, 0)


def _parts(u: Multisine) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lines as harmonics of their fundamental, the phasors (m, n_u, M), and the offsets."""
    require_multisine(u)
    omega = host_omega(u)
    if omega is None or is_traced(u):
        raise ValueError("the crest factor needs concrete values: call this outside jit and grad")
    top = common_period(omega / omega[-1], _MAX_HARMONIC)
    if top is None:
        raise ValueError(
            "the lines are not harmonics of one fundamental, so the signal has no period and its "
            "peak does not depend on the phases: take them from frequency_grid"
        )
    values = phasors(to_host(u))[-len(omega) :].T
    offset = np.zeros(values.shape[:2]) if u.offset is None else np.asarray(u.offset, float)
    return np.round(omega / omega[-1] * top).astype(int), values, offset


def _blocks(values: np.ndarray) -> list[slice]:
    """The shortest runs of experiments whose inputs are orthogonal; the last takes the rest."""
    starts = [0]
    for end in range(1, len(values) + 1):
        inputs = values[starts[-1] : end].T
        gram = inputs @ adjoint(inputs)
        norms = np.sqrt(diagonal(gram).real)
        cross = np.abs(gram) * (1 - np.eye(gram.shape[1]))
        # The tolerance allows for phases that were rounded to float32.
        if (cross <= 1e-5 * norms[:, :, None] * norms[:, None, :]).all():
            starts.append(end)
    edges = sorted({*starts, len(values)})
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def _signals(harmonics: np.ndarray, values: np.ndarray, offset: np.ndarray, n: int) -> np.ndarray:
    """One period of each input in n samples, (m, n_u, n)."""
    spectrum = np.zeros((*values.shape[:2], n // 2 + 1), complex)
    spectrum[:, :, harmonics], spectrum[:, :, 0] = values / 2, offset
    return scipy.fft.irfft(spectrum, n, norm="forward")


def _peaks(harmonics: np.ndarray, values: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The largest modulus of each input, (m, n_u), interpolated between samples by a parabola."""
    n = scipy.fft.next_fast_len(2 * _OVERSAMPLING * int(harmonics[-1]), real=True)
    x = np.abs(_signals(harmonics, values, offset, n))
    before, after = np.roll(x, 1, axis=2), np.roll(x, -1, axis=2)
    bend = 2 * x - before - after
    summit = (x >= before) & (x >= after) & (bend > 0)
    return (x + summit * (after - before) ** 2 / (8 * np.where(summit, bend, 1))).max(axis=2)


def _turns(harmonics: np.ndarray, values: np.ndarray, offset: np.ndarray, seen: Any) -> np.ndarray:
    """What to add to the phases of one block, (experiments, n_u, M)."""
    from scipy.optimize import minimize

    m, n_u, n_lines = values.shape
    if seen is None:
        rms = np.sqrt((np.abs(values) ** 2).sum(axis=2) / 2 + offset**2)
        rms = np.where(rms > 0, rms, 1)
        values, offset = values / rms[:, :, None], offset / rms

    def passed(turned: np.ndarray) -> np.ndarray:
        return turned if seen is None else np.einsum("cjl,ejl->ecl", seen, turned)

    def spread(x: np.ndarray) -> np.ndarray:
        rows = x.reshape(m + n_u, n_lines)
        return rows[:m, None] + rows[None, m:]

    def log_norm(x: np.ndarray, p: int) -> tuple[float, np.ndarray]:
        # Use fewer samples for a low p, whose Lp norm depends less on narrow peaks.
        n = scipy.fft.next_fast_len(int(harmonics[-1]) * min(_OVERSAMPLING, 4 + p // 16), True)
        turned = values * np.exp(1j * spread(x))
        signals = _signals(harmonics, passed(turned), offset, n)
        peak = np.abs(signals).max()
        # The weights are (|signal|/peak)^(p − 2), kept above 2⁻²⁰⁰ so that they cannot underflow.
        weight = np.exp((p - 2) * np.log(np.maximum(np.abs(signals) / peak, 0.5 ** (200 / p))))
        total = (weight * signals**2).sum()
        pull = scipy.fft.rfft(weight * signals)[:, :, harmonics] / total
        pull = pull if seen is None else np.einsum("cjl,ecl->ejl", seen.conj(), pull)
        slope = -(turned * pull.conj()).imag
        gradient = np.concatenate([slope.sum(axis=1), slope.sum(axis=0)]).ravel()
        return np.log(peak) + np.log(total / peak**2) / p, gradient

    def worst(x: np.ndarray) -> float:
        return _peaks(harmonics, passed(values * np.exp(1j * spread(x))), offset).max()

    found = [np.zeros((m + n_u) * n_lines)]
    if not values.any():
        return spread(found[0])
    tries = np.clip(_SAMPLE_BUDGET // (m * n_u * _OVERSAMPLING * harmonics[-1]), 1, _MAX_STARTS)
    rng = np.random.default_rng(0)
    options = {"maxiter": _STEPS_PER_NORM, "ftol": 1e-10, "gtol": 1e-9}
    for attempt in range(tries):
        # The first start is the given phases, and the others are random. Even the first gets a
        # small random change, since the gradient is zero if all phases are equal.
        x = rng.normal(size=len(found[0])) * (np.pi if attempt else 0.01)
        for p in _NORM_ORDERS:
            x = minimize(log_norm, x, args=(p,), jac=True, method="L-BFGS-B", options=options).x
        found.append(x)
    return spread(min(found, key=worst))
