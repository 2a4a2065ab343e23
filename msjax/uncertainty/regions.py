"""Confidence regions for the parameters that are valid at any record length."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from msjax._arrays import (
    confidence_level,
    epsilon,
    is_traced,
    matmul,
    put,
    take,
    to_device,
    to_host,
)
from msjax._pytree import pytree, static
from msjax._types import ArrayLike, ParameterSelection, PyTree
from msjax.fitting.balance import balanced
from msjax.fitting.bounds import free_indices, with_fixed
from msjax.fitting.cost import require_match
from msjax.fitting.dense.problem import DenseProblem, parameter_scale
from msjax.fitting.errors.spread import Spread, spread_of
from msjax.fitting.fit import fit
from msjax.frf.frf import FRF
from msjax.frf.joint import FRFs, joined, parts_of
from msjax.models.model import Model, same_structure, unconstrained
from msjax.uncertainty.intervals import extent

_KINDS = ("projected", "residual", "ellipsoid")
# The projected region also tests the part of the residual that the parameters cannot change, and
# spends this fraction of the risk 1 − level on that test.
# Derived: at a level of 95 % and known noise, that widens the region by at most 0.21 %.
_GUARD_RISK_FRACTION = 0.01


@pytree
class ConfidenceRegion:
    """A set of parameters that contains the true ones with a given probability.

    It comes from `confidence_region`.

    Attributes:
        level: That probability.
        kind: The test that defines the region, as given to `confidence_region`.
        exact: Whether the probability is exact at this record length, under the noise model.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> region = ms.confidence_region(frf, plant, level=0.9)
        >>> region.level, region.kind, region.exact
        (0.9, 'projected', True)
    """

    _objective: DenseProblem
    _limits: Any  # the limit on each test statistic, for each rank of the Jacobian
    _center: Any  # the estimate, JᵀJ there, its rank and the cost, if the statistics need them
    level: float = static()
    kind: str = static()
    exact: bool = static()

    def contains(self, theta: Model | ArrayLike | Mapping[str, PyTree]) -> Bool[Array, ""]:
        """Test whether the region contains some parameters.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            theta: A vector (n_theta,), or a model of the same structure. For a `GreyBox` or
                `Parametric` model it may be a tree like `params`.

        Returns:
            One flag. It is false if a fixed parameter has another value, and if anything is NaN.

        Raises:
            ValueError: If `theta` belongs to another structure.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
            >>> print(ms.confidence_region(frf, plant).contains([4, 0.4, 4]))
            True
        """
        model = self._objective.model
        if isinstance(theta, Model):
            if not same_structure(theta, model):
                raise ValueError(f"the region is for the parameters of {model!r}, not {theta!r}")
            theta = theta.theta
        values: PyTree = theta  # A `Parametric` model also takes a tree like its `params`.
        return _contains(self, model.with_theta(values).theta)

    def intervals(self) -> np.ndarray:
        """Search for the least and the greatest value of each parameter in the region.

        The search keeps to the part of the region around the estimate. The intervals apply to all
        parameters at once, and need not be symmetric.

        This is a workflow: it needs concrete values.

        Returns:
            (n_theta, 2) lower and upper ends. A side on which the region is open is infinite.

        Raises:
            ValueError: If the region is empty because the structure cannot explain the data, or the
                fit from the region's model does not converge.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
            >>> print(ms.confidence_region(frf, plant).intervals()[1].round(2))
            [0.39 0.41]
        """
        objective = self._objective
        if is_traced(self) or self._limits.ndim != 2:
            raise ValueError("intervals() needs one concrete region: call it outside jit and vmap")
        center = _center(objective) if self._center is None else self._center
        x, information, rank, cost = to_host(center)
        if not np.isfinite(x).all():
            raise ValueError("the fit from this model did not converge: pass a fitted model")
        if not (np.asarray(_usage(self, x)) <= 1).all():
            raise ValueError(
                f"the region is empty around the estimate, as at the {self.level:g} level no model "
                "there explains the data: see Fit.p_value, and try a richer structure"
            )
        if self.kind == "ellipsoid":
            size = to_host(self._limits)[rank, 0] * _variance(objective, rank, cost)
            radius = spread_of(information).std() * np.sqrt(size)
            ends = np.stack([x - radius, x + radius])
        else:
            ends = extent(lambda x: _usage_and_slopes(self, x), lambda x: _spread(self, x), x)
        theta, free = to_host(objective.model.theta), np.array(objective.free)
        return np.stack([put(theta, free, end * to_host(objective.scale)) for end in ends], axis=1)

    def __repr__(self) -> str:
        exact = "exact" if self.exact else "approximate"
        return f"ConfidenceRegion({self.kind}, level={self.level:g}, {exact})"


def confidence_region(
    frf: FRFs,
    model: Model,
    level: float = 0.95,
    *,
    kind: str = "projected",
    fixed: ParameterSelection | None = None,
) -> ConfidenceRegion:
    """Find the parameters that the data do not reject, with a level that is exact in short records.

    At the true parameters the whitened residual between the FRF and the model is exactly standard
    normal, by Theorem 2 of the paper. The region contains every θ whose residual passes a test of
    that.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        frf: One FRF, or a list of independent ones with the same channels.
        model: The structure. Its values are those of the fixed parameters, and the start of a fit
            where an estimate is needed: for the ellipsoid and for intervals.
        level: The probability of containing the truth, between 0 and 1.
        kind: "projected" tests the part of the residual that the parameters can move, which has one
            degree of freedom for each independent parameter; a loose test of the rest rules out
            other stationary points. "residual" tests the whole cost. "ellipsoid" is the usual
            asymptotic region from the noise model's covariance, and is never exact.
        fixed: The parameters that are known, as for `fit`.

    Returns:
        The region.

    Raises:
        ValueError: If the model does not match the FRF, the kind needs a noise level that the FRF
            lacks, or a fit that is needed does not converge.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> region = ms.confidence_region(frf, plant, level=0.95)
        >>> print(region.exact, region.contains(plant), region.contains([4, 0.4, 5]))
        True True False
    """
    parts = parts_of(frf)
    frf = joined(parts)
    require_match(frf, model)
    if len(parts) > 1 and not frf.noise_level.has_scale:
        _, frf = balanced(parts, lambda x: fit(x, model, fixed=fixed, errors="noise"))
    level = confidence_level(level)
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}, but is {kind!r}")
    model = unconstrained(with_fixed(model, fixed))
    free = free_indices(model, fixed)
    scale = parameter_scale(model, free)
    objective = DenseProblem(frf, model, scale, tuple(free.tolist()))
    noise, n_y = frf.noise_level, frf.response.shape[1]
    exact, center = frf.exact and noise.has_exact_law, None
    if kind == "residual":
        noise.require_scale('kind="residual"')
        limits = np.array([[noise.error_quantile(frf.n_values, n_y, level)]])
    else:
        limits = _limits(frf, len(free), level, guarded=kind == "projected")
        exact = exact and kind == "projected" and noise.projects_exactly(n_y)
    if kind == "ellipsoid" or not frf.noise_level.has_scale:
        center = _center(objective)
        if not is_traced(center):
            if not np.isfinite(center[0]).all():
                raise ValueError("the fit from this model did not converge: pass a fitted model")
            if not frf.noise_level.has_scale and int(center[2]) >= frf.n_values:
                noise.require_scale("a model that can match any data")
    return to_device(ConfidenceRegion(objective, limits, center, level, kind, exact))


def _limits(frf: FRF, n_free: int, level: float, guarded: bool) -> np.ndarray:
    """Limits on the projected squares and on the rest, for each rank from 0 to `n_free`.

    The two statistics are independent, so the product of their levels is the region's.
    """
    d, n_y, noise = frf.n_values, frf.response.shape[1], frf.noise_level
    limits = np.full((n_free + 1, 2), np.inf)
    for rank in range(min(n_free, d) + 1):
        rest, terms = d - rank, max(rank, 1)
        guard = 1 - _GUARD_RISK_FRACTION * (1 - level) if guarded and rest else 1.0
        limits[rank, 0] = noise.projected_quantile(terms, rest, n_y, level / guard)
        if guard < 1:
            limits[rank, 1] = noise.rest_quantile(terms, rest, n_y, guard)
    return limits


@jax.jit
def _center(objective: DenseProblem) -> tuple[Array, Array, Array, Array]:
    """The scaled estimate, JᵀJ there, its rank and the cost. NaN if the fit does not converge."""
    free = np.array(objective.free)
    fixed = np.setdiff1d(np.arange(len(objective.model.theta)), free)
    result = fit(objective.data, objective.model, fixed=fixed.tolist(), errors="noise")  # type: ignore[arg-type]
    x = jnp.where(result.converged, take(result.model.theta, free) / objective.scale, jnp.nan)
    return x, objective.quadratic(x).hessian, result._spread.rank, result.cost


def _variance(objective: DenseProblem, rank: Any, rest: Any) -> Any:
    """The variance of a whitened error, if the rest of the residual can join its estimate; or 1.

    That also makes the two statistics independent.
    """
    frf = objective.data
    assert isinstance(frf, FRF)
    prior = frf.noise_level.scalar_dof(frf.response.shape[1])
    return 1 if prior is None else (prior + rest) / (prior + frf.n_values - rank)


@jax.jit
def _usage(region: ConfidenceRegion, x: Array) -> Array:
    """Each test statistic over its limit. The region is where none of these ratios exceeds 1."""
    objective, frf = region._objective, region._objective.data
    assert isinstance(frf, FRF)
    if region.kind == "residual":
        return objective.cost(x) / region._limits[0]
    if region.kind == "ellipsoid":
        center, information, rank, rest = region._center
        projected = matmul(x - center, matmul(information, x - center))
    else:
        local = objective.quadratic(x)
        covariance, _, rank, *_ = spread_of(local.hessian)
        projected = matmul(local.gradient, matmul(covariance, local.gradient))
        rest = local.value - projected
    projected /= _variance(objective, rank, rest)
    if not frf.noise_level.has_scale:
        rest = objective.cost(x) / region._center[3]
    return jnp.stack([projected, rest]) / region._limits[rank]


@jax.jit
def _usage_and_slopes(region: ConfidenceRegion, x: Array) -> tuple[Array, Array]:
    return jax.jacrev(lambda x: (_usage(region, x),) * 2, has_aux=True)(x)[::-1]


@jax.jit
def _spread(region: ConfidenceRegion, x: Array) -> Spread:
    """The ellipsoid about `x` that is roughly as large as the region."""
    covariance, unseen, rank, *_ = spread_of(region._objective.quadratic(x).hessian)
    size = region._limits[0 if region.kind == "residual" else rank, 0]
    if region._center is not None:
        size *= region._center[3] / (region._objective.data.n_values - rank)  # type: ignore[union-attr]
    return Spread(covariance * size, unseen * size, rank)


@jax.jit
def _contains(region: ConfidenceRegion, theta: Array) -> Array:
    objective, free = region._objective, np.array(region._objective.free)
    values = take(theta, free)
    kept = put(objective.model.theta, free, values)
    same = (jnp.abs(theta - kept) <= 8 * epsilon() * jnp.abs(kept)).all()
    return same & (_usage(region, values / objective.scale) <= 1).all()
