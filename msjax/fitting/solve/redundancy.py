"""Directions in which the parameters move without changing the response."""

from typing import Any, NamedTuple

from msjax._arrays import constant, dot, epsilon, namespace
from msjax._batched import singular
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
    inverse: Any  # of the scaled matrix plus `null`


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
    # Eigenvalues below `threshold` count as zero. It is a few times their rounding error, for a
    # matrix that has been scaled to a unit diagonal.
    threshold = 8 * (len(size) + 8) * epsilon(frozen)
    null = values < threshold
    projector, inverse = (dot(vectors * x[None], vectors.T) for x in (null, 1 / (values + null)))
    return Gauge(unit, projector, (~null).sum(), threshold, inverse)


class Axes(NamedTuple):
    """Directions in which the columns of J are orthonormal, or zero. A constant to autodiff.

    JᵀJ has the square of J's condition number. In these coordinates its nonzero part is I.
    """

    directions: Any  # (parameters, parameters), as columns
    kept: Any  # which of the directions the data determine
    lost: Any  # whether more directions are undetermined than the structure's gauge explains


def axes_of(columns: AnyArray, redundancy: Any, size: AnyArray | None = None) -> Axes:
    """The `Axes` from the singular value decomposition of J, given as (parameters, values).

    Args:
        redundancy: how many directions are null whatever the precision, besides columns of zeros.
        size: the squared norms that set the columns' rounding errors, if those are not their own.
    """
    xp, n, columns = namespace(columns), len(columns), constant(columns)
    columns = xp.where(xp.isfinite(columns).all(), columns, 0)
    size = (columns**2).sum(axis=1) if size is None else constant(size)
    unit, least = 1 / xp.sqrt(xp.where(size > 0, size, 1)), resolution(columns)
    square = xp.linalg.qr(xp.pad((columns * unit[:, None]).T, ((0, n), (0, 0))), mode="r")
    values, vectors = singular(square)
    kept = values > least
    # A determined direction is scaled so that J maps it to a norm of 1. An undetermined one is made
    # as long as it can be while `gauge_of` still finds its eigenvalue to be zero.
    lengths = xp.where(kept, 1 / xp.maximum(values, least), (n * epsilon(columns)) ** 0.5 / least)
    n_values = (columns != 0).any(axis=0).sum()
    expected = xp.maximum(redundancy + (size == 0).sum(), n - n_values)
    return Axes(unit[:, None] * vectors.T * lengths[None], kept, n - kept.sum() > expected)


def resolution(like: AnyArray) -> float:
    """The least singular value of unit columns that counts. It keeps two digits in float32."""
    return epsilon(like) ** 0.65
