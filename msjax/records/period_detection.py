"""The period of a sampled input."""

import math

import numpy as np
import scipy.fft
import scipy.special

from msjax.records.line_detection import find_lines, floor_of_one_period

# An input is periodic if no more than this share of its power fails to repeat.
MAX_APERIODIC = 0.5
# With under two periods a chance match is likelier, so the match must be closer.
_MAX_APERIODIC_ONCE = 0.02
# Lines that turn by more than this, in radians, only come close to repeating.
_MAX_DRIFT = 0.02
# A share of the power that a few lines off the harmonics may have, and still be hum.
_HUM = 2e-3

# The thresholds below are empirical. A misfit is the share of the power that does not repeat.

# The fewest samples in which a line fits between DC and the Nyquist frequency.
_MIN_PERIOD = 3
# A period may take up this share of the longest record, which leaves the rest to compare it with.
_MAX_PERIOD_SHARE = 7 / 8
# A misfit this small is an exact repeat, and two that differ by `_TIE` are equal but for rounding.
_EXACT, _TIE = 1e-9, 1e-12
# A lag is as good as the best if its misfit is larger by no more than this share, divided by the
# root of the number of samples compared.
_MISFIT_SCATTER = 4
# A period that is seen less than twice must fit this many times better than one that is seen twice.
_RIVAL_MARGIN = 10
# When the records are whole periods, a period that divides them may fit this many times worse than
# a match found within them. To be one period themselves, they must fit this many times better.
_WHOLE_RECORD_MARGIN = 1.5
# A period that was corrected from the phases of its lines may fit this many times worse.
_SLIP_MARGIN = 1.1
# A divisor of a period may fit this many times worse, if less than this share of the lines are not
# its harmonics.
_DIVISOR_MARGIN, _STRAY_LINES = 2, 0.1
# A sample is wild if it lies this many times the record's range from the median. The range is that
# between the outer two of these quantiles.
_WILD, _RANGE_QUANTILES = 1.5, (0.01, 0.5, 0.99)

# Drift is measured on at most so many periods, at lines above this share of the largest amplitude.
_DRIFT_PERIODS, _DRIFT_LINE_SHARE = 8, 0.1
# The lines drift if their phases vary more than their amplitudes do, by an F test with this chance
# of a false alarm, and by at least this ratio of mean squares.
_FALSE_DRIFT, _MIN_DRIFT_RATIO = 1e-4, 4.0
# In squared radians: a smaller turn is taken for rounding.
_DRIFT_ROUNDING = 1e-10

# What fails to repeat is compared with its median over bands of so many bins. The test is skipped
# if fewer samples than `_MIN_BEAT_SAMPLES` can be compared.
_BEAT_BINS = 32
_MIN_BEAT_SAMPLES = 4 * _BEAT_BINS
# A bin beats if that power is so many times the median, and the input there has more than this
# share of the power of its strongest bin.
_BEAT_HEIGHT, _BEAT_LINE_SHARE = 100, 0.1
# Such bins must hold more than this share of all that fails to repeat.
_BEAT_SHARE = 1 / 4


def find_period(records: list[np.ndarray]) -> int | None:
    """The period in samples that (samples, channels) records share, or None if they have none."""
    records = list(map(_tamed, records))
    misfit, longest = _folding_misfit(records), max(map(len, records))
    shortest = min(map(len, records))
    twice, once = min(longest // 2, shortest), min(int(longest * _MAX_PERIOD_SHARE), shortest)
    period = _best(misfit, _MIN_PERIOD, twice, longest)
    rival = _best(misfit, twice + 1, once, longest)
    level = misfit[period] if period else np.inf
    rival_wins = rival and misfit[rival] < min(level / _RIVAL_MARGIN - _EXACT, _MAX_APERIODIC_ONCE)
    if rival_wins and not (level < MAX_APERIODIC and rival % period == 0):
        period, level = rival, misfit[rival]
    if (
        level > _EXACT
        and shortest == longest
        and (floor := floor_of_one_period(records)) is not None
    ):
        # The records hold whole periods, which outweighs a chance match within them.
        whole = _fundamental(records, longest, np.append(misfit, floor))
        margin = _WHOLE_RECORD_MARGIN
        if whole and (
            misfit[whole] < margin * level if whole < longest else floor < level / margin
        ):
            return whole
    found = _fundamental(records, period, misfit) if level < MAX_APERIODIC else None
    if found is None or level <= _EXACT:
        return found
    periods = [cut(record, found) for record in records]
    bins = find_lines(periods)
    better = found + _slip(periods, bins)
    slipped = better != found and _MIN_PERIOD <= better <= once
    if slipped and misfit[better] < _SLIP_MARGIN * misfit[found]:
        found, periods = better, [cut(record, better) for record in records]
    nearly = phase_drift(periods, bins) > _MAX_DRIFT or _lines_beat(records, found)
    return None if nearly else found


def phase_drift(periods: list[np.ndarray], bins: np.ndarray) -> float:
    """The RMS angle by which lines turn from the first period to the last; 0 if noise explains it.

    Noise changes amplitudes as much as phases, whereas a period that is slightly wrong does not.
    """
    turns, swells = [], []
    for x in periods:
        some = np.linspace(0, len(x) - 1, min(len(x), _DRIFT_PERIODS)).astype(int)
        lines = scipy.fft.rfft(x[some], axis=1)[:, bins]
        size = np.abs(lines).min(axis=0)
        lines = lines[:, size > _DRIFT_LINE_SHARE * size.max(axis=0, initial=0, keepdims=True)]
        if len(lines) > 1:
            steps = np.log(lines[1:] / lines[:-1])
            turns.append(steps.imag.sum(axis=0))
            swells.append(steps.real.ravel())
    if not sum(map(len, turns)):
        return 0.0
    turn, swell = np.concatenate(turns), np.concatenate(swells)
    limit = max(_MIN_DRIFT_RATIO, scipy.special.fdtri(len(turn), len(swell), 1 - _FALSE_DRIFT))
    power = (turn**2).mean()
    return math.sqrt(power) if power > limit * (swell**2).mean() + _DRIFT_ROUNDING else 0.0


def cut(record: np.ndarray, period: int) -> np.ndarray:
    """The whole periods of a record, as a view of shape (periods, samples, channels)."""
    return record[: len(record) // period * period].reshape(-1, period, record.shape[1])


def _tamed(record: np.ndarray) -> np.ndarray:
    """The record without samples far outside its range. Any that recur do so in every period."""
    low, middle, high = np.quantile(record, _RANGE_QUANTILES, axis=0, keepdims=True)
    wild = (np.abs(record - middle) > _WILD * (high - low)) & (high > low)
    return np.where(wild, middle, record) if wild.any() else record


def _fundamental(records: list[np.ndarray], period: int, misfit: np.ndarray) -> int | None:
    """The period of the lines that a multiple of it shows, leaving aside a little hum."""
    bins = find_lines([cut(record, period) for record in records])
    if not len(bins):
        return None
    repeats = np.arange(max(1, min(bins[-1], period // _MIN_PERIOD)), 0, -1)
    for n in repeats[period % repeats == 0]:
        harmonic = np.mean(bins % n > 0) < _STRAY_LINES
        if harmonic and misfit[period // n] <= _DIVISOR_MARGIN * misfit[period] + _HUM:
            break
    return period // int(n)


def _slip(periods: list[np.ndarray], bins: np.ndarray) -> int:
    """The samples to add to a period, from the phases of its lines, which noise blurs least."""
    x = max(periods, key=len)
    apart, bins = len(x) // 2, bins[2 * bins < x.shape[1]]
    if not apart or not len(bins):
        return 0
    lines = scipy.fft.rfft(x, axis=1)[:, bins]
    turn = (lines[apart:] * lines[:-apart].conj()).sum(axis=(0, 2))
    weight = np.abs(turn) * bins
    if not weight.any():
        return 0
    return round(-(weight @ np.angle(turn)) / (weight @ bins) * x.shape[1] / (2 * np.pi * apart))


def _lines_beat(records: list[np.ndarray], period: int) -> bool:
    """Whether what fails to repeat is the input's own strong lines, as opposed to noise or hum."""
    x = max(records, key=len)
    n, width = len(x) - period, _BEAT_BINS
    if n < _MIN_BEAT_SAMPLES:
        return False
    x, window = x - x.mean(axis=0), np.hanning(n)[:, None]
    used = slice(n // 2 // width * width)
    signal, change = (
        np.abs(scipy.fft.rfft(window * z, axis=0)[used]) ** 2
        for z in (x[period:], x[period:] - x[:-period])
    )
    around = np.median(change.reshape(-1, width, x.shape[1]), axis=1).repeat(width, axis=0)
    strong = signal > _BEAT_LINE_SHARE * signal.max(axis=0, keepdims=True)
    tones = (change > _BEAT_HEIGHT * around) & strong
    limit = np.maximum(_MAX_DRIFT**2 * signal.sum(axis=0), _BEAT_SHARE * change.sum(axis=0))
    return bool(((change * tones).sum(axis=0) > limit).any())


def _best(misfit: np.ndarray, first: int, last: int, n_samples: int) -> int:
    """The shortest lag in a range that is as good as the best, given their scatter; or 0."""
    lags = np.arange(first, last + 1)
    if not len(lags):
        return 0
    limit = (misfit[lags] * (1 + _MISFIT_SCATTER / np.sqrt(n_samples - lags))).min() + _TIE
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
        x = np.ascontiguousarray(record.T)
        x = x[np.ptp(x, axis=1) > 0]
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
