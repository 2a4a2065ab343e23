"""The record of a summarised study."""

import math

import numpy as np

from msjax._types import ArrayLike
from msjax.studies.moments import Moments
from msjax.studies.records import Failures
from msjax.studies.summary import Summary
from msjax.studies.trial import Layout

MAX_FAILED_INDICES = 1000


class Tally:
    """Feeds the successful runs to `Moments` in blocks of a fixed length.

    The blocks do not depend on how the runs arrive, so neither does the summary.
    """

    def __init__(self, layout: Layout, n_runs: int, bins: ArrayLike | None) -> None:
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
