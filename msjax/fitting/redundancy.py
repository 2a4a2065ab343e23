"""Directions in which the parameters move without changing the response."""

from typing import Any, NamedTuple

from msjax._arrays import constant, dot, epsilon, namespace
from msjax._linalg import diagonal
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


def gauge_of(information: AnyArray, size: AnyArray | None = None) -> Gauge:
    """Find the null space of a positive semidefinite matrix.

    Args:
        size: the diagonal that sets the matrix's rounding error, if that is not its own.
    """
    xp = namespace(information)
    frozen = constant(information)
    frozen = xp.where(xp.isfinite(frozen).all(), frozen, 0)
    size = diagonal(frozen) if size is None else constant(size)
    unit = 1 / xp.sqrt(xp.where(size > 0, size, 1))
    values, vectors = xp.linalg.eigh(frozen * unit[:, None] * unit[None, :])
    # A few times the rounding error of a sum of products with a unit diagonal.
    threshold = 8 * (len(size) + 8) * epsilon(frozen)
    null = values < threshold
    return Gauge(unit, dot(vectors * null[None], vectors.T), (~null).sum(), threshold)
