"""Carrying a fit's covariance to functions of the model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import count, frequencies, matmul, prng_key, to_device
from msjax._pytree import pytree
from msjax._types import ArrayLike, KeyLike, PyTree
from msjax.fitting.result import Fit, require_fit
from msjax.fitting.spread import Spread, standard_error
from msjax.models.model import Model, respond, shown
from msjax.uncertainty.directions import condensed, square_root

# Derivatives in flight at once, which bounds the memory.
_BATCH_ENTRIES = 2**21
_BATCH_DIRECTIONS = 32
# A real covariance of this side takes 0.5 GB.
_MAX_COVARIANCE = 8192


@pytree
class Propagated:
    """A function of a fitted model, with its first-order uncertainty.

    Attributes:
        value: what the function returned.
        std: the same tree of standard errors: √E|error|² for a complex value, and infinite for
            one that the data do not determine.
    """

    value: PyTree
    std: PyTree
    _slopes: PyTree
    _spread: Spread

    def covariance(self) -> Float[Array, "n n"]:
        """Kernel. The joint covariance of the flattened leaves of `value`, in their order.

        A complex leaf gives its real parts, then its imaginary parts.
        """
        rows = []
        for slopes in jax.tree.leaves(self._slopes):
            rows += [slopes.real, slopes.imag] if jnp.iscomplexobj(slopes) else [slopes]
        if (size := sum(map(len, rows))) > _MAX_COVARIANCE:
            raise ValueError(
                f"the covariance would be {size}×{size}, above the limit of {_MAX_COVARIANCE}: "
                "use std, or return fewer values"
            )
        return self._spread.mapped(jnp.concatenate(rows)).covariance

    def __repr__(self) -> str:
        value, std = (jax.tree.map(shown, tree) for tree in (self.value, self.std))
        return f"Propagated(value={value}, std={std})".replace("'", "")


def propagate(fit: Fit, function: Callable[[Model], PyTree]) -> Propagated:
    """Kernel. The value of `function(fit.model)` and its standard errors, to first order.

    `function` is any JAX function that returns a pytree of real or complex arrays. It takes one
    forward derivative for each independent parameter. For the response itself, `response_std` is
    faster.
    """
    require_fit(fit)
    if not callable(function):
        raise ValueError("function must be a function of the model, such as lambda m: m.poles()")

    @jax.jit
    def run(model: Model, directions: Array, spread: Spread) -> Propagated:
        def at(theta: Array) -> PyTree:
            return jax.tree.map(_inexact, function(model.with_theta(theta)))

        value, push = jax.linearize(at, model.theta)
        slopes = _in_batches(jax.vmap(push), directions.T, _BATCH_DIRECTIONS)
        slopes = jax.tree.map(lambda x: x.reshape(len(x), -1).T, slopes)
        std = jax.tree.map(lambda x, v: spread.std(x).reshape(v.shape), slopes, value)
        return Propagated(value, std, slopes, spread)

    return run(fit.model, *to_device(condensed(fit._spread)))


def response_std(fit: Fit, omega: ArrayLike) -> Float[Array, "lines n_y n_u"]:
    """Kernel. √E|error|² of `fit.model.response(omega)`, to first order, like `FRF.std`."""
    require_fit(fit)
    return _response_std(fit.model, frequencies(omega), *to_device(condensed(fit._spread)))


def sample_models(key: KeyLike, fit: Fit, n_models: int | None = None) -> Model:
    """Kernel. Draw models whose parameters are Gaussian around the fit, with its covariance.

    Undetermined directions are left alone, and bounds and stability are not enforced. For a given
    key the draws are differentiable with respect to the fit.

    Args:
        key: a JAX key or an integer seed.
        n_models: the length of a leading axis on every leaf, for `jax.vmap`. By default one model
            is drawn, without that axis.
    """
    require_fit(fit)
    shape = () if n_models is None else (count(n_models, "n_models"),)
    return _draw(
        prng_key(key), fit.model, *to_device((square_root(fit._spread), fit._spread)), shape
    )


@jax.jit
def _response_std(model: Model, omega: Array, directions: Array, spread: Spread) -> Array:
    def at(lines: Array) -> Array:
        response, push = jax.linearize(lambda x: respond(model.with_theta(x), lines), model.theta)
        slopes = jax.vmap(push)(directions.T).map(lambda x: x.reshape(len(x), -1).T)
        (a, b), (c, d) = spread.variances(slopes.real), spread.variances(slopes.imag)
        return standard_error(a + c, b + d).reshape(response.real.shape).transpose(2, 0, 1)

    per_line = directions.shape[1] * max(int(np.prod(model._shape())), int(len(directions) ** 0.5))
    return _in_batches(at, omega, max(_BATCH_ENTRIES // per_line, 1))


@jax.jit(static_argnames="shape")
def _draw(key: Array, model: Model, root: Array, spread: Spread, shape: tuple[int, ...]) -> Model:
    def shifted(white: Array) -> Model:
        coordinates = jnp.concatenate([matmul(root, white[: len(root)]), white[len(root) :]])
        return model.with_theta(model.theta + spread.shift(coordinates))

    white = jax.random.normal(key, (*shape, spread.n_coordinates), root.dtype)
    return (jax.vmap(shifted) if shape else shifted)(white)


def _in_batches(function: Callable[[Array], PyTree], rows: Array, largest: int) -> PyTree:
    """`function(rows)`, in equal batches that run strictly one after another."""
    n, n_batches = len(rows), -(-len(rows) // largest)
    if n_batches == 1:
        return function(rows)
    padded = jnp.concatenate([rows, rows[: -n % n_batches]])
    results = jax.lax.map(function, padded.reshape(n_batches, -1, *rows.shape[1:]))
    return jax.tree.map(lambda x: x.reshape(len(padded), *x.shape[2:])[:n], results)


def _inexact(leaf: ArrayLike) -> Array:
    leaf = jnp.asarray(leaf)
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        raise ValueError(
            f"the function returned {leaf.dtype} values, which have no derivative: return real or "
            "complex ones, or count over sample_models"
        )
    return leaf
