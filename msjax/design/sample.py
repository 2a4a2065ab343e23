"""Drawing an FRF estimate from its exact law, without simulating any samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import matmul, outside_trace, prng_key
from msjax._linalg import inverse, small_product
from msjax._types import KeyLike, Scalar
from msjax.design.rig import Excite, Rig, squared_up, whitener
from msjax.frf.frf import FRF
from msjax.frf.information import design_of, pooled_level
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.spectrum import Noise, NoiseSpectrum
from msjax.frf.noise.whitener import right_inverse
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.signals.multisine import Multisine
from msjax.signals.pattern import masked
from msjax.transforms.compiling import kernel


def sample_frf(
    key: KeyLike,
    model: System | Loop,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: Noise,
    *,
    t0: Scalar = 0.0,
    estimate_noise: bool = False,
    excite: Excite = "reference",
) -> FRF:
    """Draw the FRF that `estimate_frf` would give for one noisy experiment on a model.

    The estimate is Gaussian, with the true response as its mean and the covariance Σ ⊗ Z⁻¹, by
    Theorems 1 and 2 of the paper. It is drawn from that law directly, so the cost does not depend
    on `n_samples`. If the experiment is concrete, Z is factored once, when the caller is traced.

    With a `NoiseSpectrum` or a `Loop` the law is approximate, and `exact` is false. It holds if the
    spectrum varies little within a few DFT bins, and if each line stands well above the noise at
    the plant's inputs. The result is the plant's own FRF, without any images of a hold.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX key, or an integer seed.
        model: The true system: a model, a fit, or a `Loop` around either.
        u: The multisine that drives it.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y). Or a `NoiseSpectrum`.
        t0: The time of the first sample in seconds.
        estimate_noise: Also draw the estimate of Σ from its Wishart law, as if `estimate_frf` were
            not told Σ. That law needs white noise and an open loop.
        excite: In a loop, whether the multisine is the "reference" or is added to the plant's
            "input".

    Returns:
        The FRF at the lines of `u`.

    Raises:
        ValueError: If `check_experiment` finds a problem, or the model does not fit the multisine.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> print(abs(frf.response[:, 0, 0]).round(1))
        [1.3 5.  0.8 0.3]
    """
    rig = Rig.of(model, excite)
    (response, drive), design = rig.checked(u, dt), design_of(u, dt, n_samples, t0)
    noise = squared_up(whitener(design, noise_cov, response, drive, dt))
    exact = drive is None and not isinstance(noise_cov, NoiseSpectrum)
    if estimate_noise and not exact:
        raise ValueError(
            "estimate_noise draws from a law that needs white noise and an open loop: leave it "
            "out, or use simulate and estimate_frf"
        )
    if drive is not None and noise.pattern is not None:
        # Feedback carries each line into the other inputs, whose columns then show in the estimate.
        back = right_inverse(noise.right, noise.pattern)
        response = small_product(small_product(response, noise.right), back)
    level = pooled_level(design, response.shape[1]) if estimate_noise else NoiseLevel()
    truth = FRF(design.omega, response, noise, level, exact)
    dof = float(level.dof) if estimate_noise else None
    response, factor = outside_trace(_draw, prng_key(key), truth.bare(), dof)
    # Only the drawn parts of `truth` are replaced. The others can then stay concrete under a trace,
    # so that a fit can simplify its weights.
    return (truth if factor is None else truth.with_output_factor(factor)).with_response(response)


@kernel()
def _draw(key: Array, truth: FRF, dof: float | None) -> tuple[Array, Array | None]:
    error_key, n_y = key, truth.response.shape[1]
    stated = None
    if dof is not None:
        error_key, chi_key, normal_key = jax.random.split(key, 3)
        # The triangular factor of a Wishart matrix, by Bartlett (1933).
        squares = jax.random.chisquare(chi_key, dof - np.arange(n_y, dtype=float))
        below = jnp.tril(jax.random.normal(normal_key, (n_y, n_y)), -1)
        factor = (jnp.diag(jnp.sqrt(squares)) + below) / dof**0.5
        stated = matmul(inverse(factor), truth.output_factor)
    return masked(truth.response + truth.draw_error(error_key), truth.mask, np.nan), stated
