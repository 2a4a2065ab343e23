"""The period of a sampled input, which may be no whole number of samples and fill only a part."""

import math

import numpy as np
import scipy.fft

from msjax.records.evidence import ENOUGH
from msjax.records.intake import Records
from msjax.records.interference.mains import is_suspect
from msjax.records.lines.line_detection import find_lines, floor_of_one_period
from msjax.records.lines.named_lines import MAX_CLOCK_OFFSET
from msjax.records.timing.chance import beats, is_evident, is_held
from msjax.records.timing.clock import Period, measure_period, pooled
from msjax.records.timing.lag_statistics import Lags, nearly_whole
from msjax.records.timing.repetition import (
    MAX_APERIODIC_ONCE,
    TOLERANCE,
    Repeat,
    match,
    typical_lag,
)
from msjax.records.timing.resampling import resample

# A lag's misfit is the share of the power that does not repeat after it. Of the lags with misfit ≤
# _MISFIT_RATIO · (best misfit) + _HUM_MISFIT, the one that repeats for longest is the period.
# Tried: at half the ratio, the lines of a record with a lost sample are misidentified.
_MISFIT_RATIO, _HUM_MISFIT = 2, 2e-3
# Below _EXACT_MISFIT a repeat is exact. A lag below _NEAR_MISFIT may be just off the period.
# Tried: with 0.5 for the latter, a chance lag hides the period of a record of one and a half.
_EXACT_MISFIT, _NEAR_MISFIT = 1e-9, 0.3
# The true period is period/n if every nth bin has these shares of the lines and of the power.
# Tried: no change from 1/16 to 16 times either value.
_MOST_LINES, _MOST_POWER = 0.9, 0.95
# Convention: limits on work. The clock and the lines come from so many stretches and periods.
_MAX_STRETCHES, _MAX_PERIODS = 4, 64


def find_period(signals: list[np.ndarray], records: Records | None = None) -> Repeat | None:
    """The period that these `probes` of the records' inputs share, or None if they have none."""
    lags, lengths = Lags(signals), set(map(len, signals))
    found = _best_of(signals, lags.candidates(), lags, records)
    once = found and not _often(found) and lags.n_samples % found.period
    if found is None or found.misfit > MAX_APERIODIC_ONCE or once:
        # Try again with lags from three parts of the longest record. If a signal with few lines
        # changes or loses a sample, its period can be hidden among other lags that nearly repeat.
        x = max(signals, key=len)
        parts = [x[k * len(x) // 8 : (k + 3) * len(x) // 8] for k in (0, 2, 5) if len(x) > 256]
        others = [lag for part in parts for lag in Lags([part]).candidates()[:1]]
        if found and found.misfit <= MAX_APERIODIC_ONCE:
            others = [math.ceil(found.period / k) for k in (2, 3, 4) if found.period > 3 * k]
        if found is None or any(abs(lag - found.period) > 1 for lag in others[:1]):
            other = _best_of(signals, list(dict.fromkeys(others)), lags, records)
            found = _longest([x for x in (found, other) if x], 0)
    exact = found is not None and found.misfit <= max(_EXACT_MISFIT, _HUM_MISFIT * _often(found))
    if len(lengths) == 1 and not exact:
        # Each record may be exactly one period, and then has sharp lines over a low floor. Prefer
        # that to a shorter lag which repeats less well, and may do so by chance.
        floor = floor_of_one_period([x[:, None] for x in signals])
        better = floor is not None and (found is None or _MISFIT_RATIO * floor < found.misfit)
        if better:
            return _confirmed(signals, _at(signals, max(lengths)), records)
    return found


def _best_of(
    signals: list[np.ndarray], candidates: list[float], lags: Lags, records: Records | None
) -> Repeat | None:
    """The best of the candidate lags, refined to the exact fundamental period; or None."""
    tried: list[Repeat] = []
    for lag in candidates:
        whole = [x for x in tried if sum(map(len, x.pieces(signals))) == lags.n_samples]
        known = [x.period for x in whole if not x.period % 1]
        # If a lag already repeats throughout the records, skip any lag that is longer, or whose
        # correlation is below 0.8 of that one's. It could not be a better period.
        if any(lag > x or lags.correlation(lag) < 0.8 * lags.correlation(x) for x in known):
            continue
        found = _at(signals, lag)
        if found.misfit < _NEAR_MISFIT and lag != round(lag):
            # Also try the whole lags on either side, and the lag at which most parts repeat. A
            # fade, another signal or a lost sample can shift the peak of the autocorrelation.
            others = {nearly_whole(typical_lag(signals, lag)), math.floor(lag), math.ceil(lag)}
            found = _longest([found, *(_at(signals, max(x, 3)) for x in others)], 0) or found
        # Keep a lag that is seen over less than two periods only if it repeats very closely, since
        # so short a match easily arises by chance.
        tried += [found] * (found.repeats >= found.period or found.misfit < MAX_APERIODIC_ONCE)
    if (best := _longest(tried, _HUM_MISFIT)) is None:
        return None
    sure = _confirmed(signals, _with_clock(signals, best), records)
    return sure and _with_every_line(signals, sure, records)


def _with_every_line(
    signals: list[np.ndarray], found: Repeat, records: Records | None
) -> Repeat | None:
    """The least multiple of a period after which all lines repeat but hum; None if most beat."""
    x = found.pieces(signals)[0]

    def beating(period: float) -> tuple[bool, bool]:
        cycles, own = beats(x, period)
        if records is None or not len(cycles):
            return own, own
        seconds = min(len(x) - period, ENOUGH) * records.dt
        return own or not is_suspect(cycles / records.dt, seconds, 1 / records.dt).all(), own

    some, most = beating(found.period)
    for k in range(2, min(int(len(x) / found.period / 1.5), _MAX_PERIODS) + 1) if some else ():
        if not beating(nearly_whole(k * found.period))[0]:
            longer = _with_clock(signals, _at(signals, nearly_whole(k * found.period)))
            return longer if longer.repeats else found
    return None if most else found


def _longest(tried: list[Repeat], slack: float) -> Repeat | None:
    """Of the lags that repeat about as closely as the best, the one that does so for longest."""
    level = min((x.misfit for x in tried), default=np.inf)
    good = [x for x in tried if x.misfit <= _MISFIT_RATIO * level + slack + _EXACT_MISFIT]

    def evidence(x: Repeat) -> int:
        # Score a lag by the samples that repeat, doubled if a stretch spans two periods. That
        # favours the true period over a multiple of it less one sample, after which a signal
        # repeats across a lost sample.
        longest = max((b - a for m in x.matches for a, b in m.stretches), default=0)
        return x.repeats * (1 + (longest >= 2 * x.period))

    return max(good, key=lambda x: (evidence(x), -x.period), default=None)


def near_period(
    signals: list[np.ndarray],
    nominal: float,
    tolerance: float = TOLERANCE,
    aliases: np.ndarray | None = None,
) -> Repeat:
    """The period within `MAX_CLOCK_OFFSET` of a nominal one. The result may have no stretch."""
    found, reach = _at(signals, nominal, tolerance), MAX_CLOCK_OFFSET * nominal + 0.6
    if (
        found.misfit > MAX_APERIODIC_ONCE
        and nominal + reach < max(map(len, signals))
        and aliases is None
    ):
        lag = typical_lag(signals, Lags(signals).best_near(nominal, reach))
        other = _at(signals, nearly_whole(lag), tolerance)
        found = other if _MISFIT_RATIO * other.misfit < found.misfit else found
    exact = _with_clock(signals, found, nominal, tolerance, aliases)
    return exact if abs(exact.period - nominal) <= reach else found


def _at(signals: list[np.ndarray], lag: float, tolerance: float = TOLERANCE) -> Repeat:
    return Repeat(lag, [match(x, lag, tolerance) for x in signals])


def _often(found: Repeat) -> bool:
    """Whether on average at least two periods of each signal are seen to repeat."""
    return found.repeats >= 2 * found.period * len(found.matches)


def _with_clock(
    signals: list[np.ndarray],
    found: Repeat,
    nominal: float | None = None,
    tolerance: float = TOLERANCE,
    aliases: np.ndarray | None = None,
) -> Repeat:
    """The repeat at the period that the phases give, or at the simplest one that they allow."""
    pieces, period = found.pieces(signals)[:_MAX_STRETCHES], found.period
    if not found.repeats or (found.misfit < _EXACT_MISFIT**2 and period == round(period)):
        return found
    measured = pooled([measure_period(x, period, found.misfit, aliases) for x in pieces])
    period = _simplest(measured, nominal, len(pieces[0]))
    return found if period == found.period else _at(signals, period, tolerance)


def _simplest(measured: Period, nominal: float | None, n_samples: int) -> float:
    """The nominal period, or whole samples for one period or several, or else the measured one."""
    if nominal is not None and measured.allows(nominal):
        return nominal
    counts = np.arange(1, 2 if nominal else int(n_samples / measured.samples + 0.01) + 1)
    whole = np.round(counts * measured.samples)
    left = n_samples % whole
    fitting = (counts == 1) | (left == 0) | ((2 * whole <= n_samples) & (4 * left <= n_samples))
    allowed = whole[fitting & measured.allows(whole / counts)]
    return int(allowed[0]) if len(allowed) else measured.samples


def _confirmed(signals: list[np.ndarray], found: Repeat, records: Records | None) -> Repeat | None:
    """The fundamental period of the lines that a repeat shows; None if it is mere chance."""
    pieces, period = found.pieces(signals), found.period
    # A record that is one period joins its own start, which a step or a ramp does not.
    if not pieces or period < 3 or (not found.repeats and is_held(np.r_[pieces[0], pieces[0][0]])):
        return None
    periods = [
        resample(x[:, None], 0, min(int(len(x) / period), _MAX_PERIODS), period, round(period))
        for x in pieces[: _MAX_STRETCHES if found.repeats else None]
    ]
    bins, outputs = find_lines(periods), records.y if records else None
    evident = not found.repeats or is_evident(signals, outputs, found, periods, len(bins))
    if not len(bins) or not evident:
        return None
    spectrum = (abs(scipy.fft.rfft([x[..., 0].mean(axis=0) for x in periods])) ** 2).sum(axis=0)
    # Strong hum may be all that was taken for a line. So the power against which a shorter period
    # is judged is at least half that of the whole spectrum.
    power, total = spectrum[bins], max(spectrum[bins].sum(), spectrum[1:].sum() / 2)
    strongest = int(bins[np.argmax(power)])
    divisors = np.arange(min(strongest, int(period / 3)), 1, -1)
    for n in divisors[strongest % divisors == 0]:
        own = bins % n == 0
        if own.mean() > _MOST_LINES and own @ power > _MOST_POWER * total:
            shorter = _with_clock(signals, _at(signals, period / n))
            return shorter if shorter.repeats and shorter.period < period + 0.5 else found
    return found
