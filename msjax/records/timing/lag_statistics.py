"""The lags after which signals may repeat, from their autocorrelation."""

import functools
import math

import numpy as np
import scipy.fft

from msjax.records.evidence import NEARBY, ROUNDING, limit
from msjax.records.timing.repetition import REACH, sinc_taps

# Derived: the first harmonic lies below the Nyquist frequency only if a period exceeds 2 samples.
_MIN_PERIOD = 3
# The candidates include the _PEAKS_TRIED highest peaks of the autocorrelation, and as many that are
# highest for their octave of lags. One within _NEARLY_WHOLE of a whole number is tried as that.
# Tried: no change from 1/16 to 16 times either value.
_PEAKS_TRIED, _NEARLY_WHOLE = 4, 0.05
# The offsets in samples at which a peak is interpolated. Tried: no change from half to twice.
_FRACTIONS = np.linspace(-1, 1, 33)


class Lags:
    """The autocorrelation of several signals together."""

    def __init__(self, signals: list[np.ndarray]) -> None:
        lengths = list(map(len, signals))
        self.n_samples, self._shortest, n = sum(lengths), min(lengths), max(lengths)
        size = scipy.fft.next_fast_len(2 * n, real=True)
        power, self._ends = np.zeros(size // 2 + 1), np.zeros(n)
        for signal in signals:
            x = signal - signal.mean()
            spectrum, energy = scipy.fft.rfft(x, size), np.cumsum(x**2)
            power += spectrum.real**2 + spectrum.imag**2
            self._ends[: len(x)] += energy[::-1] + energy[-1]
            self._ends[1 : len(x)] -= energy[:-1]
        self._products = scipy.fft.irfft(power, size)[:n]
        self._pairs = np.sum([np.maximum(length - np.arange(n), 0) for length in lengths], axis=0)

    def correlation(self, lag: float) -> float:
        """The sum of products at a lag."""
        if lag == int(lag):
            return float(self._products[int(lag)])
        return float(self._interpolated(np.array([int(lag)]), np.array([lag % 1]))[0, 0])

    def candidates(self) -> list[float]:
        """The lags worth a closer look, the likeliest first.

        A signal that repeats throughout does so at every multiple of its period. One that repeats
        in a part leaves a peak, which is high or at least stands out.
        """
        n = len(self._products)
        if not self._products[0] > 0:
            return []
        # Each lag is judged with its first few multiples, after which a near repeat has drifted.
        sums = (each := np.array([self._ends - 2 * self._products, self._pairs])).copy()
        for k in range(2, NEARBY + 1):
            sums[:, : -(-n // k)] += each[:, ::k]
        misfit = np.maximum(sums[0], 0) / (sums[1] + 1e-300)
        misfit *= self.n_samples / (2 * self._products[0])
        twice, once = min(n // 2, self._shortest), min(n - max(n // 32, 32), self._shortest)
        folded = [_best(misfit, _MIN_PERIOD, twice, n), _best(misfit, twice + 1, once, n)]
        r = self._products[: max(once, twice) + 2]
        peaks = 1 + np.flatnonzero((r[1:-1] > r[:-2]) & (r[1:-1] >= r[2:]) & (r[1:-1] > 0))
        # Keep a peak only if the autocorrelation has fallen below half its height at a shorter lag.
        # A smooth signal resembles itself a few samples later without being periodic.
        peaks = peaks[(peaks >= _MIN_PERIOD) & (np.minimum.accumulate(r)[peaks] < r[peaks] / 2)]
        octaves = 2 ** np.arange(len(r).bit_length())
        octaves = octaves[octaves < len(r)]
        usual = np.add.reduceat(np.abs(r), octaves) / np.diff(octaves, append=len(r))
        found = [lag for lag in folded if lag]
        for score in (r[peaks], r[peaks] / usual[np.log2(peaks).astype(int)]):
            top = np.argsort(-score)[: 4 * _PEAKS_TRIED]
            # Rank the peaks by their interpolated heights, as a true one may lie between lags.
            gain = self._interpolated(peaks[top], _FRACTIONS[8:25:4]).max(axis=1) / r[peaks[top]]
            found += list(peaks[top[np.argsort(-score[top] * gain)[:_PEAKS_TRIED]]])
        return list(dict.fromkeys(self._polished(np.array(list(dict.fromkeys(found)), int))))

    def best_near(self, lag: float, reach: float) -> float:
        """The lag with the highest correlation within reach of another."""
        lags = np.arange(max(round(lag - reach), 1), math.ceil(lag + reach))
        heights = self._interpolated(lags, _FRACTIONS[8:25:4]).max(axis=1)
        return self._polished(lags[[heights.argmax()]])[0]

    def _polished(self, lags: np.ndarray) -> list[float]:
        """The fractional lag, within a sample of each given one, at which most power repeats."""
        around = np.minimum(lags[:, None] + np.array([-1, 1]), len(self._ends) - 1)
        ends = self._ends[lags, None] + np.diff(self._ends[around]) / 2 * _FRACTIONS
        share = self._interpolated(lags, _FRACTIONS) / np.maximum(ends, 1e-9 * self._ends[0])
        k = 1 + share[:, 1:-1].argmax(axis=1)
        below, here, above = (share[np.arange(len(k)), k + i] for i in (-1, 0, 1))
        vertex = (above - below) / np.maximum(2 * (2 * here - below - above), 1e-30)
        exact = lags + _FRACTIONS[k] + np.clip(vertex, -1, 1) * (_FRACTIONS[1] - _FRACTIONS[0])
        # Interpolation is not exact, so a whole lag that repeats to rounding is kept.
        whole = 2 * self._products[lags] >= (1 - 1e-9) * self._ends[lags]
        exact = np.where(whole, lags, np.maximum(exact, _MIN_PERIOD))
        return list(map(nearly_whole, exact.tolist()))

    def _interpolated(self, lags: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The autocorrelation at each lag plus each fractional offset, as (lags, offsets)."""
        whole = np.floor(offsets).astype(int)
        index = abs(lags[:, None, None] + whole[:, None] + np.arange(1 - REACH, REACH + 1))
        values = self._products[np.minimum(index, len(self._products) - 1)]
        return np.einsum("lok,ok->lo", values, _taps(tuple(offsets - whole)))


def nearly_whole(lag: float) -> float:
    """The lag, or a whole number of samples if it is close to one, which is far quicker to try."""
    return round(lag) if abs(lag - round(lag)) < _NEARLY_WHOLE else lag


def _best(misfit: np.ndarray, first: int, last: int, n_samples: int) -> int:
    """The shortest lag in a range that is as good as the best, given their scatter; or 0."""
    lags = np.arange(first, last + 1)
    if not len(lags):
        return 0
    scatter = (limit(1) / (n_samples - lags)) ** 0.5
    bound = (misfit[lags] * (1 + scatter)).min() + 100 * ROUNDING**2
    lag = int(lags[np.argmax(misfit[lags] <= bound)])
    while lag < last and misfit[lag + 1] < misfit[lag]:
        lag += 1
    return lag


@functools.lru_cache(maxsize=4)
def _taps(fractions: tuple[float, ...]) -> np.ndarray:
    return sinc_taps(np.array(fractions))
