"""Directions in which the parameters move without changing the response."""

from typing import Any, NamedTuple

import jax
import numpy as np

from msjax._arrays import dot, epsilon, is_traced, namespace
from msjax._linalg import diagonal, inverse
from msjax._types import AnyArray


class Gauge(NamedTuple):
    """The null space of an information matrix, once scaled to a unit diagonal.

    It is a constant to autodiff. Any fixed slice across the redundant directions gives the right
    derivatives of whatever depends on the response alone, while eigenvectors have no finite
    derivative at repeated eigenvalues.
    """

    unit: Any  # information · unit ⊗ unit has a unit diagonal
    null: Any  # the projector onto the null space
    rank: Any
    threshold: float  # eigenvalues below it count as zero


def gauge_of(information: AnyArray) -> Gauge:
    """Find the null space of a positive semidefinite matrix."""
    xp = namespace(information)
    frozen = jax.lax.stop_gradient(information) if is_traced(information) else information
    frozen = xp.where(xp.isfinite(frozen).all(), frozen, 0)
    size = diagonal(frozen)
    unit = 1 / xp.sqrt(xp.where(size > 0, size, 1))
    values, vectors = xp.linalg.eigh(frozen * unit[:, None] * unit[None, :])
    # A few times the rounding error of a sum of products with a unit diagonal.
    threshold = 8 * (len(size) + 8) * epsilon(frozen)
    null = values < threshold
    return Gauge(unit, dot(vectors * null[None], vectors.T), (~null).sum(), threshold)


class Spread(NamedTuple):
    """The uncertainty of parameters, of which some combinations may be undetermined."""

    covariance: Any  # along the directions that the data determine
    unseen: AnyArray  # the least that the variance can be along the others
    rank: Any

    def mapped(self, slopes: AnyArray) -> "Spread":
        """The spread of quantities with the derivatives `slopes`, (quantities, parameters)."""
        covariance, unseen = (dot(dot(slopes, x), slopes.T) for x in self[:2])
        return Spread(covariance, unseen, self.rank)

    def std(self, slopes: AnyArray | None = None) -> Any:
        """Standard errors of the parameters, or of such quantities; infinite if undetermined.

        Complex slopes give √E|error|².
        """
        xp = namespace(self, slopes)
        if slopes is None:
            seen, unseen = (diagonal(xp.asarray(x)) for x in self[:2])
        else:
            parts = (slopes.real, slopes.imag) if np.iscomplexobj(slopes) else (slopes,)
            seen, unseen = (sum((dot(p, x) * p).sum(axis=-1) for p in parts) for x in self[:2])
        # Rounding in `unseen`, whose entries are huge, is far below this margin.
        undetermined = unseen > 1e3 * xp.abs(seen)
        none = seen <= 0
        root = xp.where(none, 0, xp.sqrt(xp.where(none, 1, seen)))
        return xp.where(undetermined, np.inf, root)


def spread_of(information: AnyArray) -> Spread:
    """Invert an information matrix where it can be inverted."""
    unit, null, rank, threshold = gauge_of(information)
    outer = unit[:, None] * unit[None, :]
    regular = inverse(information * outer + null)
    # The product equals `null` here. Unlike `null`, it stays out of every determined quantity when
    # the true null space turns, which second derivatives need.
    covariance = regular - dot(regular, null)
    felt = diagonal(information) != 0
    covariance = (covariance + covariance.T) / 2 * (felt[:, None] & felt[None, :])
    return Spread(covariance * outer, null * outer / threshold, rank)
