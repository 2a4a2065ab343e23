"""Derivatives of a model's response with respect to its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from msjax._arrays import namespace, put, take
from msjax._pair import Pair
from msjax.models.model import (
    Model,
    delay_factor,
    flat_theta,
    kept_concrete,
    respond,
    with_flat_theta,
)


def with_free(model: Model, free: np.ndarray, values: Array) -> Model:
    """The model with `values` at the indices `free` of its `theta`."""
    return with_flat_theta(model, put(flat_theta(model), free, values))


def linearize(
    model: Model, omega: Array, free: np.ndarray | None = None
) -> tuple[Complex[Array, "L n_y n_u"], Complex[Array, "free L n_y n_u"]]:
    """The response, and its derivative by each of the parameters at the indices `free`."""
    chosen = np.arange(len(model.theta)) if free is None else free
    response, slopes = slopes_of(model, omega, chosen)
    return response.lines_first(), slopes.lines_first()


def slopes_of(model: Model, omega: Array, free: np.ndarray) -> tuple[Pair, Pair]:
    """The response (n_y, n_u, lines), and its derivative by each of `theta[free]`."""
    model = kept_concrete(model)
    n_own = len(flat_theta(model)) - (0 if model.delay is None else model.delay.size)
    if (own := _undelayed_slopes(model, omega, free[free < n_own])) is None:
        return _by_autodiff(model, omega, free)
    response = respond(model, omega)
    if model.delay is None:
        return response, own
    channels = np.eye(model.delay.size, dtype=bool)[free[free >= n_own] - n_own]
    channels = channels.reshape(-1, *np.atleast_2d(np.zeros(model.delay.shape)).shape, 1)
    by_delay = Pair(response.imag, -response.real) * omega[None, None]
    by_delay = by_delay.map(lambda x: x[None] * channels)
    own = own * delay_factor(model, omega).map(lambda x: x[None])
    return response, jax.tree.map(lambda *x: namespace(x).concatenate(x), own, by_delay)


def _undelayed_slopes(model: Model, omega: Array, free: np.ndarray) -> Pair | None:
    """The derivatives of G without its delay, if the structure has them in closed form."""
    if (outer := model._outer_slopes(omega)) is None:
        slopes = model._slopes(omega)
        return slopes and slopes.map(lambda x: take(x, free))
    left = outer.left.map(lambda x: x[outer.rows[free]][:, :, None])
    return left * outer.right.map(lambda x: x[outer.columns[free]][:, None])


def _by_autodiff(model: Model, omega: Array, free: np.ndarray) -> tuple[Pair, Pair]:
    def model_at(x: Array) -> Model:
        return with_free(model, free, x)

    x = jnp.asarray(take(model.theta, free))
    response, push = jax.linearize(lambda x: respond(model_at(x), omega), x)
    # Use forward-mode autodiff for few parameters, since it takes one pass for each. For many,
    # reverse mode is cheaper: applied line by line, it takes one pass for each real number in the
    # response at one line.
    if len(x) <= 4 * response.real[..., 0].size + 12:
        return response, jax.vmap(push)(jnp.eye(len(x), dtype=x.dtype))
    at_line = jax.jacrev(lambda x, line: respond(model_at(x), line[None]))
    slopes = jax.vmap(at_line, (None, 0))(x, omega)
    return response, slopes.map(lambda part: part[:, :, :, 0].transpose(3, 1, 2, 0))
