"""The uncertainty of a model's parameters."""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import dot, local, mapped, namespace
from msjax._linalg import diagonal, with_derivatives
from msjax._types import AnyArray
from msjax.fitting.solve.redundancy import Axes, gauge_of

# A quantity is undetermined if its variance from the directions that the data leave undetermined
# (`Spread.unseen`) exceeds _UNSEEN_RATIO times its variance from the others. Rounding in
# `Spread.unseen`, whose entries are huge, is far below this margin.
# Tried: no case changes from half to twice this value.
_UNSEEN_RATIO = 1e3
# A robust covariance of more than _DENSE_COORDINATES variables is not formed as a matrix, but kept
# as the random draws of the error whose mean square it is.
# Convention: a limit on memory. At this size the matrix takes 512 kB, as much as 256 draws do.
_DENSE_COORDINATES = 256


class ByOutput(NamedTuple):
    """Errors that each group of outputs has to itself: theta[index] = mixing · (factor · z).

    The z are independent unit normals, of shape (groups, m).
    """

    index: Any  # (groups, n)
    factor: Any  # (groups, n, m)
    mixing: Any  # (groups, groups) where correlated noise ties the outputs together, or None

    def mixed(self, values: AnyArray) -> Any:
        """`mixing` applied to (groups, n)."""
        return values if self.mixing is None else dot(self.mixing, values)

    def variance(self) -> Any:
        """(groups, n)."""
        own = (local(self.factor) ** 2).sum(axis=2)
        return own if self.mixing is None else dot(local(self.mixing) ** 2, own)

    def along(self, slopes: AnyArray) -> Any:
        """Derivatives (quantities, parameters), as derivatives by z."""
        xp = namespace(self, slopes)
        own = xp.asarray(slopes)[:, self.index].swapaxes(0, 1)
        if self.mixing is not None:
            own = dot(self.mixing.T, own.reshape(len(own), -1)).reshape(own.shape)
        return dot(own, self.factor).swapaxes(0, 1).reshape(len(slopes), -1)

    def placed(self, values: AnyArray, size: int) -> Any:
        """A vector over all parameters, with `values` at `index` and zeros elsewhere."""
        xp = namespace(self, values)
        if xp is np:
            return np.bincount(np.ravel(self.index), np.ravel(values), size).astype(values.dtype)
        return xp.zeros(size, values.dtype).at[self.index].set(values)


class Spread(NamedTuple):
    """The uncertainty of parameters, of which some combinations may be undetermined.

    A large model has far more entries in `theta` than independent errors, so these have
    coordinates of their own: δtheta = `directions` · x + `by_output`. Any coordinates beyond the
    side of `covariance` are independent and of unit variance.
    """

    covariance: Any  # of the coordinates, along the directions that the data determine
    unseen: Any  # a lower bound on the covariance along the undetermined directions
    rank: Any
    directions: Any = None  # (parameters, coordinates); None for the identity
    by_output: ByOutput | None = None

    def scaled(self, factor: Any) -> "Spread":
        """The spread if all variances are `factor` times as large."""
        own, directions = self.by_output, self.directions
        if directions is not None:
            beyond = np.arange(directions.shape[1]) >= len(self.covariance)
            directions = directions * namespace(factor).where(beyond, factor**0.5, 1)[None]
        if own is not None:
            own = own._replace(factor=own.factor * factor**0.5)
        return Spread(self.covariance * factor, self.unseen * factor, self.rank, directions, own)

    def along(self, slopes: AnyArray) -> Any:
        """Derivatives (quantities, parameters), as derivatives by the coordinates."""
        if self.directions is None:
            return slopes
        parts = [dot(slopes, self.directions)]
        parts += [] if self.by_output is None else [self.by_output.along(slopes)]
        return namespace(parts).concatenate(parts, axis=1)

    @property
    def n_coordinates(self) -> int:
        if self.directions is None:
            return len(self.covariance)
        own = (0,) if self.by_output is None else self.by_output.factor.shape[::2]
        return self.directions.shape[1] + int(np.prod(own))

    def shift(self, coordinates: AnyArray) -> Any:
        """The change of `theta` for given coordinates."""
        if self.directions is None:
            return coordinates
        n, own = self.directions.shape[1], self.by_output
        change = dot(self.directions, coordinates[:n])
        if own is None:
            return change
        values = dot(own.factor, coordinates[n:].reshape(len(own.factor), -1, 1))[:, :, 0]
        return change + own.placed(own.mixed(values), len(change))

    def basis(self) -> Any:
        """(parameters, coordinates): how `theta` moves with each coordinate."""
        size = len(self.covariance if self.directions is None else self.directions)
        if self.by_output is None:
            return (
                np.eye(size, dtype=self.covariance.dtype)
                if self.directions is None
                else self.directions
            )
        xp, (index, factor, mixing) = namespace(self), self.by_output
        mixing = np.eye(len(index), dtype=bool) if mixing is None else local(mixing)
        own = mixing[:, None, :, None] * local(factor).swapaxes(0, 1)[None]
        own = xp.pad(own.reshape(index.size, -1), ((1, 0), (0, 0)))
        places = np.arange(1, index.size + 1, dtype=np.int32).reshape(index.shape)
        rows = self.by_output.placed(places, size)
        return xp.concatenate([self.directions, own[rows]], axis=1)

    def in_coordinates(self) -> "Spread":
        """The spread of the coordinates themselves."""
        return Spread(self.covariance, self.unseen, self.rank)

    def with_draws(self, draws: AnyArray, wanted: AnyArray, factor: Any) -> "Spread":
        """Where `wanted`, the spread of `draws` (k, coordinates), and otherwise `scaled(factor)`.

        The result has the same shapes either way.
        """
        xp, n, k = namespace(self, draws, wanted), len(self.covariance), draws.shape[0]
        if draws.shape[1] == n or draws.shape[1] <= _DENSE_COORDINATES:
            more = draws.shape[1] - n
            own = xp.pad(self.covariance, (0, more)) + np.diag(np.arange(n + more) >= n)
            covariance = xp.where(wanted, dot(draws.T, draws) / k, own * factor)
            directions = None if self.directions is None else self.basis()
            return Spread(
                covariance, xp.pad(self.unseen * factor, (0, more)), self.rank, directions
            )
        rest = self.scaled(xp.where(wanted, 0, 1).astype(draws.dtype)).scaled(factor)
        extra = mapped(self.shift, draws).T * wanted / k**0.5
        return rest._replace(
            unseen=self.unseen * factor, directions=xp.concatenate([rest.directions, extra], axis=1)
        )

    def mapped(self, slopes: AnyArray) -> "Spread":
        """The spread of quantities with the derivatives `slopes`, (quantities, parameters)."""
        rows, n = self.along(slopes), len(self.covariance)
        covariance, unseen = (dot(dot(rows[:, :n], x), rows[:, :n].T) for x in self[:2])
        if rows.shape[1] > n:
            covariance = covariance + dot(rows[:, n:], rows[:, n:].T)
        return Spread(covariance, unseen, self.rank)

    def dense(self) -> "Spread":
        """The spread with `theta` itself as the coordinates."""
        return self if self.directions is None else self.in_coordinates().mapped(self.basis())

    def std(self, slopes: AnyArray | None = None) -> Any:
        """Standard errors of the parameters, or of quantities with the derivatives `slopes`.

        They are infinite if undetermined. Complex slopes give √E|error|².
        """
        if slopes is not None:
            parts = (slopes.real, slopes.imag) if np.iscomplexobj(slopes) else (slopes,)
            found = [self.variances(self.along(part)) for part in parts]
            seen, unseen = (sum(x[1:], x[0]) for x in zip(*found, strict=True))
            return standard_error(seen, unseen)
        if self.directions is None:
            return standard_error(*(diagonal(local(x)) for x in self[:2]))
        seen, unseen = self.variances(local(self.directions))
        if self.by_output is not None:
            seen = seen + self.by_output.placed(self.by_output.variance(), len(seen))
        return standard_error(seen, unseen)

    def variances(self, rows: AnyArray) -> tuple[Any, Any]:
        """The seen and the unseen variance of quantities, from derivatives by the coordinates."""
        own, rest = rows[:, : len(self.covariance)], rows[:, len(self.covariance) :]
        seen, unseen = ((dot(own, x) * own).sum(axis=-1) for x in self[:2])
        return seen + (rest**2).sum(axis=-1), unseen


def standard_error(seen: AnyArray, unseen: AnyArray) -> Any:
    """The root of a variance, or infinity if the quantity is undetermined."""
    xp = namespace(seen, unseen)
    none = seen <= 0
    root = xp.where(none, 0, xp.sqrt(xp.where(none, 1, seen)))
    return xp.where(unseen > _UNSEEN_RATIO * xp.abs(seen), np.inf, root)


def spread_of(information: AnyArray, size: AnyArray | None = None) -> Spread:
    """Invert an information matrix where it can be inverted. `size` is as for `gauge_of`."""
    unit, null, rank, threshold, known = gauge_of(information, size)
    outer = unit[:, None] * unit[None, :]
    regular = with_derivatives(known, information * outer + null)
    # Subtract regular·null, and not `null`, although their values are equal. Only the product has
    # no effect on determined quantities when the true null space turns with the parameters, so only
    # it gives the right second derivatives.
    covariance = regular - dot(regular, null)
    felt = diagonal(information) != 0
    covariance = (covariance + covariance.T) / 2 * (felt[:, None] & felt[None, :])
    return Spread(covariance * outer, null * outer / threshold, rank)


def spread_along(axes: Axes, columns: AnyArray) -> Spread:
    """The spread of the coordinates along `axes`, from J as (parameters, values).

    If precision has lost a direction, no standard error can be trusted, and all are undetermined.
    """
    xp, rows = namespace(columns, axes), dot(axes.directions.T, columns)
    spread = spread_of(dot(rows, rows.T), 1 + 0 * rows[:, 0])
    return spread._replace(unseen=spread.unseen + xp.where(axes.lost, 1e6, 0) * xp.diag(axes.kept))
