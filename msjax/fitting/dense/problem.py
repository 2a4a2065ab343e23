"""A fit in the model's own parameters, which suits every structure and every option."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, dot, epsilon, local, namespace, power_of_two, take
from msjax._linalg import cholesky, diagonal, inverse
from msjax._pytree import pytree, replace, static
from msjax._types import PyTree, Scalar
from msjax.fitting.bounds import with_constraints
from msjax.fitting.cost import Data, channels, residual, residual_parts, residual_slopes
from msjax.fitting.dense import conditioning
from msjax.fitting.dense.covariance import exactly_matched, linearised_on, optimum_of
from msjax.fitting.dense.normal import Normal, normal_equations
from msjax.fitting.errors.linearised import Linearised, Optimum
from msjax.fitting.errors.spread import Spread
from msjax.fitting.solve.problem import Problem
from msjax.fitting.solve.solver import Bounds, Quadratic, Solution
from msjax.fitting.task import Task
from msjax.frf.frf import FRF
from msjax.frf.noise.separable import Separable
from msjax.models.jacobian import slopes_of, with_free
from msjax.models.model import Model, flat_theta, respond, response_of
from msjax.transforms.fingerprint import behaviour

# A concrete fit runs in NumPy if its Jacobian has at most _MOST_HOST_ENTRIES entries.
# Tried, as a timing near this size: NumPy takes 0.1 to 0.6 s, and compiled code takes 3 s on its
# first call and up to 5 times less than NumPy on later ones.
_MOST_HOST_ENTRIES = 2**20


@pytree
class DenseProblem(Problem):
    """A criterion of the whitened residual, plus a penalty, in x = `theta[free]` / `scale`.

    The criterion is the sum of squares or, with `logdet`, the log-determinant that is left when Σ
    is estimated along with the model.

    Attributes:
        limits: the bounds on `theta[free]`, from the caller and from the model's constraints.
        pinned: which of those the constraints leave no room to move, or None.
        separable: the weights of `data` once more, if they have this cheap form.
        penalty_behaviour: what the penalty computed when it was given; see `behaviour`.
        keeps_stable: whether a step that makes a stable model unstable is refused.
        data_squares: the cost of the zero model, once `prepared`.
        prior: a `Prior`, whose residuals count as data do; or None.
    """

    name = "dense"
    merit = "no faster route is made for this structure"

    data: Data
    model: Model
    scale: Array
    free: tuple[int, ...] = static()
    limits: Bounds = None
    pinned: Array | None = None
    separable: Separable | None = None
    logdet: bool = static(default=False)
    penalty: Callable[[Model], Scalar] | None = static(default=None)
    penalty_behaviour: Hashable = static(default=None)
    keeps_stable: bool = static(default=False)
    data_squares: Array | None = None
    prior: Any = None

    @classmethod
    def pose(cls, task: Task) -> Self:
        model, penalty = task.model, task.penalty
        free, limits, pinned = with_constraints(model, task.free, task.limits)
        known = None if penalty is None else behaviour(penalty, model)
        # Stability is enforced by refusing steps, so it is not enforced with an optax optimiser,
        # which has no way to refuse one.
        stable = model._constraints is not None and model._constraints.stable
        return cls(
            task.data, model, parameter_scale(model, free), tuple(free.tolist()), limits, pinned,
            task.separable, task.logdet, penalty, known, stable and task.optimizer is None,
            prior=task.prior,
        )  # fmt: skip

    def runs_on_host(self) -> bool:
        if not isinstance(self.data, FRF) or self.penalty is not None:
            return False
        small = len(self.free) * self.data.n_values <= _MOST_HOST_ENTRIES
        return small and self.model._runs_on_host

    def start(self) -> Array:
        return take(flat_theta(self.model), np.array(self.free)) / self.scale

    def bounds(self) -> Bounds:
        return self.limits and (self.limits[0] / self.scale, self.limits[1] / self.scale)

    def prepared(self) -> Self:
        return self if self.logdet else replace(self, data_squares=self._data_squares(self.data))

    def cost(self, z: Array) -> Array:
        if self.logdet:
            return self._logdet(self.residual(z))[0] + self.beyond_data(z)
        errors = residual_parts(self.data, respond(self.model_at(z), self.data.omega))
        return sum((part**2).sum() for part in errors) + self.beyond_data(z)

    def beyond_data(self, x: Array) -> Any:
        """What the penalty and the prior add to the cost."""
        return self.penalty_at(x) + (
            0.0 if self.prior is None else (self.prior_at(x)[1] ** 2).sum()
        )

    def prior_at(self, x: Array) -> tuple[Array, Array]:
        """The prior's part of `columns`."""
        root, moved = local(self.prior.root), flat_theta(self.model_at(x)) - local(self.prior.mean)
        return take(root.T, np.array(self.free)) * self.scale[:, None], dot(root, moved)

    def columns_with_prior(self, x: Array) -> tuple[Array, Array]:
        if self.prior is None:
            return self.columns(x)
        rows, errors = zip(self.columns(x), self.prior_at(x), strict=True)
        return namespace(rows).concatenate(rows, axis=1), namespace(errors).concatenate(errors)

    def quadratic(self, x: Array) -> Quadratic:  # type: ignore[override]
        local = self.unpenalised(x)
        if self.penalty is not None:
            extra, slope = jax.value_and_grad(self.penalty_at)(x)
            local = local._replace(
                value=local.value + extra,
                gradient=local.gradient + slope / 2,
                hessian=local.hessian + jax.hessian(self.penalty_at)(x) / 2,
                squares=local.squares + jnp.abs(extra),
            )
        if not self.keeps_stable:
            return local
        xp = namespace(self, x)
        allowed = xp.where(self.model._is_stable(), self.model_at(x)._is_stable(), True)
        return local._replace(value=xp.where(allowed, local.value, np.inf))

    def refined(self, solution: Solution, max_steps: Any, tol: Scalar, verbose: bool) -> Solution:
        if not conditioning.needs_care(self.model):
            return solution
        return conditioning.continued(self, solution, max_steps, tol, verbose)

    def anchor(self, z: Array, active: Array) -> PyTree:
        if conditioning.needs_care(self.model):
            return conditioning.axes_at(self, z, active)
        return self.unpenalised(z).hessian

    def optimum(self, z: Array, solution: Solution, with_residual: bool) -> Optimum:  # type: ignore[override]
        return optimum_of(self, z, with_residual)

    def counted(self, x: Array) -> Any:
        """The number of values that count towards the degrees of freedom."""
        if not isinstance(self.data, FRF):
            return self.data.outputs.size
        several = channels(self.data)[0] > 1
        return self.data.n_values - (exactly_matched(*constant((self, x))) if several else 0)

    def linearised(self, x: Array, directions: Array, spread: Spread) -> Linearised | None:
        """The residual and its maps, for coordinates along `directions` of `theta[free]`."""
        if not isinstance(data := self.weighted(x), FRF):
            return None
        return linearised_on(data, self.model_at(x), np.array(self.free), directions, spread)

    def model_at(self, x: Array) -> Model:
        return with_free(self.model, np.array(self.free), x * self.scale)

    def residual(self, x: Array) -> Array:
        return residual(self.data, response_of(self.model_at(x), self.data.omega))

    def normal(self, data: Data, x: Array) -> Normal:
        """The normal equations by x, under the weights of `data`."""
        free = np.array(self.free)
        return normal_equations(data, self.separable, self.model_at(x), free, self.scale)

    def unpenalised(self, x: Array) -> Quadratic:
        """The quadratic model of the criterion alone, with JᵀJ for its Hessian."""
        data, value = self.data, None
        if self.logdet:
            error = self.residual(x)
            value, reweight = self._logdet(error)
            data = data.with_output_factor(dot(reweight, data.output_factor))
        hessian, gradient, squares, curvature = self.normal(data, x)
        if value is None:
            value = squares
        else:
            squares = namespace(error).full_like(squares, self._n_vectors(error) * len(error))
        if self.prior is not None:
            rows, own = self.prior_at(x)
            value, squares = value + dot(own, own), squares + dot(own, own)
            hessian, gradient = hessian + dot(rows, rows.T), gradient + dot(rows, own)
        return Quadratic(
            value, gradient, hessian, squares, self._data_squares(data), None, curvature
        )

    def weighted(self, x: Array) -> Data:
        """The data with the weights under which the criterion is locally a sum of squares."""
        if not self.logdet:
            return self.data
        reweight = self._logdet(self.residual(x))[1]
        return self.data.with_output_factor(dot(reweight, self.data.output_factor))

    def columns(self, x: Array) -> tuple[Array, Array]:
        """J as (parameters, values), and the whitened residual."""
        xp, data = namespace(self, x), self.weighted(x)
        response, slopes = slopes_of(self.model_at(x), data.omega, np.array(self.free))
        blocks = residual_slopes(data, response, slopes * self.scale[:, None, None, None])
        rows = xp.concatenate([block.reshape(len(x), -1) for block in blocks], axis=1)
        return rows, xp.concatenate([block.ravel() for block in residual_parts(data, response)])

    def noise_covariance(self, x: Array) -> Array:
        """The estimate of Σ that goes with the model under the log-determinant criterion."""
        back = inverse(self.data.output_factor)
        return dot(dot(back, self._scatter(self.residual(x))), back.T)

    def penalty_at(self, x: Array) -> Any:
        if self.penalty is None:
            return 0.0
        value = jnp.asarray(self.penalty(self.model_at(x)))
        if value.shape:
            raise ValueError(f"penalty(model) must return one number, but gave {value.shape}")
        return value.astype(x.dtype)

    def _data_squares(self, data: Data) -> Array:
        if self.data_squares is not None:
            return self.data_squares
        nothing = namespace(data).zeros((len(data.omega), *channels(data)), complex)
        return (residual(data, nothing) ** 2).sum()

    def _n_vectors(self, error: Array) -> float:
        """m·N, the number of noise vectors behind the data."""
        return error.shape[1] + (self.data.noise_dof if isinstance(self.data, FRF) else 0)

    def _scatter(self, error: Array) -> Array:
        """The mean outer product of the time-domain residuals, in whitened coordinates."""
        scatter, n = dot(error, error.T), self._n_vectors(error)
        # For an FRF, add the residuals that were left when it was estimated, whose covariance is
        # the identity after whitening. Also add a term of the size of the rounding error, which
        # keeps the logarithm finite on noise-free samples.
        rest = n - error.shape[1] + n * (32 * epsilon()) ** 2 + 32 * epsilon() * diagonal(scatter)
        return (scatter + namespace(rest).diag(rest)) / n

    def _logdet(self, error: Array) -> tuple[Array, Array]:
        """m·N·log det Σ̂, and the weight under which that is locally a sum of squares."""
        factor = cholesky(self._scatter(error))
        logarithms = namespace(factor).log(diagonal(factor))
        return 2 * self._n_vectors(error) * logarithms.sum(), inverse(factor)


def parameter_scale(model: Model, free: np.ndarray) -> Any:
    """A power of two near each parameter's size: exact, and it keeps JᵀJ in float32's range."""
    start = take(flat_theta(model), free)
    xp = namespace(start)
    size = xp.abs(constant(start))
    return power_of_two(xp.where(size > 0, xp.maximum(size, 2.0**-40), 1))
