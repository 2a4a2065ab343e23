"""Samples of noise, white or coloured."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array

from msjax._arrays import is_traced, prng_key, to_device
from msjax._linalg import cholesky, diagonal, noise_covariance, small_product
from msjax._types import KeyLike
from msjax.frf.noise.spectrum import Noise, NoiseSpectrum, at_lines, sampled
from msjax.transforms.compiling import kernel

# Coloured noise is cut from a periodic record that is _LONGER times as long.
# Convention: its two ends are then correlated as samples are that lie an eighth of it apart.
_LONGER = 1.125


def with_noise(
    clean: Array,
    noise: Noise | None,
    key: KeyLike | None,
    dt: Any,
    *,
    side: str = "outputs",
    response: Callable[[Any], Any] | None = None,
) -> Array:
    """Samples (..., samples, channels) plus the Gaussian noise of this side, if there is any.

    With the plant's `response`, the noise on its inputs reaches the outputs.
    """
    coloured, n = isinstance(noise, NoiseSpectrum), clean.shape[-1]
    if side == "inputs" and getattr(noise, "inputs", None) is None:
        return clean
    if noise is None or not (coloured or is_traced(noise) or np.asarray(noise).any()):
        return clean
    if not isinstance(noise, NoiseSpectrum):
        return _with_white(clean, to_device(cholesky(noise_covariance(noise, n))), _key(key))
    length = 2 * scipy.fft.next_fast_len(int(_LONGER * clean.shape[-2] / 2) + 1, real=True)
    # DC is taken a quarter of a bin up, where an integrator's response is finite.
    omega = 2 * np.pi / (length * dt) * np.maximum(np.arange(length // 2 + 1), 0.25)
    if response is None or noise.inputs is None:
        cov = sampled(noise, side, n, omega, dt)
    else:
        cov = at_lines(noise, response(omega), omega, dt)
    silent = (diagonal(cov).real == 0)[..., None]
    factor = cholesky(cov + silent * np.eye(n, dtype=bool)[None]) * ~silent
    if not is_traced(factor) and not (factor - factor.real * np.eye(n)[None]).any():
        factor = diagonal(factor).real
    own = jax.random.fold_in(_key(key), 1) if side == "inputs" else _key(key)
    return _with_coloured(clean, to_device(factor), own)


def _key(key: KeyLike | None) -> Any:
    if key is None:
        raise ValueError("noise needs a random key: pass key=jax.random.key(0)")
    return prng_key(key)


@kernel()
def _with_white(clean: Array, factor: Array, key: Array) -> Array:
    return clean + small_product(jax.random.normal(key, clean.shape, clean.dtype), factor.T)


@kernel()
def _with_coloured(clean: Array, factor: Array, key: Array) -> Array:
    """`factor` is (bins, n, n), or (bins, n) for independent channels."""
    (*lead, n_samples, n), bins = clean.shape, len(factor)
    white = jax.random.normal(key, (2, *lead, n, bins), clean.dtype)
    # The bins at DC and at the Nyquist frequency keep only their real parts.
    size = np.sqrt((bins - 1) * np.where(np.arange(bins) % (bins - 1), 1, 2)).astype(clean.dtype)
    white, more = jax.lax.complex(*white), (None,) * len(lead)
    if factor.ndim == 2:
        drawn = jnp.fft.irfft(white * (factor.T * size[None])[more])
    else:
        gains = (factor.transpose(1, 2, 0) * size[None, None])[more]
        drawn = jnp.fft.irfft((gains * white[..., None, :, :]).sum(axis=-2))
    return clean + drawn[..., :n_samples].swapaxes(-1, -2)
