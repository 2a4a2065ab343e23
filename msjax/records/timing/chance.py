"""Whether a repeat is beyond chance. Steps, ramps, sweeps and binary inputs all repeat in part."""

import math
from typing import Any

import numpy as np
import scipy.fft

from msjax.records.evidence import ENOUGH, FALSE_ALARM, NEARBY, ROUNDING, limit
from msjax.records.lines.named_lines import MAX_CLOCK_OFFSET
from msjax.records.timing.repetition import MAX_APERIODIC, REACH, TOLERANCE, Repeat, change, probes

# Convention: a repeat with at least this share of the energy is the record's own signal. Any other
# needs at least NEARBY/2 lines, since a part of a slow sweep resembles a few.
MOST_ENERGY = 0.7
Signals = list[np.ndarray]


def is_held(x: np.ndarray) -> bool:
    """Whether most samples equal the one before, so that the empty bins are those of the hold."""
    steps = np.diff(x) ** 2 / (np.diff(x).var() + 1e-300)
    # For Gaussian steps the median is 0.45, and the largest follows from their number.
    return bool(np.median(steps) < 0.1 or steps.max() > 2 * limit(1, trials=len(x)))


def is_evident(
    signals: Signals, outputs: Signals | None, found: Repeat, periods: Signals, n_lines: int
) -> bool:
    """Whether `probes` repeat within their stretches as no input without a period would.

    If the inputs leave a doubt, the outputs must repeat too. `periods` are those of the stretches.
    """
    own, period = found.pieces(signals), found.period
    several = [x[:, :: len(x[0]) // 256 | 1] for x in periods if len(x) > 1]
    scatter = sum(x.var(axis=0, ddof=1).mean() for x in several)
    seen, correlation, tolerance = _compared(own, period)
    if correlation < 1 - MAX_APERIODIC or scatter > MAX_APERIODIC * sum(x.var() for x in several):
        return False
    # Each value that repeats has the chance of a Gaussian one, or of any two samples to agree if
    # that is higher. A signal has two independent values for each time that it crosses its mean.
    ranked = np.sort(seen[:: len(seen) // 256 | 1])
    agree = np.searchsorted(ranked, ranked + 2 * tolerance, "right") - np.arange(len(ranked))
    each = max((2 * agree.mean() - 1) / len(ranked), (1 - correlation**2) ** 0.5)
    crossings = np.count_nonzero(np.diff(seen[abs(seen) > seen.std() / 2] > 0))
    # The lag, and the place of each stretch, were chosen among as many as the records have values.
    places = max(2 * crossings * sum(map(len, signals)) / len(seen), 1)
    sure = 2 * crossings * np.log(each) + (1 + len(own)) * np.log(places) < np.log(FALSE_ALARM)
    within, total = (sum(x @ x - x.sum() ** 2 / len(x) for x in part) for part in (own, signals))
    most = within >= MOST_ENERGY * total
    if sure and most:
        return True
    twice = max(map(len, own)) >= max(2 * period, MOST_ENERGY * max(map(len, signals)))
    if not ((sure and 2 * n_lines >= NEARBY) or (most and twice)):
        return False
    least = min(1 - MAX_APERIODIC, (limit(1) / max(2 * crossings, 1)) ** 0.5)
    return outputs is None or _compared(found.pieces(probes(outputs)), period, True)[1] > least


def _compared(
    pieces: Signals, period: float, late: bool = False
) -> tuple[np.ndarray, float, float]:
    """The samples that have a successor, their correlation with it, and the RMS of the change.

    A trend adds nothing to it, so a staircase is no sawtooth. If `late`, it takes nothing away.
    """
    seen, changes, energy = [pieces[0][:1]], [np.zeros(1)], 1e-300
    for x in pieces[:NEARBY]:
        x = x[-math.ceil(period) - max(ENOUGH // 4, math.ceil(period)) :]
        d, first = change(x, period)
        if len(d) > 2:
            a, time = x[first : first + len(d)], np.linspace(-1, 1, len(d))
            seen.append(a)
            energy += len(a) * a.var() - (time @ a) ** 2 / (time @ time)
            changes.append(d - late * d.mean())
    a, d = np.concatenate(seen), np.concatenate(changes)
    misfit = (d @ d + ROUNDING * a @ a + 1e-300) / (2 * abs(energy))
    return a - a.mean(), 1 - min(misfit, 1), (d @ d / len(d)) ** 0.5


def beats(x: np.ndarray, period: float) -> tuple[np.ndarray, bool]:
    """The lines that fail to repeat, in cycles a sample, and whether they are the signal itself."""
    signal, left, n = _spectra(x, period)
    if left.sum() <= ROUNDING**2 * (total := signal.sum()):
        return np.zeros(0), False
    noise = np.sort(left.reshape(-1, 2 * NEARBY))[:, NEARBY].repeat(2 * NEARBY) / np.log(2)
    tones = left > limit(2, NEARBY, n) * (noise + ROUNDING * signal.mean())
    own = signal @ tones > (1 - MOST_ENERGY) * total and left @ tones > 4 * TOLERANCE * total
    return np.flatnonzero(tones & (left > np.maximum(np.roll(left, 1), np.roll(left, -1)))) / n, own


def repeats_better(record: np.ndarray, period: float, nominal: int) -> bool:
    """Whether most lines speak for another clock. A ringing mode turns only those beside it."""
    if abs(period / nominal - 1) > 2 * MAX_CLOCK_OFFSET:
        return False
    x = probes([record])[0][-nominal - max(nominal, min(ENOUGH, len(record) // 2)) :]
    n = len(x) - nominal - 2 * REACH
    (signal, one, _), (_, other, _) = _spectra(x, period, n), _spectra(x, nominal, n)
    lines = np.minimum(one, other) < signal / NEARBY
    return np.log((other + 1e-300) / (one + 1e-300))[lines].sum() >= 0


def _spectra(x: np.ndarray, period: float, most: int = ENOUGH) -> tuple[Any, Any, int]:
    """The power of a signal and of its change after a period, and the samples that gave them."""
    d, first = change(x[: math.ceil(period) + most + 2 * REACH], period)
    if min(len(d), most) < 8 * NEARBY:
        return np.zeros(0), np.zeros(0), 0
    n = scipy.fft.prev_fast_len(min(len(d), most), real=True)
    both = np.stack([x[first : first + n], d[:n]])
    both = abs(scipy.fft.rfft(np.hanning(n) * (both - both.mean(axis=1, keepdims=True)))) ** 2
    return *both[:, : n // (4 * NEARBY) * 2 * NEARBY], n
