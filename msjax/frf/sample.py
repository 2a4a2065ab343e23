"""Drawing an FRF estimate from its exact law, without simulating any samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import matmul, outside_trace, prng_key, to_device
from msjax._compiling import kernel
from msjax._linalg import inverse, noise_covariance
from msjax._types import ArrayLike, KeyLike, Scalar
from msjax.frf.frf import FRF
from msjax.frf.information import design_of, pooled_level
from msjax.frf.noise_level import NoiseLevel
from msjax.models.model import Model
from msjax.models.simulate import excited_response
from msjax.signals.multisine import Multisine
from msjax.signals.pattern import masked


def sample_frf(
    key: KeyLike,
    model: Model,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: ArrayLike,
    *,
    t0: Scalar = 0.0,
    estimate_noise: bool = False,
) -> FRF:
    """Kernel. What `estimate_frf` would return for one noisy simulation of `model`, in law.

    The estimate is Gaussian, with the true response as its mean and the covariance Σ ⊗ Z⁻¹, by
    Theorems 1 and 2 of the paper. The cost does not depend on `n_samples`. If the experiment is
    concrete, Z is factored once, when the caller is traced.

    Args:
        noise_cov: Σ of the white Gaussian output noise.
        estimate_noise: draw Σ̂ from its Wishart law too, as if `estimate_frf` were not told Σ.
    """
    response = excited_response(model, u)
    design = design_of(u, dt, n_samples, t0)
    n_y = response.shape[1]
    noise = to_device(design.noise(noise_covariance(noise_cov, n_y)))
    level = pooled_level(design, n_y) if estimate_noise else NoiseLevel()
    truth = FRF(design.omega, response, noise, level)
    dof = float(level.dof) if estimate_noise else None
    response, factor = outside_trace(_draw, prng_key(key), truth.bare(), dof)
    # What was not drawn stays concrete under a trace, where a fit can then simplify the weights.
    return (truth if factor is None else truth.with_output_factor(factor)).with_response(response)


@kernel()
def _draw(key: Array, truth: FRF, dof: float | None) -> tuple[Array, Array | None]:
    error_key, n_y = key, truth.response.shape[1]
    stated = None
    if dof is not None:
        error_key, chi_key, normal_key = jax.random.split(key, 3)
        # Bartlett's factor of a Wishart matrix.
        squares = jax.random.chisquare(chi_key, dof - np.arange(n_y, dtype=float))
        below = jnp.tril(jax.random.normal(normal_key, (n_y, n_y)), -1)
        factor = (jnp.diag(jnp.sqrt(squares)) + below) / dof**0.5
        stated = matmul(inverse(factor), truth.output_factor)
    return masked(truth.response + truth.draw_error(error_key), truth.mask, np.nan), stated
