"""Streaming moments and histograms, in float64 and in memory that does not grow with the runs."""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import dot, each, namespace
from msjax._pytree import pytree, static

# Above MAX_COVARIANCE components, only their variances are kept.
# Convention: a limit on memory, of 32 MB for the covariance.
MAX_COVARIANCE = 2048
# The fine histogram is uniform in asinh((x − median)/spread), from −REACH to REACH or beyond: even
# near the median, and logarithmic in the tails. Derived: it reaches sinh(16) = 4.4·10⁶ spreads to
# each side, and each of 4097 bins is 0.8 % of hypot(spread, x − median) wide.
REACH = 16.0


@pytree
class Grid:
    """Where the histograms of each component lie. `columns` counts the fine one's, tails too."""

    centre: Any
    spread: Any
    reach: Any
    bins: Any
    columns: int = static()

    def fine_index(self, values: Any) -> Any:
        """The column of each value (components, runs) in the fine histogram."""
        xp = namespace(self, values)
        with np.errstate(over="ignore"):  # infinity lands in the outer column, where it belongs
            position = xp.arcsinh((values - self.centre[:, None]) / self.spread[:, None])
        position = position * ((self.columns - 2) / (2 * self.reach[:, None])) + self.columns / 2
        # `fmax` sends the NaN of an FRF's gap to the first column.
        return xp.fmin(xp.fmax(position, 0), self.columns - 1).astype(np.int32)

    def index(self, values: Any) -> Any:
        """The same among `bins`, of which the last includes its upper edge."""
        xp = namespace(self, values)
        index = each(lambda row: xp.searchsorted(*row, side="right"), (self.bins, values))
        return index - (values == self.bins[:, -1:])


class Statistics(NamedTuple):
    """Those of one block of runs, as `Moments` has them."""

    n: Any
    offset: Any
    scatter: Any
    minimum: Any
    maximum: Any
    fine_counts: Any = None
    counts: Any = None


def statistics_of(values: Any, grid: Grid, sound: Any) -> Statistics:
    """Those of the `sound` runs among traced values (components, runs), histograms included."""
    xp = namespace(values)

    def histogram(index: Any, columns: int) -> Any:
        rows, ones = np.arange(len(values))[:, None], sound[None].astype(np.int32)
        return xp.zeros((len(values), columns), np.int32).at[rows, index].add(ones)

    fine = histogram(grid.fine_index(values), grid.columns)
    own = (
        fine[:, :0] if grid.bins is None else histogram(grid.index(values), grid.bins.shape[1] + 1)
    )
    return _moments_of(values, grid.centre, sound[None])._replace(fine_counts=fine, counts=own)


def _moments_of(values: Any, centre: Any, sound: Any = None) -> Statistics:
    xp = namespace(values)

    def masked(x: Any, other: float) -> Any:
        return x if sound is None else xp.where(sound, x, other)

    n = values.shape[1] if sound is None else sound.sum()
    centred = masked(values - centre[:, None], 0)
    offset = centred.sum(axis=1) / xp.maximum(n, 1)
    centred = masked(centred - offset[:, None], 0)
    scatter = dot(centred, centred.T) if len(values) <= MAX_COVARIANCE else (centred**2).sum(axis=1)
    low, high = masked(values, np.inf).min(axis=1), masked(values, -np.inf).max(axis=1)
    return Statistics(n, offset, scatter, low, high)


class Moments:
    """The statistics of blocks of values, each of shape (components, runs)."""

    def __init__(self, size: int, bins: np.ndarray | None) -> None:
        # An odd number of bins puts the median in the middle of one. Above 2048 components there
        # are fewer bins, down to 257, to keep the counts near 64 MB.
        n_bins = min(max(2**23 // size, 256), 4096) | 1
        self.bins = bins
        self.count = np.zeros((), np.int64)
        self.centre, self.spread = np.zeros(size), np.ones(size)
        self.reach = np.full(size, REACH)
        self.offset = np.zeros(size)  # the mean less the centre
        self.scatter = np.zeros((size, size) if size <= MAX_COVARIANCE else size)
        self.minimum, self.maximum = np.full(size, np.inf), np.full(size, -np.inf)
        # The first and last column of each histogram count what lies outside its edges.
        self.fine_counts = np.zeros((size, n_bins + 2), np.int64)
        self.counts = np.zeros((size, 0 if bins is None else bins.shape[1] + 1), np.int64)

    @property
    def grid(self) -> Grid:
        return Grid(self.centre, self.spread, self.reach, self.bins, self.fine_counts.shape[1])

    def add(self, values: np.ndarray) -> None:
        if self.count == 0:
            self.place_grid(values)
        self.merge(_moments_of(values, self.centre))
        _count(self.fine_counts, self.grid.fine_index(values))
        if self.bins is not None:
            _count(self.counts, self.grid.index(values))

    def merge(self, block: Statistics) -> None:
        """Add a block by Chan, Golub and LeVeque (1979), squaring only deviations from means."""
        before, added, shift = int(self.count), int(block.n), block.offset - self.offset
        weighed = shift * (before * added / (before + added))
        self.scatter += block.scatter
        self.scatter += np.outer(weighed, shift) if self.scatter.ndim == 2 else weighed * shift
        self.offset += shift * (added / (before + added))
        self.count += added
        self.minimum = np.minimum(self.minimum, block.minimum)
        self.maximum = np.maximum(self.maximum, block.maximum)
        if block.fine_counts is not None:
            self.fine_counts += block.fine_counts
            self.counts += block.counts

    def place_grid(self, values: np.ndarray) -> None:
        """Centre the fine histogram on the first block's median, and scale it to its spread."""
        low, self.centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=1)
        # If the quartiles coincide, the spread is the distance from the median to the nearest other
        # value. If all values are equal, it is 10⁻³ of their size, or 10⁻³ if they are zero.
        deviation = np.abs(values - self.centre[:, None])
        nearest = np.where(deviation > 0, deviation, np.inf).min(axis=1)
        fallback = np.where(self.centre == 0, 1.0, np.abs(self.centre)) * 1e-3
        self.spread = np.where(high > low, (high - low) / 2, nearest)
        self.spread = np.where(np.isfinite(self.spread), self.spread, fallback)
        # The spread has a lower limit, so that the bins' edges differ in floating point. The reach
        # is widened so that the bins extend well past all values, even if most lie in a narrow
        # cluster.
        floor = np.maximum(1024 * np.spacing(np.abs(self.centre)), 1e-30 * deviation.max(axis=1))
        self.spread = np.maximum(self.spread, floor)
        self.reach = np.maximum(REACH, np.arcsinh(deviation.max(axis=1) / self.spread) + 4)

    def fine_edges(self, component: int) -> np.ndarray:
        grid = np.sinh(self.reach[component] * np.linspace(-1, 1, self.fine_counts.shape[1] - 1))
        return self.centre[component] + self.spread[component] * grid

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if name != "bins"}


def _count(counts: np.ndarray, index: np.ndarray) -> None:
    flat = index + counts.shape[1] * np.arange(len(counts))[:, None]
    np.add.at(counts.reshape(-1), flat.reshape(-1), 1)
