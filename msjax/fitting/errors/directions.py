"""Square roots of a covariance that may be singular."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import dot, is_traced, matmul, namespace, to_host
from msjax._linalg import diagonal
from msjax._types import AnyArray
from msjax.fitting.errors.spread import Spread

# The directions that the data leave undetermined are represented by k = _PROBES random ones.
# Derived: they give a quantity's variance along the undetermined directions to a factor χ²_k/k at
# worst, which for k = 8 is below 0.1 with a chance of 0.08 %. That is enough for `standard_error`,
# whose test of whether a quantity is undetermined has a margin of 1000.
_PROBES = 8


def principal_axes(spread: Spread) -> np.ndarray:
    """L of shape (parameters, rank) with L Lᵀ = the covariance of a concrete spread."""
    covariance = to_host(spread.covariance)
    if not np.isfinite(covariance).all():
        return np.full((len(covariance), 1), np.nan)
    moving = np.flatnonzero(diagonal(covariance) > 0)
    size, correlation = _standardized(covariance[np.ix_(moving, moving)])
    roots, vectors = _spectrum(correlation, int(spread.rank))
    axes = np.zeros((len(covariance), np.count_nonzero(roots)))
    axes[moving] = size[:, None] * (vectors * roots)[:, roots > 0]
    return axes


def condensed(spread: Spread) -> tuple[Any, Spread]:
    """Directions in parameter space, as columns, and the same spread in their coordinates.

    A state space has far more parameters than independent ones. If its spread is concrete, the
    principal axes and a few random undetermined directions stand in for them all.
    """
    if spread.directions is not None:
        return spread.basis(), spread.in_coordinates()
    n = len(spread.covariance)
    if is_traced(spread) or n <= int(spread.rank) + _PROBES:
        return np.eye(n, dtype=spread.covariance.dtype), spread
    axes, (covariance, unseen, rank, *_) = principal_axes(spread), to_host(spread)
    size = np.sqrt(np.abs(diagonal(unseen)) + np.abs(diagonal(covariance)))
    size = np.where(size > 0, size, 1)
    scaled = unseen / np.outer(size, size)
    # `scaled` is nearly c·P for a projector P, which is its own square root. So `scaled`/√c serves
    # as the square root of `scaled`, and `multiple` estimates c.
    multiple = (scaled**2).sum() / np.trace(scaled) if np.trace(scaled) > 0 else 1.0
    draws = np.random.default_rng(0).normal(size=(n, _PROBES)) / np.sqrt(_PROBES * multiple)
    seen = np.arange(axes.shape[1] + _PROBES) < axes.shape[1]
    directions = np.concatenate([axes, size[:, None] * (scaled @ draws)], axis=1)
    return directions, Spread(np.diag(1.0 * seen), np.diag(1.0 * ~seen), rank)


def square_root(spread: Spread) -> Any:
    """A square L with L Lᵀ = `spread.covariance`, which is a smooth function of it."""
    size, correlation = _standardized(spread.covariance)
    root = _traced_root if is_traced(spread) else _root
    return size[:, None] * root(
        correlation, spread.rank if spread.directions is None else len(size)
    )


def _standardized(covariance: AnyArray) -> tuple[Any, Any]:
    """The standard deviations and the correlation matrix."""
    xp = namespace(covariance)
    covariance = xp.asarray(covariance)
    none = diagonal(covariance) <= 0
    size = xp.sqrt(xp.where(none, 1, diagonal(covariance)))
    return size * ~none, covariance / (size[:, None] * size[None, :])


def _spectrum(matrix: AnyArray, rank: int | AnyArray) -> tuple[Any, Any]:
    """The roots of the `rank` largest eigenvalues, zero for the others, and the eigenvectors."""
    xp = namespace(matrix, rank)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    kept = xp.arange(len(values))[::-1] < xp.asarray(rank)
    return xp.sqrt(xp.maximum(values, 0)) * kept, vectors


def _root(matrix: AnyArray, rank: int | AnyArray) -> Any:
    roots, vectors = _spectrum(matrix, rank)
    return dot(vectors * roots[None], vectors.T)


_traced_root = jax.custom_jvp(_root)


@_traced_root.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate S = √C by solving S δS + δS S = δC, which avoids eigenvector derivatives."""
    root = _traced_root(*primals)
    roots, vectors = _spectrum(*jax.lax.stop_gradient(primals))
    sums = roots[:, None] + roots[None, :]
    weight = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)

    def solve(_: object, rhs: Array) -> Array:
        return matmul(matmul(vectors, matmul(matmul(vectors.T, rhs), vectors) * weight), vectors.T)

    return root, jax.lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root), tangents[0], solve, symmetric=True
    )
