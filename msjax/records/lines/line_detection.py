"""Which DFT bins of a periodic input are excited."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from msjax.records.evidence import FALSE_ALARM, NEARBY, ROUNDING, limit

# The noise only sets a threshold, so it is estimated from at most _NOISE_PERIODS periods.
# Tried: with one period, the lines of two records are misidentified.
_NOISE_PERIODS = 6
# The floor may begin where the sorted amplitudes drop by _MIN_STEP, if the bins below are erratic.
# After _WIDE_STEP they may instead be all of one size, and after _SURE_STEP too few to judge.
# Tried: no change from half to twice each; at 1/16 of the last, a line of 1/20 is lost.
_MIN_STEP, _WIDE_STEP, _SURE_STEP = 3.0, 30.0, 300.0
# The fewest bins that show whether amplitudes are smooth. Tried: at twice, two designs lose lines.
_CROWD = 8
# Amplitudes are erratic if their `roughness` exceeds _ERRATIC: it is near 0 for a design, and 0.5
# for noise. Noise of size σ adds _NOISE_ROUGHNESS · σ/amplitude to weak lines, which counts up to
# _SURELY_ERRATIC. Tried: no change from half to twice each; at 1/16, lines are lost.
_ERRATIC, _NOISE_ROUGHNESS, _SURELY_ERRATIC = 0.2, 2.5, 0.35
# A possible floor is judged by its bins with amplitude ≥ _LEADER_SHARE · (its highest amplitude).
# Tried: at twice this value, the lines of two records of one period are misidentified.
_LEADER_SHARE = 1 / 4
# One whole period has _MIN_EMPTY_SHARE of its bins empty, more than a pulse has zeros, and no
# leakage, so that none exceeds _MAX_FLOOR_TO_MEDIAN times their median.
# Tried: at twice the share, a period with 6 % of its bins empty is misjudged.
_MIN_EMPTY_SHARE, _MAX_FLOOR_TO_MEDIAN = 0.05, 6
# Inputs are zippered if this share of the bins have this share of their power in one input.
# Tried: no change from 1/16 to 16 times.
_ZIPPERED_SHARE = 0.9


class _Spectrum(NamedTuple):
    amplitude: np.ndarray  # of each bin, over all channels and experiments
    parts: np.ndarray  # (bins, channels · experiments) powers, which sum to amplitude²
    noise: np.ndarray  # the expected amplitude² of noise alone
    dof: int  # the complex degrees of freedom of `noise`
    channels: np.ndarray  # (bins, channels), the parts summed over the experiments


def find_lines(
    periods: list[np.ndarray], *, exact: bool = False, suspect: np.ndarray | None = None
) -> np.ndarray:
    """The excited bins of records cut into (periods, samples, channels), without DC and Nyquist.

    A line stands clear of the noise, and of the periodic floor that distortion and quantisation
    leave. That floor is told from a weak part of the design by its erratic amplitudes.
    `exact` says that a single period is known to be free of noise. `suspect` flags the bins from 1
    on where hum may bridge the step down to the floor.
    """
    amplitude, parts, noise, dof, _ = spectrum = _spectrum(periods)
    if not amplitude.any():
        return np.zeros(0, int)
    chance, terms = FALSE_ALARM / len(amplitude), 2 * len(periods)
    clear = amplitude > ROUNDING * amplitude.max()
    if dof:
        clear &= amplitude**2 > limit(terms, 2 * dof, len(amplitude)) * noise
        if clear.any():
            # Among the lines a bin of half their size is expected, and may be noise once in 1000.
            band = np.maximum.accumulate(clear) & np.maximum.accumulate(clear[::-1])[::-1]
            band &= 2 * amplitude > np.median(amplitude[clear])
            clear |= band & (amplitude**2 > limit(terms, 2 * dof, FALSE_ALARM / 1e-3) * noise)
    if suspect is not None and (clear & ~suspect).sum() >= _CROWD:
        plain: Any = (x[~suspect] if isinstance(x, np.ndarray) else x for x in spectrum)
        # The floor may be somewhat higher at the bins that are not looked at.
        floor = (top := _floor(_Spectrum(*plain), clear[~suspect])) and top * _MIN_STEP**0.5
    else:
        floor = _floor(spectrum, clear)
    if floor is None and not dof and not exact:
        # One period gives no estimate of the noise, and the sorted amplitudes showed no drop to a
        # floor. Take the median bin as noise, and accept that if the bins at its level are erratic.
        ratio = scipy.special.chdtri(terms, [chance, 0.5])
        top = np.median(amplitude) * np.sqrt(ratio[0] / ratio[1])
        if amplitude.max() > top and roughness(parts[amplitude <= top]) > _ERRATIC:
            floor = top
    return 1 + np.flatnonzero(clear & (amplitude > (floor or 0.0)))


def floor_of_one_period(records: list[np.ndarray]) -> float | None:
    """The mean power of the floor over that of all bins, with each record as one period.

    Records are (samples, channels). Only whole periods give sharp lines. Anything else leaks, and
    then the result is None.
    """
    spectrum = _spectrum([record[None] for record in records])
    amplitude = spectrum.amplitude
    if not amplitude.any():
        return None
    top = _floor(spectrum, amplitude > ROUNDING * amplitude.max(), filled=False)
    if top is None:
        return None
    floor = amplitude[amplitude <= top]
    if len(floor) < _MIN_EMPTY_SHARE * len(amplitude):
        return None
    flat = top < _MAX_FLOOR_TO_MEDIAN * np.median(floor)
    sharp = amplitude[amplitude > top].min() > _WIDE_STEP * top or flat
    return float((floor**2).mean() / (amplitude**2).mean()) if sharp else None


def _spectrum(periods: list[np.ndarray]) -> _Spectrum:
    inner = slice(1, (periods[0].shape[1] + 1) // 2)
    power = np.stack([len(x) * _power(x.mean(axis=0))[inner] for x in periods], axis=1)
    scatter, dof = np.zeros_like(power[:, 0]), 0
    for x in periods:
        # Pick periods from all over the record, so that drift and transients count as noise.
        some = x[np.linspace(0, len(x) - 1, min(len(x), _NOISE_PERIODS)).astype(int)]
        dof += len(some) - 1
        if not all(np.array_equal(one, some[0]) for one in some[1:]):
            scatter += _power(some - some.mean(axis=0)).sum(axis=0)[inner]
    total = power.sum(axis=(0, 1))
    weight = 1 / np.where(total > 0, total, np.inf)
    noise = scatter @ weight * len(periods) / max(dof, 1)
    if dof and len(noise) > NEARBY:
        smooth = scipy.ndimage.convolve1d(noise, np.ones(NEARBY - 1) / (NEARBY - 1), mode="mirror")
        # Half of a narrow peak of noise is kept, and not averaged away.
        noise, dof = np.maximum(noise / 2, smooth), dof * (NEARBY - 1)
    parts = (power * weight).reshape(len(power), -1)
    return _Spectrum(np.sqrt(parts.sum(axis=1)), parts, noise, dof, power.sum(axis=1) * weight)


def _power(samples: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.rfft(samples, axis=-2)
    return spectrum.real**2 + spectrum.imag**2


def _floor(spectrum: _Spectrum, clear: np.ndarray, *, filled: bool = True) -> float | None:
    """The top of the floor: the highest step in the sorted amplitudes with no design below it."""
    amplitude, parts, noise, dof, channels = spectrum
    order = np.argsort(-amplitude)
    ranked = amplitude[order]
    for i in np.flatnonzero((ranked[:-1] > _MIN_STEP * ranked[1:]) & clear[order[:-1]]):
        top, below = ranked[i + 1], order[i + 1 :]
        leaders = (amplitude <= top) & (amplitude >= _LEADER_SHARE * top)
        if not clear[below].any():
            return float(top)
        if leaders.sum() < _CROWD:
            # Too few bins lie just below this drop to tell whether they are erratic, so the size of
            # the drop decides. A smaller drop is enough if there is no estimate of the noise and
            # these are the last few bins below many lines.
            last = len(below) < _CROWD <= i and not dof
            found = ranked[i] > (_WIDE_STEP if last else _SURE_STEP) * top
        else:
            blur = _NOISE_ROUGHNESS * np.median(np.sqrt(noise[leaders]) / amplitude[leaders])
            # If the inputs are zippered, judge only the bins of the input that has the most, since
            # an input's amplitudes are smooth only over its own lines.
            own = channels[leaders] > _ZIPPERED_SHARE * channels[leaders].sum(axis=1, keepdims=True)
            if own.shape[1] > 1 and own.any(axis=1).mean() > _ZIPPERED_SHARE:
                leaders[leaders] = own[:, own.sum(axis=0).argmax()]
            found = roughness(parts[leaders]) > np.clip(blur, _ERRATIC, _SURELY_ERRATIC)
            # After a large drop, bins that are all of about one size are a floor too, although they
            # are smooth: a stray sample adds the same amplitude to every bin.
            found |= filled and leaders.sum() == len(below) and ranked[i] > _WIDE_STEP * top
        if found:
            return float(top)
    return None


def roughness(parts: np.ndarray) -> float:
    """The typical second difference of the strongest channel's log amplitude."""
    if len(parts) < _CROWD:
        return 0.0
    power = np.maximum(parts[:, parts.sum(axis=0).argmax()], np.finfo(float).tiny)
    return float(np.median(np.abs(np.diff(np.log(power) / 2, 2))))
