"""Carrying a fit's covariance to functions of the model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import count, frequencies, matmul, prng_key, to_device
from msjax._pytree import pytree
from msjax._types import ArrayLike, KeyLike, PyTree
from msjax.fitting.errors.directions import condensed, square_root
from msjax.fitting.errors.spread import Spread, standard_error
from msjax.fitting.result.fit import Fit, require_fit
from msjax.models.model import Model, respond, shown

# Convention: limits on memory. `response_std` computes 2²¹ derivatives at once, which is 32 MB if
# they are complex, and `propagate` differentiates along 32 directions at once.
_BATCH_ENTRIES = 2**21
_BATCH_DIRECTIONS = 32
# Convention: a limit on memory. A real covariance with 8192 rows takes 0.5 GB.
_MAX_COVARIANCE = 8192


@pytree
class Propagated:
    """A function of a fitted model with its first-order uncertainty, from `propagate`.

    Attributes:
        value: What the function returned.
        std: The standard errors, as the same pytree. For a complex value the standard error is
            √E|error|². It is infinite for a value that the data do not determine.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> result = ms.propagate(fit, lambda model: {"friction": model.den[1]})
        >>> round(float(result.std["friction"]), 3)
        0.004
    """

    value: PyTree
    std: PyTree
    _slopes: PyTree
    _spread: Spread

    @property
    def cov(self) -> Float[Array, "n n"]:
        """(n, n) the joint covariance of all the values, which `covariance()` forms."""
        return self.covariance()

    def covariance(self) -> Float[Array, "n n"]:
        """Form the joint covariance of all the values. The attribute `cov` gives the same.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            (n, n) for the flattened leaves of `value`, in their order. A complex leaf gives its
            real parts, and then its imaginary parts.

        Raises:
            ValueError: If there are too many values for a dense matrix. Use `std` there.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
            >>> ms.propagate(fit, lambda model: model.den[1:]).cov.shape
            (2, 2)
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
    """Evaluate a function of a fitted model, with its standard errors to first order.

    The covariance of the result is F·P·Fᵀ, where P is the fit's covariance and F is the function's
    derivative. It takes one forward derivative for each independent parameter. For the response
    itself, `response_std` is faster.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        fit: The fit.
        function: Any JAX function from a model to a pytree of real or complex arrays.

    Returns:
        The value at `fit.model`, and its uncertainty.

    Raises:
        ValueError: If `fit` is not one `Fit`, or `function` is not a function.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> gain = ms.propagate(fit, lambda model: model.num[0, 0, 0] / model.den[2])
        >>> print(f"{gain.value:.3f} ± {gain.std:.3f}")
        1.007 ± 0.009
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
    """Compute the standard error of a fitted model's response, to first order.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        fit: The fit.
        omega: (lines,) frequencies in rad/s, which need not be the excited ones.

    Returns:
        (lines, n_y, n_u) the error √E|error|² of `fit.model.response(omega)`, like `FRF.std`.

    Raises:
        ValueError: If `fit` is not one `Fit`, or `omega` is not a finite vector.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> print(ms.response_std(fit, [0.5, 2.0])[:, 0, 0].round(3))
        [0.01 0.02]
    """
    require_fit(fit)
    return _response_std(fit.model, frequencies(omega), *to_device(condensed(fit._spread)))


def sample_models(key: KeyLike, fit: Fit, n_models: int | None = None) -> Model:
    """Draw plausible models, whose parameters are Gaussian around a fit with its covariance.

    Undetermined directions are left alone, and bounds and stability are not enforced. For a given
    key the draws can be differentiated with respect to the fit.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX key, or an integer seed.
        fit: The fit.
        n_models: The number of models. By default one is drawn, with no leading axis.

    Returns:
        A stack of models, with a leading axis of length `n_models` on every leaf.

    Raises:
        ValueError: If `fit` is not one `Fit`, or `n_models` is not positive.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> ms.sample_models(0, fit, 100).theta.shape
        (100, 3)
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
