"""The steady-state output of a model."""

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import is_traced
from msjax._linalg import small_product
from msjax._types import Scalar
from msjax.models.model import Model, require_model
from msjax.signals.multisine import Multisine, lines, phasors, require_multisine, sampling
from msjax.signals.sampling import synthesize


def steady_state(
    model: Model, u: Multisine, dt: Scalar, n_samples: int, t0: Scalar = 0.0
) -> Float[Array, "m n_samples n_y"]:
    """`simulate` for a multisine, without noise."""
    response = excited_response(model, u)
    return synthesize(sampling(u, dt, n_samples, t0), small_product(response, phasors(u)))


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
