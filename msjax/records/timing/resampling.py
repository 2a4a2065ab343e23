"""Whole periods from a record whose period is no whole number of samples.

The periodic part is the least-squares estimate under leakage of the paper's Theorem 1. Harmonics
make its normal matrix Z a Toeplitz matrix near the identity, so conjugate gradients (Hestenes and
Stiefel, 1952) solve it with a few FFTs however many lines there are. The rest of the record (noise,
hum and transients) is interpolated onto the same instants in every period, for the later stages to
judge.
"""

import math

import numpy as np
import scipy.fft

from msjax.records.lines.named_lines import fold_harmonics
from msjax.records.timing.repetition import REACH

# Convention: periods are processed in groups of about 512 KiB, which stay in the processor's cache.
_CHUNK_VALUES = 2**16
# Conjugate gradients stop at ‖residual‖ ≤ _RESIDUAL_TOLERANCE · ‖first residual‖, or after
# _MAX_ITERATIONS. Tried: no change from 1/16 to 16 times.
_MAX_ITERATIONS, _RESIDUAL_TOLERANCE = 200, 1e-12


def cut(record: np.ndarray, period: int) -> np.ndarray:
    """The whole periods of a record, as a view of shape (periods, samples, channels)."""
    return record[: len(record) // period * period].reshape(-1, period, record.shape[1])


def resample(
    record: np.ndarray, start: float, n_periods: int, period: float, n: int,
    harmonics: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """(n_periods, n, channels): `n` samples of each period of a record, from `start` on.

    Args:
        start, period: in samples of the record.
        harmonics: those to estimate; by default all below the Nyquist frequency.
    """
    if period == n and start == int(start):
        return cut(record[int(start) : int(start) + n_periods * n], n)
    first = max(math.floor(start), 0)
    x = record[first : math.ceil(start + n_periods * period)].T
    offset = x.mean(axis=1, keepdims=True)
    x, origin = x - offset, start - first
    harmonics = np.arange((n + 1) // 2) if harmonics is None else np.union1d(harmonics, 0)
    values = _least_squares(x, origin, period, harmonics)
    periods = _interpolated(x, origin, n_periods, period, n)
    bins, mirrored = fold_harmonics(harmonics, n)
    # At the bins of the harmonics, replace the mean period of the interpolated residual by the
    # least-squares estimate.
    spectrum = np.zeros((len(x), n // 2 + 1), complex)
    spectrum[:, bins] = np.where(mirrored, values.conj(), values)
    spectrum[:, bins] -= scipy.fft.rfft(periods.mean(axis=1), norm="forward")[:, bins]
    periods += (scipy.fft.irfft(spectrum, n, norm="forward") + offset)[:, None]
    return np.ascontiguousarray(periods.transpose(1, 2, 0))


def _least_squares(
    x: np.ndarray, origin: float, period: float, harmonics: np.ndarray
) -> np.ndarray:
    """The Fourier coefficients of x, (channels, samples). The residual overwrites x."""
    top, n = int(harmonics[-1]), x.shape[1]
    k, block = np.arange(top + 1), min(n, max(top, math.ceil(period), 256))
    step = block * max(1, _CHUNK_VALUES // (block * len(x)))
    forth, back = _Chirp(block, top + 1, 1 / period), _Chirp(top + 1, block, 1 / period)

    def turns(first: int) -> np.ndarray:
        times = np.arange(first, min(first + step, n), block) - origin
        return np.exp(-2j * np.pi * np.outer(times % period / period, k))

    sums = np.zeros((len(x), top + 1), complex)
    for first in range(0, n, step):
        part = x[:, first : first + step]
        part = np.pad(part, ((0, 0), (0, -part.shape[1] % block))).reshape(len(x), -1, block)
        sums += (forth(part) * turns(first)).sum(axis=1)
    values = _solve(sums * np.isin(k, harmonics) / n, harmonics, n, origin, period)
    one_sided = (values * np.where(k > 0, 2, 1)).conj()[:, None]
    for first in range(0, n, step):
        fitted = back(one_sided * turns(first)).real.reshape(len(x), -1)
        x[:, first : first + step] -= fitted[:, : n - first]
    return values[:, harmonics]


def _solve(
    sums: np.ndarray, harmonics: np.ndarray, n: int, origin: float, period: float
) -> np.ndarray:
    """Z⁻¹ · sums over the harmonics of both signs, by conjugate gradients."""
    top = sums.shape[1] - 1
    cycles = np.arange(-2 * top, 2 * top + 1) / period
    near = cycles - np.round(cycles)
    # The elements of the Toeplitz normal matrix, by Dirichlet's kernel: the mean over the samples
    # of a complex sinusoid at each difference between two harmonics.
    kernel = np.sinc(n * near) / np.sinc(near)
    kernel = kernel * np.exp(-2j * np.pi * (near * (n - 1) / 2 - cycles * origin))
    size = scipy.fft.next_fast_len(4 * top + 1)
    kernel, used = scipy.fft.fft(kernel, size), np.isin(abs(np.arange(-top, top + 1)), harmonics)

    def squares(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a.conj() * b).real.sum(axis=1, keepdims=True) + np.finfo(float).tiny

    residual = np.concatenate([sums[:, :0:-1].conj(), sums], axis=1)
    solution, direction, left = 0 * residual, residual, squares(residual, residual)
    enough = _RESIDUAL_TOLERANCE**2 * left + 2 * np.finfo(float).tiny
    for _ in range(_MAX_ITERATIONS):
        product = scipy.fft.ifft(scipy.fft.fft(direction, size) * kernel)
        product = product[:, 2 * top : 4 * top + 1] * used
        length = left / squares(direction, product)
        solution, residual = solution + length * direction, residual - length * product
        before, left = left, squares(residual, residual)
        if (left <= enough).all():
            break
        direction = residual + left / before * direction
    return solution[:, top:]


def _interpolated(
    x: np.ndarray, origin: float, n_periods: int, period: float, n: int
) -> np.ndarray:
    """`n` samples of each period of x, (channels, n_periods, n), by band-limited interpolation."""
    block = math.ceil(period) + 2 * REACH
    size = scipy.fft.next_fast_len(block + REACH, real=True)
    starts = origin + period * np.arange(n_periods)
    firsts = np.floor(starts).astype(int)
    before = REACH - min(firsts[0], 0)
    x = np.pad(x, ((0, 0), (before, max(0, firsts[-1] + block - x.shape[1]))))
    blocks = np.lib.stride_tricks.sliding_window_view(x, block, axis=1)
    k = np.arange(size // 2 + 1)
    weight, chirp = np.where(2 * k % size > 0, 2, 1) / size, _Chirp(len(k), n, period / (n * size))
    result, step = np.empty((len(x), n_periods, n)), max(1, _CHUNK_VALUES // (block * len(x)))
    for lot in (slice(p, p + step) for p in range(0, n_periods, step)):
        spectra = scipy.fft.rfft(blocks[:, firsts[lot] + before - REACH], size)
        spectra *= weight * np.exp(2j * np.pi / size * np.outer(starts[lot] % 1 + REACH, k))
        result[:, lot] = chirp(spectra.conj()).real
    return result


class _Chirp:
    """Σₙ xₙ exp(−2πi · step · n · k) for k < `n_out`, by the convolution of Bluestein (1970)."""

    def __init__(self, n_in: int, n_out: int, step: float) -> None:
        chirp = np.exp(-1j * np.pi * (step * np.arange(max(n_in, n_out)) ** 2 % 2))
        self.before, self.after = chirp[:n_in], chirp[:n_out]
        self.size = scipy.fft.next_fast_len(n_in + n_out - 1)
        self.kernel = scipy.fft.fft(np.r_[self.before[:0:-1], self.after].conj(), self.size)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        sums = scipy.fft.ifft(scipy.fft.fft(x * self.before, self.size) * self.kernel)
        return sums[..., len(self.before) - 1 :][..., : len(self.after)] * self.after
