"""Derivatives of a model's response with respect to its parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from msjax._arrays import put, take
from msjax._pair import Pair
from msjax.models.model import Model, respond


def with_free(model: Model, free: np.ndarray, values: Array) -> Model:
    """The model with `values` at the indices `free` of its `theta`."""
    return model.with_theta(put(model.theta, free, values))


def linearize(
    model: Model, omega: Array, free: np.ndarray | None = None
) -> tuple[Complex[Array, "L n_y n_u"], Complex[Array, "free L n_y n_u"]]:
    """The response, and its derivative by each of the parameters at the indices `free`."""
    chosen = np.arange(len(model.theta)) if free is None else free
    values = jnp.asarray(take(model.theta, chosen))
    response, slopes = slopes_of(lambda x: with_free(model, chosen, x), values, omega)
    return response.lines_first(), slopes.lines_first()


def slopes_of(model_at: Callable[[Array], Model], x: Array, omega: Array) -> tuple[Pair, Pair]:
    """The response (n_y, n_u, lines) of `model_at(x)`, and its derivative by each entry of x."""
    response, push = jax.linearize(lambda x: respond(model_at(x), omega), x)
    # Forward mode takes a pass a parameter. Reverse mode, a line at a time, takes one for each real
    # number in the response there, and is the only affordable one for a large state space.
    if len(x) <= 4 * response.real[..., 0].size + 12:
        return response, jax.vmap(push)(jnp.eye(len(x), dtype=x.dtype))
    at_line = jax.jacrev(lambda x, line: respond(model_at(x), line[None]))
    slopes = jax.vmap(at_line, (None, 0))(x, omega)
    return response, slopes.map(lambda part: part[:, :, :, 0].transpose(3, 1, 2, 0))
