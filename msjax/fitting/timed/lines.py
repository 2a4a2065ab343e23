"""Signals as complex values at the lines of a DFT, whose inner product is that of their samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft

from msjax._arrays import dot, is_traced, namespace
from msjax._batched import one_by_one
from msjax._linalg import cholesky, invert_lower, preconditioned


def spectrum(samples: Any) -> Any:
    """The DFT along the last axis, scaled so that white noise keeps its variance in each part."""
    return (jnp.fft if is_traced(samples) else scipy.fft).rfft(samples) * (
        2 / samples.shape[-1]
    ) ** 0.5


def in_time(values: Any, n: int, first: int = 0) -> Any:
    """The n samples with this `spectrum` from the line `first` on, and none elsewhere."""
    xp, rest = namespace(values), n // 2 + 1 - first - values.shape[-1]
    whole = xp.pad(values, (*[(0, 0)] * (values.ndim - 1), (first, rest)))
    return (jnp.fft if xp is jnp else scipy.fft).irfft(whole, n) * (n / 2) ** 0.5


def inner(a: Any, b: Any) -> Any:
    """(..., k, m): the real inner products of signals (..., k, lines) and (..., m, lines)."""
    xp = namespace(a, b)
    return dot(_reals(a, xp), _reals(b, xp).swapaxes(-1, -2))


def combined(factors: Any, signals: Any) -> Any:
    """(..., k, lines): the sums of signals (..., m, lines) with real factors (..., k, m)."""
    xp = namespace(factors, signals)
    return _complexes(dot(factors, _reals(signals, xp)), xp)


def orthonormal(signals: Any) -> tuple[Any, Any]:
    """Q and L with L·Q = the signals (groups, k, lines), as `preconditioned` gives them."""
    xp = namespace(signals)
    rows, factor = preconditioned(_reals(signals, xp))
    present = (signals != 0).any(axis=2, keepdims=True)
    return _complexes(rows[..., : 2 * signals.shape[-1]], xp), factor * present


def inverse_root(grams: Any) -> Any:
    """The inverses of the Cholesky factors of a stack, as constants."""
    return one_by_one(lambda x: invert_lower(cholesky(x)[None])[0], grams)


def squared(signals: Any) -> Any:
    return signals.real**2 + signals.imag**2


def side_by_side(signals: Any) -> Any:
    """The real parts and then the imaginary ones, as `Weights` has them."""
    return namespace(signals).concatenate([signals.real, signals.imag], axis=-1)


def from_sides(signals: Any) -> Any:
    """The inverse of `side_by_side`."""
    half = signals.shape[-1] // 2
    return signals[..., :half] + 1j * signals[..., half:]


def _reals(signals: Any, xp: Any) -> Any:
    # NumPy can look at complex numbers as pairs of real ones, without a copy.
    return np.ascontiguousarray(signals, complex).view(float) if xp is np else side_by_side(signals)


def _complexes(values: Any, xp: Any) -> Any:
    return np.ascontiguousarray(values, float).view(complex) if xp is np else from_sides(values)
