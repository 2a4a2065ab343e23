"""What a study keeps of its runs: the failures, and by default every result."""

import numpy as np

from msjax._types import PyTree
from msjax.studies.hosts import as_bytes
from msjax.studies.trial import Layout


class Failures:
    """The number of failed runs, and the indices of the first `limit` of them."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.count = 0
        self._parts = [np.zeros(0, np.int64)]

    def add(self, start: int, failed: np.ndarray) -> None:
        found = np.flatnonzero(failed)
        if found.size and self.count < self.limit:
            self._parts.append(start + found[: self.limit - self.count])
        self.count += found.size

    @property
    def indices(self) -> np.ndarray:
        return np.concatenate(self._parts)

    def restore(self, count: int, indices: np.ndarray) -> None:
        self.count, self._parts = count, [indices]


class Stack:
    """Every result, stacked over runs."""

    def __init__(self, layout: Layout, n_runs: int) -> None:
        self.layout = layout
        self.n_runs = n_runs
        self.done = 0
        self.failures = Failures(n_runs)
        try:
            self.leaves = [np.empty((n_runs, *leaf.shape), leaf.dtype) for leaf in layout.leaves]
        except MemoryError as error:
            raise ValueError(
                f"the results of {n_runs} runs do not fit in memory: "
                "pass summary=True, or return less from the trial"
            ) from error

    def add(self, leaves: list[np.ndarray], failed: np.ndarray) -> None:
        for stacked, leaf in zip(self.leaves, leaves, strict=True):
            stacked[self.done : self.done + len(failed)] = leaf
        self.failures.add(self.done, failed)
        self.done += len(failed)

    def state(self) -> dict[str, np.ndarray]:
        # As bytes, because the .npy format lacks some of JAX's types, such as bfloat16.
        return {f"leaf_{i}": as_bytes(leaf[: self.done]) for i, leaf in enumerate(self.leaves)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for i, leaf in enumerate(self.leaves):
            as_bytes(leaf[: self.done])[:] = state[f"leaf_{i}"]

    def result(self) -> PyTree:
        return self.layout.unflatten(self.leaves)
