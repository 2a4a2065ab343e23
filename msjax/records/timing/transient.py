"""Detecting a transient at the start of periodic records."""

import numpy as np
import scipy.fft
import scipy.special

from msjax.frf.neighbours import FAR
from msjax.records.evidence import FALSE_ALARM, NEARBY, ROUNDING

# Real noise is not quite stationary, so a transient also needs _MIN_POWER_TO_NOISE times its power
# over all bins, or _MIN_BIN_TO_NOISE in one. Below _NEGLIGIBLE of the signal it is a simulation's
# rounding. The steady state is the last _LATE_PERIODS. Tried: no change from half to 16 times each.
_MIN_POWER_TO_NOISE, _MIN_BIN_TO_NOISE, _NEGLIGIBLE, _LATE_PERIODS = 5.0, 15.0, 1e-10, 4


def count_transient_periods(signals: list[list[np.ndarray]]) -> int:
    """How many leading periods have a transient, in any of several signals, the outputs first.

    Each signal is a list of (periods, samples, channels) records. The last period has nothing to
    be compared with, so it is never counted.
    """

    def first_settled(against_next: bool) -> int:
        for first in range(last):
            rests = ([x[first:] for x in records if len(x) > first + 1] for records in signals)
            if not any(_starts_unsettled(rest, against_next) for rest in rests):
                return first
        return last

    last = max(map(len, signals[0])) - 1
    seen = first_settled(False)
    if seen > 1:
        # Hum and a warming plant also make the first periods differ from the last. So count again,
        # comparing each period with the next, and limit the count by that. Only a transient makes
        # successive periods differ more at the start than at the end.
        dying = first_settled(True)
        seen = min(seen, max(dying + 1, 2 * dying - 1)) if dying else 0
    # Look for a slowly decaying mode twice: from the first period, where it is largest, and from
    # near the end of the transient found so far, where faster modes have died out.
    starts = {0, max(0, seen - 2)}
    return min(last, max(seen, *(k + _ringing(x[k:]) for x in signals[0] for k in starts)))


def _ringing(periods: np.ndarray) -> int:
    """The number of leading periods in which a slowly dying mode biases the lines near it.

    Comparing periods misses its tail, and all of it if the last period has not settled either.
    What changes from each period to the next is then a tone, whose phasor in successive frames is
    a shrinking geometric series, which can be extrapolated.
    """
    n_periods, period, n = periods.shape
    length = period // 2
    if n_periods < 2 or length < 2 * NEARBY:
        return 0
    samples, window, hop = periods.reshape(-1, n), np.hanning(length), length // 4
    changes = [samples[period : period + length] - samples[:length]]
    changes.append(samples[-length:] - samples[-period - length : -period])
    power = _periodogram(np.stack(changes).swapaxes(1, 2) * window)
    power = power[:, :, : power.shape[2] // NEARBY * NEARBY].reshape(2, n, -1, NEARBY)
    floor = length * (_NEGLIGIBLE * np.abs(samples[: length : 1 + length // 64]).max(axis=0)) ** 2
    # Sorting is far faster than `median`.
    middle = np.sort(power)[..., NEARBY // 2 - 1 : NEARBY // 2 + 1]
    around = (middle[..., :1] + middle[..., 1:]) / 2 + floor[None, :, None, None]
    tones = np.where(power[0] > FAR**2 * around[0], power[0], 0).reshape(n, -1)
    # With fewer than 4 periods, ignore peaks in the lowest 3 bins. In so short a record, an offset
    # that wanders often looks like a decaying mode.
    tones[:, : 3 * (n_periods < 4)] = 0
    longest = 0
    for channel in np.flatnonzero(tones.any(axis=1)):
        k, some = tones[channel].argmax(), samples[: _LATE_PERIODS * period, channel]
        frames = np.lib.stride_tricks.sliding_window_view(some[period:] - some[:-period], length)
        series = frames[::hop] @ (window * np.exp(-2j * np.pi * k * np.arange(length) / length))
        ratio = np.vdot(series[:-1], series[1:]) / np.vdot(series[:-1], series[:-1])
        # Skip a tone whose fitted amplitude falls by less than 5 % over the frames, as hum does.
        # The next test rejects noise that drives a resonance, whose phase follows no single decay.
        if not 0 < abs(ratio) ** (len(series) - 1) < 0.95:
            continue
        decay = ratio ** np.arange(len(series))
        explained = abs(np.vdot(decay, series)) ** 2 / np.vdot(decay, decay).real
        if explained > 0.9 * np.vdot(series, series).real:
            rate = -np.log(abs(ratio)) * period / hop
            # `bias` is the squared bias that the mode causes at the nearest line, over that line's
            # variance. It falls by exp(−2·rate) with each dropped period: drop enough to reach 1/4.
            bias = 6 * tones[channel, k] / around[1, channel, k // NEARBY, 0]
            bias /= n_periods * (rate * np.expm1(-rate)) ** 2
            longest = max(longest, int(np.ceil(np.log(4 * bias) / (2 * rate))))
    return longest


def _starts_unsettled(records: list[np.ndarray], against_next: bool) -> bool:
    """Compare the spectrum of the first period's start with that of later stretches of noise.

    Both have the same window, so the test is valid for noise of any colour. Windows of several
    lengths suit slow and fast transients. The start is what sets the first period apart from the
    last ones, or from the next.
    """
    period = records[0].shape[1]
    starts, noises = [], []
    for x in records:
        late = x[-min(_LATE_PERIODS, max(2, len(x) // 2), len(x) - 1) :]
        n, steady = len(late), late.mean(axis=0)
        start = (x[0] - x[1]).T / 2**0.5 if against_next else (x[0] - steady).T / np.sqrt(1 + 1 / n)
        starts.append(start)
        if n == 1:
            noises.append(start[:, None, period // 2 :])
        else:
            # Estimate the noise from differences between the last periods, taken in pairs that
            # share no period, so that the differences are independent.
            pairs = late[n % 2 :: 2] - late[n % 2 + 1 :: 2]
            noises.append(pairs.transpose(2, 0, 1) / np.sqrt(2))
    size = np.max([x[-1, :: max(1, period // 64) | 1].std(axis=0) for x in records], axis=0)
    floor = (_NEGLIGIBLE * size[:, None]) ** 2 + np.finfo(float).tiny
    lengths = [period // k for k in (2, 8, 32, 128, 512) if period // k >= 4] or [1]
    n, wanted = len(records), max(2, -(-4 * NEARBY // len(records)))
    for length in lengths:
        parts = [x[:, None, :length] for x in starts], [_windows(x, length, wanted) for x in noises]
        each = _periodogram(np.concatenate(parts[0] + parts[1], axis=1))
        power, noise = (x.mean(axis=1) for x in np.split(each, [n], axis=1))
        chance = FALSE_ALARM / (len(lengths) * power.size)
        if _exceeds(power, n, noise + length * floor, each.shape[1] - n, chance):
            return True
    return False


def _exceeds(power: np.ndarray, n: int, noise: np.ndarray, n_noise: int, chance: float) -> bool:
    """Whether a mean of n periodograms exceeds that of the noise, in one bin or over all."""
    peak = noise.max(axis=1, keepdims=True)
    power, noise = power / peak, noise / peak
    # An F test at each bin. A periodogram counts as one degree of freedom and not two, since the
    # leakage of strongly coloured noise into a bin has a fixed phase.
    bound = scipy.special.fdtri(n, n_noise, 1 - chance) * noise
    if n_noise >= 4:
        # With few windows of noise the F limit is very high. Cap it at twice the χ² limit for the
        # noise's highest bin, which is 1 here, since the true noise is nowhere much above that.
        bound = np.minimum(bound, 2 * scipy.special.chdtri(n, chance) / n)
    if (power > np.maximum(bound, _MIN_BIN_TO_NOISE * noise)).any():
        return True
    # The effective number of bins, by the approximation of Satterthwaite (1946).
    bins = noise.sum(axis=1) ** 2 / (noise**2).sum(axis=1)
    bound = scipy.special.fdtri(n * bins, n_noise * bins, 1 - chance)
    bound = np.maximum(bound, _MIN_POWER_TO_NOISE)
    return bool((power.sum(axis=1) > bound * noise.sum(axis=1)).any())


def _windows(noise: np.ndarray, length: int, wanted: int) -> np.ndarray:
    """Separate stretches of (channels, runs, samples), spread out so that they see slow wander."""
    each = noise.shape[2] // length
    chosen = np.arange(0, each * noise.shape[1], max(1, each * noise.shape[1] // wanted))
    pieces = noise[:, :, : each * length].reshape(*noise.shape[:2], each, length)
    return pieces[:, chosen // each, chosen % each]


def _periodogram(samples: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.rfft(samples)
    return spectrum.real**2 + spectrum.imag**2


def leaks(spectra: np.ndarray, empty: np.ndarray) -> bool:
    """Whether the `empty` bins of (bins, channels, experiments) spectra contain a transient.

    A transient has a smooth spectrum, whereas noise has unrelated phases in neighbouring bins.
    """
    values = spectra[empty]
    size = np.abs(spectra[1:]).max(axis=0, keepdims=True)
    values = np.where(np.abs(values) > ROUNDING * size, values, 0)
    turn = values[1:] * values[:-1].conj()
    agreement = (turn.real / np.maximum(np.abs(turn), np.finfo(float).tiny)).sum(axis=2)
    total = np.cumsum(agreement, axis=0)
    width = 8
    while width < 2 * len(total):
        span = min(width, len(total))
        sums = total[span - 1 :] - np.pad(total[:-span], ((1, 0), (0, 0)))
        # `sums` adds the cosines of n phase differences between neighbouring bins. For a transient
        # the sum must exceed 5σ, where σ² = n/2 for noise, and the mean must exceed 0.3.
        n = span * spectra.shape[2]
        if sums.max() > max(5 * np.sqrt(n / 2), 0.3 * n):
            return True
        width *= 2
    return False
