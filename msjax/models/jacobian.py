"""Derivatives of a model's response with respect to its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from msjax._arrays import put, take
from msjax.models.model import Model, response_at


def with_free(model: Model, free: np.ndarray, values: Array) -> Model:
    """The model with `values` at the indices `free` of its `theta`."""
    return model.with_theta(put(model.theta, free, values))


def linearize(
    model: Model, omega: Array, free: np.ndarray | None = None
) -> tuple[Complex[Array, "L n_y n_u"], Complex[Array, "free L n_y n_u"]]:
    """The response, and its derivative by each of the parameters at the indices `free`."""
    theta = model.theta
    chosen = np.arange(len(theta)) if free is None else free
    values = jnp.asarray(take(theta, chosen))

    def at(x: Array, w: Array) -> Array:
        return response_at(with_free(model, chosen, x), w)

    def respond(x: Array) -> Array:
        return jax.vmap(response_at, (None, 0))(with_free(model, chosen, x), omega)

    response, push = jax.linearize(respond, values)
    # Forward mode takes a pass a parameter. Reverse mode, a line at a time, takes one for each real
    # number in the response there, and is the only affordable one for a large state space.
    if len(values) <= 2 * response[0].size + 8:
        return response, jax.vmap(push)(jnp.eye(len(values), dtype=values.dtype))

    def parts(x: Array, w: Array) -> tuple[Array, Array]:
        value = at(x, w)
        return value.real, value.imag

    real, imaginary = jax.vmap(jax.jacrev(parts), (None, 0))(values, omega)
    return response, jnp.moveaxis(jax.lax.complex(real, imaginary), -1, 0)
