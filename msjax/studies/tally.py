"""The record of a summarised study."""

import numpy as np

from msjax._types import ArrayLike
from msjax.studies.layout import Layout, real_columns
from msjax.studies.moments import Moments, Statistics
from msjax.studies.records import Failures
from msjax.studies.summary import Summary

# Convention: a limit on memory, of 8 kB for the indices of failed runs. Further ones are counted.
MAX_FAILED_INDICES = 1000
# The last RECENT_RUNS runs of a full block are kept, so that a checkpoint can recognise its trial.
# Tried, with studies that end on a full block and a trial that was altered in 1 % of its runs: the
# change is noticed for 2 of 6 seeds. At half this value it is for 1, and at twice for all 6.
RECENT_RUNS = 128


class Tally:
    """Feeds the successful runs to `Moments` in blocks of a fixed length.

    The blocks do not depend on how the runs arrive, so neither does the summary.
    """

    def __init__(self, layout: Layout, n_runs: int, bins: ArrayLike | None) -> None:
        if layout.key_kinds:
            raise ValueError("random keys have no summary: leave them out of the trial's result")
        size = layout.n_components
        if size == 0:
            raise ValueError("the trial returns only empty arrays: return something to summarise")
        self.layout = layout
        self.n_runs = n_runs
        self.done = 0
        self.failures = Failures(MAX_FAILED_INDICES)
        self.moments = Moments(size, None if bins is None else _checked_bins(bins, size))
        self.block = np.empty((size, block_length(size)))
        self.filled = 0
        self.recent = np.empty((size, 0))  # the end of the block before this one

    def add(self, leaves: list[np.ndarray], failed: np.ndarray) -> None:
        self.failures.add(self.done, failed)
        self.done += len(failed)
        columns = [real_columns(leaf) for leaf in leaves]
        self.add_successful([x[~failed] for x in columns] if failed.any() else columns)

    def add_successful(self, columns: list[np.ndarray]) -> None:
        """Take in the components of some runs, in pieces of shape (runs, some components)."""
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
                self._flush()

    def add_reduced(self, parts: list[np.ndarray], failed: np.ndarray) -> None:
        """Take in runs that a device has reduced: the last of them, and the `Statistics` of all."""
        self._flush()
        self.failures.add(self.done, failed)
        self.done += len(failed)
        self.moments.merge(Statistics(*parts[1:]))
        latest = parts[0][:, np.flatnonzero(~failed[-RECENT_RUNS:])]
        self.recent = latest if len(failed) > RECENT_RUNS else _last(self.recent, latest)

    def _flush(self) -> None:
        if self.filled:
            self.moments.add(self.block[:, : self.filled])
            self.recent = _last(self.recent, self.block[:, : self.filled][:, -RECENT_RUNS:])
            self.filled = 0

    def state(self) -> dict[str, np.ndarray]:
        pending = self.block[:, : self.filled]
        return {**self.moments.arrays(), "pending": pending, "recent": self.recent}

    def result(self) -> Summary:
        self._flush()
        failures = self.failures
        return Summary(self.done, failures.count, failures.indices, self.layout, self.moments)


def _last(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.concatenate([earlier, later], axis=1)[:, -RECENT_RUNS:]


def block_length(n_components: int) -> int:
    """The runs in one block. The first block places the fine histogram."""
    # A block takes at most 512 kB. But it has at least 128 runs, however many components there are,
    # so that their quartiles can be estimated.
    return min(max(2**16 // n_components, 128), 2**14)


def _checked_bins(bins: ArrayLike | None, size: int) -> np.ndarray:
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
