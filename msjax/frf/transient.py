"""Detecting a transient at the start of periodic records."""

import numpy as np
import scipy.fft
import scipy.special

# The chance of dropping a period that is in steady state.
_FALSE_ALARM = 1e-3
# Real noise is not quite stationary, so a transient must also be this many times its power.
_MIN_RATIO = 6.0
# A transient this far below the signal is the rounding of a simulation.
_NEGLIGIBLE = 1e-10
# The last periods serve as the steady state, and so many windows of them give the noise.
_LATE_PERIODS, _WINDOWS = 4, 24


def count_transient_periods(signals: list[list[np.ndarray]]) -> int:
    """How many leading periods differ from the last ones, in any of several signals.

    Each signal is a list of (periods, samples, channels) records. The last period has nothing to
    be compared with, so it is never counted.
    """
    n_periods = max(map(len, signals[0]))
    for first in range(n_periods - 1):
        rest = [[x[first:] for x in records if len(x) > first + 1] for records in signals]
        if not any(_starts_unsettled(records) for records in rest):
            return first
    return n_periods - 1


def _starts_unsettled(records: list[np.ndarray]) -> bool:
    """Compare the spectrum of the first period's start with that of later stretches of noise.

    Both have the same window, so the test holds for noise of any colour. Windows of several
    lengths suit slow and fast transients.
    """
    period = records[0].shape[1]
    starts, noises = [], []
    for x in records:
        late = x[-min(_LATE_PERIODS, max(2, len(x) // 2), len(x) - 1) :]
        n, steady = len(late), late.mean(axis=0)
        start = (x[0] - steady).T / np.sqrt(1 + 1 / n)
        starts.append(start)
        if n == 1:
            noises.append(start[:, None, period // 2 :])
        else:
            # Differences of separate pairs, which are independent.
            pairs = late[n % 2 :: 2] - late[n % 2 + 1 :: 2]
            noises.append(pairs.transpose(2, 0, 1) / np.sqrt(2))
    size = np.max([x[-1, :: max(1, period // 64) | 1].std(axis=0) for x in records], axis=0)
    floor = (_NEGLIGIBLE * size[:, None]) ** 2 + np.finfo(float).tiny
    lengths = [period // k for k in (2, 8, 32, 128, 512) if period // k >= 4] or [1]
    wanted = max(2, -(-4 * _WINDOWS // len(records)))
    for length in lengths:
        windows = [
            x[:, :, : x.shape[2] // length * length].reshape(len(x), -1, length)[:, -wanted:]
            for x in noises
        ]
        n_windows = sum(x.shape[1] for x in windows)
        noise = sum(_periodogram(x).sum(axis=1) for x in windows) / n_windows
        power = sum(_periodogram(x[:, :length]) for x in starts) / len(starts)
        ratio = power / (noise + length * floor)
        # Real degrees of freedom throughout, as strongly coloured noise leaks in one phase.
        chance = _FALSE_ALARM / (len(lengths) * ratio.size)
        limit = scipy.special.fdtri(len(starts), n_windows, 1 - chance)
        if ratio.max() > max(limit, _MIN_RATIO):
            return True
    return False


def _periodogram(samples: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.rfft(samples)
    return spectrum.real**2 + spectrum.imag**2


def leaks(spectra: np.ndarray, empty: np.ndarray) -> bool:
    """Whether the `empty` bins of (bins, channels, experiments) spectra hold a transient.

    A transient has a smooth spectrum, whereas noise has unrelated phases in neighbouring bins.
    """
    values = spectra[empty]
    size = np.abs(spectra[1:]).max(axis=0, keepdims=True)
    values = np.where(np.abs(values) > 1e3 * _NEGLIGIBLE * size, values, 0)
    turn = values[1:] * values[:-1].conj()
    agreement = (turn.real / np.maximum(np.abs(turn), np.finfo(float).tiny)).sum(axis=2)
    total = np.cumsum(agreement, axis=0)
    width = 8
    while width < 2 * len(total):
        span = min(width, len(total))
        sums = total[span - 1 :] - np.pad(total[:-span], ((1, 0), (0, 0)))
        # Five standard deviations of a sum of cosines, and a mean that is no mere trace.
        n = span * spectra.shape[2]
        if sums.max() > max(5 * np.sqrt(n / 2), 0.3 * n):
            return True
        width *= 2
    return False
