"""The period of a sampled input, and of a set of lines."""

import math

import numpy as np
import scipy.fft

from msjax.signals.lines import find_lines, is_one_period

# An input is periodic if no more than this share of its power fails to repeat.
MAX_APERIODIC = 0.5
# With under two periods a chance match is likelier, so the match must be closer.
_MAX_APERIODIC_ONCE = 0.02
# In cycles a period: far above the rounding of a time stamp, and far below any noise.
_WHOLE = 1e-6


def find_period(records: list[np.ndarray]) -> int | None:
    """The period in samples that (samples, channels) records share, or None if they have none."""
    misfit, longest = _folding_misfit(records), max(map(len, records))
    shortest = min(map(len, records))
    twice, once = min(longest // 2, shortest), min(longest * 7 // 8, shortest)
    period = _best(misfit, 3, twice, longest)
    rival = _best(misfit, twice + 1, once, longest)
    level = misfit[period] if period else np.inf
    rival_wins = rival and misfit[rival] < min(level / 10 - 1e-9, _MAX_APERIODIC_ONCE)
    if rival_wins and not (level < MAX_APERIODIC and rival % period == 0):
        period, level = rival, misfit[rival]
    # A record that is one period of sharp lines can nearly repeat, if one line dominates.
    if level > 1e-9 and shortest == longest and is_one_period(records):
        whole = _fundamental(records, longest)
        if whole == longest or level >= MAX_APERIODIC:
            return whole
    return _fundamental(records, period) if level < MAX_APERIODIC else None


def cut(record: np.ndarray, period: int) -> np.ndarray:
    """The whole periods of a record, as a view of shape (periods, samples, channels)."""
    return record[: len(record) // period * period].reshape(-1, period, record.shape[1])


def common_period(cycles: np.ndarray, longest: int) -> int | None:
    """The fewest samples, up to `longest`, that hold whole cycles of lines in cycles a sample."""
    candidates = np.arange(1, longest + 1)
    for line in cycles:
        candidates = candidates[is_whole(line * candidates)]
        if not len(candidates):
            return None
        if is_whole(cycles * candidates[0]).all():
            break
    return int(candidates[0])


def is_whole(cycles: np.ndarray) -> np.ndarray:
    """Whether each number of cycles is whole."""
    return np.abs(cycles - np.round(cycles)) <= _WHOLE


def _fundamental(records: list[np.ndarray], period: int) -> int | None:
    """The period of the lines that a multiple of it shows."""
    bins = find_lines([cut(record, period) for record in records])
    return period // math.gcd(period, int(np.gcd.reduce(bins))) if len(bins) else None


def _best(misfit: np.ndarray, first: int, last: int, n_samples: int) -> int:
    """The shortest lag in a range that is as good as the best, given their scatter; or 0."""
    lags = np.arange(first, last + 1)
    if not len(lags):
        return 0
    limit = (misfit[lags] * (1 + 4 / np.sqrt(n_samples - lags))).min() + 1e-12
    lag = int(lags[np.argmax(misfit[lags] <= limit)])
    while lag < last and misfit[lag + 1] < misfit[lag]:
        lag += 1
    return lag


def _folding_misfit(records: list[np.ndarray]) -> np.ndarray:
    """For each trial period, the share of the power that does not repeat.

    It compares all pairs of samples a multiple of the trial apart, so a near miss adds up.
    """
    n = max(map(len, records))
    squares, pairs = np.zeros(n), np.zeros(n)
    for record in records:
        # Clipping keeps the period and takes the weight off stray samples.
        x = np.ascontiguousarray(record.T)
        low, high = np.quantile(x, [0.002, 0.998], axis=1, keepdims=True)
        x = np.clip(x, low, high)[(high > low)[:, 0]]
        if not len(x):
            continue
        x -= x.mean(axis=1, keepdims=True)
        x /= x.std(axis=1, keepdims=True)
        length = x.shape[1]
        size = scipy.fft.next_fast_len(2 * length, real=True)
        power = (np.abs(scipy.fft.rfft(x, size)) ** 2).sum(axis=0)
        energy = (x**2).sum(axis=0)
        ends = energy.cumsum()[::-1] + energy[::-1].cumsum()[::-1]
        squares[:length] += ends - 2 * scipy.fft.irfft(power, size)[:length]
        pairs[:length] += 2 * len(x) * np.arange(length, 0, -1)
    squares, pairs = _sum_over_multiples(squares), _sum_over_multiples(pairs)
    return np.divide(np.maximum(squares, 0), pairs, out=np.ones(n), where=pairs > 0)


def _sum_over_multiples(values: np.ndarray) -> np.ndarray:
    """Entry τ is the sum of values[τ], values[2τ], …, in 2√n vector operations."""
    n, root = len(values), math.isqrt(len(values)) + 1
    total = np.zeros(n)
    for k in range(1, root + 1):
        multiples = values[::k]
        total[: len(multiples)] += multiples
    for lag in range(1, min(root, n)):
        total[lag] = values[lag::lag].sum()
    return total
