"""The covariance of a dense fit, from its Jacobian."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, dot, if_any_lane, is_traced, namespace, real_dtype
from msjax._pair import Pair
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray
from msjax.fitting.cost import Data, channels
from msjax.fitting.dense.conditioning import axes_at, needs_care
from msjax.fitting.errors.choice import MOST_DELAYS, delay_curvature
from msjax.fitting.errors.linearised import Linearised, Optimum
from msjax.fitting.errors.spread import Spread, spread_along, spread_of
from msjax.frf.frf import FRF
from msjax.frf.noise.weights import unsplit
from msjax.models.jacobian import slopes_of
from msjax.models.model import Model, delay_factor, flat_theta, respond

if TYPE_CHECKING:
    from msjax.fitting.dense.problem import DenseProblem

# NumPy has no autodiff, so there `_bend` takes central differences over _BEND_STEP standard errors.
# Derived: they err by about _BEND_STEP² = 10⁻⁴ of the result, and by 10⁴·ε times the data's ratio
# of signal to noise. The result only widens a standard error, by 10 % or more.
_BEND_STEP = 0.01


class Jacobian(NamedTuple):
    """The `Maps` of a fit whose Jacobian is at hand."""

    slopes: Any  # (coordinates, signal): the response's derivatives, unweighted
    covariance: Any  # (JᵀJ)⁻¹

    def influence(self, weighed: AnyArray) -> Any:
        rows = self.slopes.reshape(len(self.slopes), -1)
        return dot(dot(weighed.reshape(len(weighed), -1), rows.T), self.covariance)

    def effect(self, changes: AnyArray) -> Any:
        rows = self.slopes.reshape(len(self.slopes), -1)
        return dot(changes, rows).reshape(-1, *self.slopes.shape[1:])


@pytree
class _Unformed:
    """What a `Jacobian` is made from. Most fits never need it."""

    model: Model
    omega: Any
    directions: Any
    covariance: Any
    free: tuple[int, ...] = static()

    def formed(self) -> Jacobian:
        slopes = slopes_of(self.model, self.omega, np.array(self.free))[1]
        if self.model.delay is not None:
            back = delay_factor(self.model, self.omega).conjugate()
            slopes = slopes * back.map(lambda x: x[None])
        signals = unsplit(slopes)
        rows = dot(self.directions.T, signals.reshape(len(self.free), -1))
        return Jacobian(rows.reshape(-1, *signals.shape[1:]), self.covariance)


def optimum_of(problem: "DenseProblem", x: Array, with_residual: bool) -> Optimum:
    """See `Problem.optimum`."""
    model, error, data = problem.model_at(x), problem.residual(x), problem.weighted(x)
    cost, free = (error**2).sum(), np.array(problem.free)
    spread, directions = _spread(problem, x)
    linearised = problem.linearised(x, directions, spread) if with_residual else None
    if problem.logdet and not isinstance(data, FRF):
        cost = jnp.full_like(cost, error.size)

    counted, from_prior = problem.counted(x), None
    if problem.prior is not None:
        rows, own = problem.prior_at(x)
        cost, counted = cost + dot(own, own), counted + problem.prior.n_values
        pulled = dot(spread.covariance, dot(directions.T / problem.scale[None], rows))
        from_prior = dot(pulled, pulled.T)

    def bend(change: Any) -> Array:
        return _bend(problem, data, x, dot(directions, change) / problem.scale)

    n_theta, delays = len(flat_theta(model)), []
    if model.delay is not None:
        for slope in directions[free >= n_theta - model.delay.size][:MOST_DELAYS]:
            delays.append((slope, delay_curvature(spread, slope, bend)))
    return Optimum(
        model,
        cost,
        (counted - spread.rank).astype(np.int32),
        spread._replace(directions=dot(np.eye(n_theta, dtype=x.dtype)[:, free], directions)),
        channels(data)[0],
        linearised,
        tuple(delays),
        problem.noise_covariance(x) if problem.logdet else None,
        multiply_out=not needs_care(model),
        from_prior=from_prior,
    )


def _bend(problem: "DenseProblem", data: Data, x: Array, change: Array) -> Array:
    """½·⟨e′, e″⟩ / ⟨e′, e′⟩ for the whitened residual e along a change of one standard error."""

    def white(t: Any) -> Array:
        return replace(problem, data=data).residual(x + t * change)

    if is_traced(problem, x):
        one = jnp.ones((), x.dtype)
        first, second = jax.jvp(lambda t: jax.jvp(white, (t,), (one,))[1], (0 * one,), (one,))
    else:
        before, here, after = (white(t * _BEND_STEP) for t in (-1, 0, 1))
        first = (after - before) / (2 * _BEND_STEP)
        second = (after + before - 2 * here) / _BEND_STEP**2
    return (first * second).sum() / (2 * (first**2).sum())


def _spread(problem: "DenseProblem", x: Array) -> tuple[Spread, Array]:
    """(JᵀJ)⁻¹ in well-scaled coordinates, and the matrix that turns those into `theta[free]`."""
    xp = namespace(problem, x)
    moving = xp.ones(len(x), bool) if problem.pinned is None else ~problem.pinned
    if needs_care(problem.model):
        axes = axes_at(*constant((problem, x)), problem.pinned)
        directions = (problem.scale * moving)[:, None] * axes.directions
        return spread_along(axes, problem.columns_with_prior(x)[0].astype(real_dtype())), directions
    information = problem.unpenalised(x).hessian * (moving[:, None] & moving[None])
    return spread_of(information), xp.diag(problem.scale * moving)


def linearised_on(
    frf: FRF, model: Model, free: np.ndarray, directions: Array, spread: Spread
) -> Linearised:
    weights, response = frf.weights(), respond(model, frf.omega)
    error = Pair.lines_last(frf.response) - response
    if model.delay is not None:
        lag = delay_factor(model, frf.omega)
        weights, back = weights.delayed(lag), lag.conjugate()
        response, error = response * back, error * back
    maps: Any = _Unformed(model, frf.omega, directions, spread.covariance, tuple(free.tolist()))
    # A user's function may close over tracers, so it can be called only here.
    maps = maps if model._runs_on_host else maps.formed()
    return Linearised(frf.omega, weights, unsplit(error), unsplit(response), maps)


def exactly_matched(problem: "DenseProblem", x: Array) -> Array:
    """The number of values in all-zero outputs, less that of the parameters that act on them alone.

    They carry no noise, and counted as degrees of freedom they would hide a poor fit of the rest.
    """
    frf = problem.data
    assert isinstance(frf, FRF)
    silent = (frf.response == 0).all(axis=(0, 2))

    def counted() -> Array:
        slopes = slopes_of(problem.model_at(x), frf.omega, np.array(problem.free))[1]
        acts = ((slopes.real != 0) | (slopes.imag != 0)).any(axis=(2, 3))
        alone = acts.any(axis=1) & ~(acts & ~silent[None]).any(axis=1)
        return silent.sum() * (frf.n_values // len(silent)) - alone.sum()

    return if_any_lane(silent.any(), counted, silent.sum)
