"""The exact period, from how the phases of a signal advance over its steady stretches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from msjax.records.estimate.line_covariance import nearest
from msjax.records.evidence import ENOUGH, NEARBY, limit

# Two periods count as equal if they shift a typical line by at most _HARMLESS_DRIFT rad over the
# record. Tried: at 16 times, good periods are dropped from a record whose clock is 2 ppm off.
_HARMLESS_DRIFT = 3e-4
# Two windows of a record start so close that a typical line shifts by _SAFE_TURN rad, and their
# distance grows by _WIDENING in each of at most _MAX_STEPS, so that no phase is in doubt by 2π. The
# first fit uses the bins with _STRONG_POWER_SHARE of the highest power.
# Tried: no change from 1/16 to 16 times each.
_SAFE_TURN, _WIDENING, _MAX_STEPS, _STRONG_POWER_SHARE = 0.2, 8, 16, 0.05


class Period(NamedTuple):
    """A period in samples, its standard error, and the error that would do no harm."""

    samples: float
    std: float
    harmless: float

    def allows(self, samples: float | np.ndarray) -> np.ndarray:
        """Whether each period in `samples` agrees with the measured one, or differs harmlessly."""
        return np.abs(samples - self.samples) <= max(limit(1) ** 0.5 * self.std, self.harmless)


def measure_period(
    x: np.ndarray, guess: float, misfit: float, aliases: np.ndarray | None
) -> Period:
    """The period of a steady stretch, from a guess that is right to a fraction of a sample.

    Args:
        misfit: the share of the power that does not repeat after the guess.
        aliases: the lines in cycles a sample, if some are above the Nyquist frequency.
    """
    length = min(max(int(guess), ENOUGH // 2), len(x) // 2, len(x) - round(guess))
    if length < 16:
        return Period(guess, np.inf, 0.0)
    length = scipy.fft.prev_fast_len(length, real=True)
    omega = 2 * np.pi * np.fft.rfftfreq(length)
    if aliases is not None:
        folded = aliases - np.round(aliases)
        order = np.argsort(np.abs(folded))
        line = order[nearest(np.abs(folded[order]), omega / (2 * np.pi))]
        omega = omega + 2 * np.pi * np.round(aliases[line]) * np.sign(folded[line])
    first, most = _tapered_spectrum(x[:length], 0.0), max(1, int((len(x) - length) / guess))
    # A typical line's phase shifts by at most √(2·misfit) rad in a period. Start with the two
    # windows as many periods apart as keeps the shift within _SAFE_TURN.
    apart = int(np.clip(_SAFE_TURN / np.sqrt(2 * misfit + 1e-30), 1, most))
    for _ in range(_MAX_STEPS):
        lag = min(round(apart * guess), len(x) - length)
        fraction = apart * guess - lag
        later = _tapered_spectrum(x[lag : lag + length], fraction) * np.exp(1j * omega * fraction)
        shift, std, typical = _shift(first, later, omega)
        if abs(shift) > guess / 4:  # No period is there.
            return Period(guess, np.inf, 0.0)
        guess += shift / apart
        harmless = _HARMLESS_DRIFT * guess / (typical * len(x))
        # Even at the largest distance, repeat until the correction is negligible. A correction
        # comes out too small if the window does not resolve the lines.
        if apart == most and abs(shift) <= max(limit(1) ** 0.5 * std, 1e-11 * guess):
            break
        apart = min(_WIDENING * apart, most)
    return Period(guess, std / apart, harmless)


def pooled(periods: Sequence[Period]) -> Period:
    """The mean of several measurements of a period, weighted by their inverse variances."""
    samples, std, harmless = np.array(periods).T
    if not np.isfinite(std).any():
        return periods[0]
    weight = 1 / (std + 1e-3 * harmless + 1e-300 * samples + 1e-100) ** 2
    mean = float(weight @ samples / weight.sum())
    return Period(mean, float(weight.sum() ** -0.5), float(harmless[np.isfinite(std)].min()))


def _tapered_spectrum(x: np.ndarray, delay: float) -> np.ndarray:
    """The DFT of x less its mean, under a Hann window that is delayed by `delay` samples."""
    window = np.sin(np.pi * np.clip((np.arange(len(x)) - delay - 1) / (len(x) - 3), 0, 1)) ** 2
    return scipy.fft.rfft(window * (x - window @ x / window.sum()))


def _shift(first: np.ndarray, later: np.ndarray, omega: np.ndarray) -> tuple[float, float, float]:
    """The delay of one spectrum behind another, its standard error, and their RMS frequency.

    The error comes from what the delay leaves unexplained. So a transient or a drifting plant,
    which turn the phases unevenly, are not taken for a clock.
    """
    power = np.abs(first * later)
    if not (power * omega).any():
        return 0.0, np.inf, 1.0
    weight, shift = power * (power > _STRONG_POWER_SHARE * power.max()), 0.0
    for _ in range(3):
        information = weight @ omega**2
        if not information:
            return 0.0, np.inf, 1.0
        step = -(weight * omega) @ np.angle(later * first.conj()) / information
        shift, later, used = shift + step, later * np.exp(1j * omega * step), weight
        left = np.abs(later - first) ** 2
        nearby = scipy.ndimage.convolve1d(left, np.ones(NEARBY - 1) / (NEARBY - 1))
        noise = np.maximum(left, nearby) + 1e-28 * power.max()
        weight = power / noise * (power > 4 * noise)
    # The variance of the delay, with noise/power as the variance of each phase. The true value is
    # half that, but the Hann window halves the number of independent bins, which cancels it.
    variance = (used * omega) ** 2 @ (noise / np.where(used > 0, power, 1)) / information**2
    return float(shift), float(variance**0.5), float((information / used.sum()) ** 0.5)
