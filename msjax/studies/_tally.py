"""Streaming moments and histograms, in float64 and in memory that does not grow with the runs."""

import math
from typing import Any

import numpy as np

from msjax.studies._records import Failures
from msjax.studies._summary import MAX_COVARIANCE, Summary
from msjax.studies._trial import Layout

# The fine histogram is uniform in asinh((x - median) / spread): even near the median, logarithmic
# in the tails, and reaching at least sinh(16), or four million, spreads to each side.
REACH = 16.0
MAX_FAILED_INDICES = 1000


class Moments:
    """The statistics of blocks of values, each of shape (components, runs)."""

    def __init__(self, size: int, bins: np.ndarray | None) -> None:
        # An odd number puts the median in the middle of a bin; wide results get fewer bins.
        n_bins = min(max(2**23 // size, 256), 4096) | 1
        self.bins = bins
        self.count = np.zeros((), np.int64)
        self.centre, self.spread = np.zeros(size), np.ones(size)
        self.reach = np.full(size, REACH)
        self.offset = np.zeros(size)  # of the mean from the centre
        self.scatter = np.zeros((size, size) if size <= MAX_COVARIANCE else size)
        self.minimum, self.maximum = np.full(size, np.inf), np.full(size, -np.inf)
        # The first and last column of each histogram count what lies outside its edges.
        self.fine_counts = np.zeros((size, n_bins + 2), np.int64)
        self.counts = np.zeros((size, 0 if bins is None else bins.shape[1] + 1), np.int64)

    def add(self, values: np.ndarray) -> None:
        before, added = int(self.count), values.shape[1]
        if before == 0:
            self._place_grid(values)
        self.minimum = np.minimum(self.minimum, values.min(axis=1))
        self.maximum = np.maximum(self.maximum, values.max(axis=1))
        centred = values - self.centre[:, None]
        self._count(values, centred)
        # Chan's update: only deviations from a mean are ever squared.
        mean = centred.mean(axis=1)
        centred -= mean[:, None]
        shift = mean - self.offset
        weight = before * added / (before + added)
        if self.scatter.ndim == 2:
            self.scatter += centred @ centred.T + weight * np.outer(shift, shift)
        else:
            self.scatter += np.einsum("ij,ij->i", centred, centred) + weight * shift**2
        self.offset += shift * (added / (before + added))
        self.count += added

    def _place_grid(self, values: np.ndarray) -> None:
        low, self.centre, high = np.quantile(values, [0.25, 0.5, 0.75], axis=1)
        # Where most runs give one value, the others set the scale; failing that, the value does.
        deviation = np.abs(values - self.centre[:, None])
        nearest = np.where(deviation > 0, deviation, np.inf).min(axis=1)
        fallback = np.where(self.centre == 0, 1.0, np.abs(self.centre)) * 1e-3
        self.spread = np.where(high > low, (high - low) / 2, nearest)
        self.spread = np.where(np.isfinite(self.spread), self.spread, fallback)
        # Edges must differ in floating point, and reach well past a cluster that is very narrow.
        floor = np.maximum(1024 * np.spacing(np.abs(self.centre)), 1e-30 * deviation.max(axis=1))
        self.spread = np.maximum(self.spread, floor)
        self.reach = np.maximum(REACH, np.arcsinh(deviation.max(axis=1) / self.spread) + 4)

    def _count(self, values: np.ndarray, centred: np.ndarray) -> None:
        size, columns = self.fine_counts.shape
        with np.errstate(over="ignore"):  # infinity lands in the outer column, where it belongs
            position = np.arcsinh(centred / self.spread[:, None])
        position *= (columns - 2) / (2 * self.reach[:, None])
        position += columns / 2
        index = np.clip(position, 0, columns - 1, out=position).astype(np.intp)
        index += columns * np.arange(size)[:, None]
        np.add.at(self.fine_counts.reshape(-1), index.reshape(-1), 1)
        if self.bins is not None:
            for counts, row, edges in zip(self.counts, values, self.bins, strict=True):
                inside, _ = np.histogram(row, edges)
                below = np.count_nonzero(row < edges[0])
                counts += np.r_[below, inside, row.size - below - inside.sum()]

    def fine_edges(self, component: int) -> np.ndarray:
        grid = np.sinh(self.reach[component] * np.linspace(-1, 1, self.fine_counts.shape[1] - 1))
        return self.centre[component] + self.spread[component] * grid

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if name != "bins"}


class Tally:
    """Feeds the successful runs to `Moments` in blocks of a fixed length.

    The blocks do not depend on how the runs arrive, so neither does the summary.
    """

    def __init__(self, layout: Layout, n_runs: int, bins: Any) -> None:
        if layout.key_kinds:
            raise ValueError("random keys have no summary: leave them out of the trial's result")
        size = sum(math.prod(x.shape) * (2 if x.dtype.kind == "c" else 1) for x in layout.leaves)
        if size == 0:
            raise ValueError("the trial returns only empty arrays: return something to summarise")
        self.layout = layout
        self.n_runs = n_runs
        self.done = 0
        self.failures = Failures(MAX_FAILED_INDICES)
        self.moments = Moments(size, None if bins is None else _checked_bins(bins, size))
        self.block = np.empty((size, min(max(2**16 // size, 128), 2**14)))
        self.filled = 0

    def add(self, leaves: list[np.ndarray], failed: np.ndarray) -> None:
        self.failures.add(self.done, failed)
        self.done += len(failed)
        columns = [np.ascontiguousarray(leaf).reshape(len(failed), -1) for leaf in leaves]
        columns = [x.view(x.real.dtype) if x.dtype.kind == "c" else x for x in columns]
        if failed.any():
            columns = [x[~failed] for x in columns]
        start, stop = 0, len(columns[0])
        while start < stop:
            count = min(stop - start, self.block.shape[1] - self.filled)
            row = 0
            for x in columns:
                target = self.block[row : row + x.shape[1], self.filled : self.filled + count]
                target[:] = x[start : start + count].T
                row += x.shape[1]
            start, self.filled = start + count, self.filled + count
            if self.filled == self.block.shape[1]:
                self.moments.add(self.block)
                self.filled = 0

    def state(self) -> dict[str, np.ndarray]:
        return {**self.moments.arrays(), "pending": self.block[:, : self.filled]}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for name, array in self.moments.arrays().items():
            array[...] = state[name]
        self.filled = state["pending"].shape[1]
        self.block[:, : self.filled] = state["pending"]

    def result(self) -> Summary:
        if self.filled:
            self.moments.add(self.block[:, : self.filled])
            self.filled = 0
        failures = self.failures
        return Summary(self.done, failures.count, failures.indices, self.layout, self.moments)


def _checked_bins(bins: Any, size: int) -> np.ndarray:
    try:
        edges = np.array(bins, float)
        if edges.ndim == 0 or edges.shape[-1] < 2:
            raise ValueError
        edges = np.broadcast_to(edges, (size, edges.shape[-1]))
    except (TypeError, ValueError):
        raise ValueError(
            f"bins must hold two or more edges, in one row or in {size} rows, one for each "
            "component. To choose only their number, use Summary.histogram(bins=...) afterwards"
        ) from None
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError("the edges in bins must be finite and increasing: sort them")
    return edges
