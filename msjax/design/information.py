"""What an experiment will tell about a model's parameters."""

import jax
from jaxtyping import Array, Float

from msjax._arrays import matmul, to_device
from msjax._linalg import noise_covariance
from msjax._types import ArrayLike, Scalar
from msjax.frf.information import design_of
from msjax.frf.whitener import Whitener
from msjax.models.jacobian import linearize
from msjax.models.model import Model
from msjax.models.simulate import excited_response
from msjax.signals.multisine import Multisine


def fisher_information(
    model: Model,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: ArrayLike,
    *,
    t0: Scalar = 0.0,
) -> Float[Array, "n_theta n_theta"]:
    """Kernel. The information Jᴴ (Σ ⊗ Z⁻¹)⁻¹ J about `model.theta`, exact with leakage too.

    Σ ⊗ Z⁻¹ is the covariance in Theorem 2 of the paper, and J is `jacobian`. The inverse of the
    result is the Cramér-Rao bound. It is singular for a redundant parametrisation.

    Args:
        noise_cov: Σ of the white output noise: one variance, one an output, or a matrix.
    """
    n_y = excited_response(model, u).shape[1]
    design = design_of(u, dt, n_samples, t0)
    noise = to_device(design.noise(noise_covariance(noise_cov, n_y)))
    return _information(model, design.omega, noise)


def information_of(slopes: Array, noise: Whitener) -> Array:
    """JᵀJ, from derivatives of the response of shape (parameters, lines, n_y, n_u)."""
    columns = noise.whiten(slopes).reshape(len(slopes), -1)
    return matmul(columns, columns.T)


@jax.jit
def _information(model: Model, omega: Array, noise: Whitener) -> Array:
    return information_of(linearize(model, omega)[1], noise)
