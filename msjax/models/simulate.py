"""The steady-state output of a model."""

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import is_traced, prng_key, to_device
from msjax._linalg import cholesky, noise_covariance, small_product
from msjax._types import ArrayLike, KeyLike, Scalar
from msjax.models.model import Model, require_model
from msjax.signals.multisine import Multisine, lines, phasors, require_multisine, sampling
from msjax.signals.sampling import synthesize
from msjax.transforms.compiling import kernel


def steady_state(
    model: Model,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    *,
    t0: Scalar = 0.0,
    noise_cov: ArrayLike | None = None,
    key: KeyLike | None = None,
) -> Float[Array, "m n_samples n_y"]:
    """`simulate` for a multisine."""
    response = excited_response(model, u)
    clean = synthesize(sampling(u, dt, n_samples, t0), small_product(response, phasors(u)))
    return with_noise(clean, noise_cov, key)


def with_noise(clean: Array, noise_cov: ArrayLike | None, key: KeyLike | None) -> Array:
    """Samples (..., n_y) plus white Gaussian noise of this covariance, if there is any."""
    if noise_cov is None or not (is_traced(noise_cov) or np.asarray(noise_cov).any()):
        return clean
    factor = cholesky(noise_covariance(noise_cov, clean.shape[-1]))
    if key is None:
        raise ValueError("noise needs a random key: pass key=jax.random.key(0)")
    return _add_noise(clean, to_device(factor), prng_key(key))


def excited_response(model: Model, u: Multisine) -> Array:
    """The model's response at the lines of `u`, checked to fit it and to be finite."""
    require_model(model)
    require_multisine(u)
    response = model.response(lines(u))
    if response.shape[2] != u.n_inputs:
        raise ValueError(
            f"the model has {response.shape[2]} inputs, but the multisine has {u.n_inputs}"
        )
    if not is_traced(response):
        finite = np.isfinite(np.asarray(response)).all(axis=(1, 2))
        if not finite.all():
            raise ValueError(
                f"the model's response is not finite at {np.asarray(lines(u))[~finite][0]:g} "
                "rad/s, so there is no steady state: do not excite a pole on the imaginary axis"
            )
    return response


@kernel()
def _add_noise(clean: Array, factor: Array, key: Array) -> Array:
    return clean + small_product(jax.random.normal(key, clean.shape, clean.dtype), factor.T)
