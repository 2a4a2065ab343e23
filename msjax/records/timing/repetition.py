"""Where a signal repeats after a given lag, which need not be a whole number of samples."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from msjax.records.evidence import ENOUGH, NEARBY, ROUNDING

# A signal is periodic if less than the share MAX_APERIODIC of its power fails to repeat or, over
# less than two periods, MAX_APERIODIC_ONCE. Tried: no change from half to twice either value.
MAX_APERIODIC, MAX_APERIODIC_ONCE = 0.5, 0.02
# With d = x(n + lag) − x(n), no stretch ends while mean d² ≤ 2 · TOLERANCE · mean x².
# Tried: at twice this value, a step of 4 % in the input's amplitude is missed.
TOLERANCE = 1e-4
# Nor does one end at a burst whose Σ d² is below 2 · _MAX_BURST_ENERGY of a period's energy.
# Tried: no change from half to twice this value; at 1/16, good periods are dropped at a burst.
_MAX_BURST_ENERGY = 1e-2
# The excitation is off where its power is below IDLE times the highest. d² is averaged over as many
# as _WINDOWS_PER_PERIOD windows. Tried: no change from 1/16 to 16 times either value.
IDLE, _WINDOWS_PER_PERIOD = 1e-2, 256
# A fractional lag is interpolated from REACH samples on either side, by a sinc in Kaiser's window.
# Derived: the relative error is below 10⁻⁴ up to 0.4 of the sample rate, and 1.4·10⁻³ at 0.45.
REACH, _KAISER_BETA = 24, 8.0
# So many samples far outside a signal's range are ignored. Tried: at 1/16, four strays are refused.
_MAX_STRAYS = 10


class Match(NamedTuple):
    """How a signal repeats after one lag.

    Attributes:
        stretches: the first sample of each steady stretch and the one after its last, ascending.
        repeats: how many samples are seen to repeat.
        misfit: the share of their power that does not.
    """

    stretches: list[tuple[int, int]]
    repeats: int
    misfit: float


class Repeat(NamedTuple):
    """A period in samples, and how each signal repeats after it."""

    period: float
    matches: list[Match]

    @property
    def repeats(self) -> int:
        return sum(x.repeats for x in self.matches)

    @property
    def misfit(self) -> float:
        seen = [x for x in self.matches if x.repeats]
        return sum(x.repeats * x.misfit for x in seen) / self.repeats if seen else np.inf

    def pieces(self, signals: list[np.ndarray]) -> list[np.ndarray]:
        """The samples of the stretches, longest first."""
        pairs = zip(signals, self.matches, strict=True)
        return sorted((x[a:b] for x, m in pairs for a, b in m.stretches), key=len, reverse=True)


def probes(records: list[np.ndarray]) -> list[np.ndarray]:
    """One centred signal for each (samples, channels) record, to which all channels contribute.

    Channels are scaled over all records together, so one that idles in a record stays small there.
    """
    sampled = [x[:: len(x) // (ENOUGH // 4) | 1] for x in records]
    size = np.sqrt(sum(x.var(axis=0) for x in sampled))
    if not size.all():
        size = np.sqrt(sum(x.var(axis=0) for x in records))
    # Unequal weights, so that the channels of an orthogonal design do not cancel.
    weights = 1 / (np.where(size > 0, size, np.inf) * (1 + 0.37 * np.arange(len(size))))
    signals = []
    for record, some in zip(records, sampled, strict=True):
        ranked = np.sort(some @ weights)
        low, middle, high = ranked[[len(ranked) // 100, len(ranked) // 2, ~(len(ranked) // 100)]]
        x = record @ weights if len(weights) > 1 else record[:, 0] * weights[0]
        x -= middle
        if max(x.max(), -x.min()) > (reach := 1.5 * (high - low)) > 0:
            wild = np.flatnonzero(np.abs(x) > reach)
            x[wild if len(wild) <= _MAX_STRAYS else []] = 0
        signals.append(x)
    return signals


def sinc_taps(fraction: float | np.ndarray) -> np.ndarray:
    """(..., 2·REACH) weights of the samples from 1 − REACH on, for the value at a fraction.

    They are a sinc under the window of Kaiser (1974).
    """
    offset = np.arange(1 - REACH, REACH + 1) - np.asarray(fraction)[..., None]
    window = scipy.special.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offset / REACH) ** 2, 0)))
    return np.sinc(offset) * window / scipy.special.i0(_KAISER_BETA)


def change(x: np.ndarray, lag: float) -> tuple[np.ndarray, int]:
    """x(n + lag) − x(n), and the n at which it starts."""
    whole = math.floor(lag)
    if whole == lag:
        return x[whole:] - x[: max(len(x) - whole, 0)], 0
    first = max(REACH - 1 - whole, 0)
    later = x[first + whole + 1 - REACH :]
    if len(later) < 2 * REACH:
        return x[:0], 0
    later = np.correlate(later, sinc_taps(lag - whole), "valid")
    return later - x[first : first + len(later)], first


def typical_lag(signals: list[np.ndarray], lag: float) -> float:
    """The lag nearby at which most parts of the signals repeat, whatever the others do."""
    width = max(2 * NEARBY, int(lag) // 8)
    for _ in range(2):
        shifts, left = [], []
        for x in signals:
            # Compare the signal with itself at two lags, 0.2 samples either side of `centre`. That
            # is chosen so that neither lag is whole, and both are interpolated alike.
            centre = math.floor(2 * lag) / 2 + 0.25
            (before, a), (after, b) = (change(x, centre + step) for step in (-0.2, 0.2))
            n = min(len(before), len(after)) // width * width if a == b else 0
            d, slope = ((after[:n] + k * before[:n]).reshape(-1, width) for k in (1, -1))
            dd, ds, ss = (
                np.einsum("nw,nw->n", *pair) for pair in ((d, d), (d, slope), (slope, slope))
            )
            shifts.append(centre - 0.2 * ds / (ss + 1e-300))
            left.append((dd - ds**2 / (ss + 1e-300)) / (ss + 1e-300))
        found, misfit = np.concatenate(shifts), np.concatenate(left)
        if not len(found):
            break
        lag = float(np.clip(np.median(found[misfit <= np.median(misfit)]), lag - 1, lag + 1))
    return lag


def match(x: np.ndarray, lag: float, tolerance: float = TOLERANCE) -> Match:
    """The stretches within which x repeats, as closely as it does where it repeats best.

    Idle samples, a fade, a change of level, another signal and a lost sample all show in one way:
    what changes from one period to the next rises above the noise.
    """
    d, first = change(x, lag)
    width = max(NEARBY, int(lag) // _WINDOWS_PER_PERIOD)
    n = len(d) // width
    if n < 2:  # Too little overlap to tell.
        return Match([(0, len(x))] if len(x) >= lag else [], 0, np.inf)
    d = d[: n * width]
    # A steady drift adds a constant to the change, which its median removes.
    d -= _quantiles(d)[1]
    squares = np.square(d, out=d).reshape(n, width)
    # Average each window without its largest square, so that one stray sample ends no stretch.
    misfits = np.maximum(squares.sum(axis=1) - np.ascontiguousarray(squares.T).max(axis=0), 0)
    misfits /= width - 1
    ends = [x[k : k + n * width].reshape(n, width) for k in (first, first + int(lag))]
    power = np.add(*(np.einsum("nw,nw->n", end, end) for end in ends)) / width
    steady = _steady_windows(misfits, power, lag / width, tolerance)
    runs, quiet = [], IDLE * (x @ x) / len(x)
    for a, b in _runs(steady):
        whole = b - a == n
        variance = power.mean() / 2 if whole else ends[0][a:b].var() * (b - a > 1)
        most = MAX_APERIODIC if whole or (b - a + 2) * width >= lag else MAX_APERIODIC_ONCE
        if (misfit := misfits[a:b].mean() / 2) < most * variance and variance > quiet:
            start = first + a * width + 1 if a else 0
            stop = first + b * width + int(lag) - 1 if b < n else len(x)
            runs.append(_Run(int(start), int(stop), int(b - a) * width, misfit, variance))
    return _without_overlap(runs, lag, len(x))


class _Run(NamedTuple):
    start: int
    stop: int
    repeats: int
    misfit: float
    variance: float


def _steady_windows(
    misfits: np.ndarray, power: np.ndarray, per_period: float, tolerance: float
) -> np.ndarray:
    """Flags for the windows whose misfit is like that of the windows which clearly repeat.

    The limit is 3·median·(upper quartile/median)⁴ of the clear windows' misfits, so it widens with
    their scatter. `per_period` is the number of windows in a period.
    """
    smooth = scipy.ndimage.uniform_filter1d
    nearby = smooth(power, 4)
    alike = (lasting := smooth(misfits, 4)) < MAX_APERIODIC * nearby
    alike &= (nearby > ROUNDING * power.max()) & (power > 0)
    if not alike.any():
        return alike
    level = power[alike].mean()
    harmless = tolerance * level
    alike &= nearby > IDLE * nearby[alike].mean()
    alike &= lasting <= 20 * abs(_quantiles(lasting[alike])[0]) + harmless
    steady, span, typical = np.ones(len(misfits), bool), 1, _quantiles(misfits[alike])[1]
    # Test the misfits averaged over 1, 8, 64, … windows. Short averages locate the end of a stretch
    # sharply, and long ones reveal a small change that noise hides in short ones.
    while span == 1 or span <= per_period / 2:
        values = smooth(np.where(steady, misfits, typical), span)
        _, median, upper = _quantiles(abs(values[alike])) + 1e-3 * harmless
        steady &= values <= max(3 * median * (upper / median) ** 4, harmless)
        span *= 8
    # The record is judged in short blocks of samples. Count consecutive blocks that do not repeat
    # as steady after all if they are few and have little energy. They are then a burst of noise,
    # since a change of signal would show for a whole period.
    for a, b in _runs(~steady):
        share = misfits[a:b].sum() / (per_period * level)
        at_end = a == 0 or b == len(steady)
        steady[a:b] = b - a < per_period / 2 and share < _MAX_BURST_ENERGY / (1 + 9 * at_end)
    return steady


def _runs(flags: np.ndarray) -> np.ndarray:
    """(runs, 2): where each run of true flags starts, and where it has ended."""
    padded = np.concatenate([[False], flags, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def _quantiles(values: np.ndarray) -> np.ndarray:
    """The lowest decile, the median and the upper quartile."""
    ranked = np.sort(values[:: len(values) // (ENOUGH // 4) | 1])
    return ranked[np.array([2, 10, 15]) * len(ranked) // 20]


def _without_overlap(runs: list[_Run], lag: float, n_samples: int) -> Match:
    """The runs as disjoint stretches, with priority for long runs and those at the record's ends.

    A glitch spoils two comparisons a period apart, and the run between them is no evidence.
    """
    loudest, kept = max((run.variance for run in runs), default=0.0), []
    free = np.ones(n_samples if len(runs) > 1 else 0, bool)

    def rank(run: _Run) -> tuple[bool, bool, int]:
        return run.repeats >= lag, run.start == 0 or run.stop == n_samples, run.repeats

    for run in sorted(runs, key=rank, reverse=True):
        if run.variance < IDLE * loudest:
            continue
        if len(free):
            own = run.start + np.flatnonzero(free[run.start : run.stop])
            if len(own) < lag or own[-1] - own[0] >= len(own):
                continue
            run, free[own] = run._replace(start=int(own[0]), stop=int(own[-1]) + 1), False
        kept.append(run)
    if not kept:
        return Match([], 0, np.inf)
    _, _, repeats, misfit, variance = np.array(kept).T
    stretches = sorted((run.start, run.stop) for run in kept)
    return Match(stretches, int(repeats.sum()), float(repeats @ misfit / (repeats @ variance)))
