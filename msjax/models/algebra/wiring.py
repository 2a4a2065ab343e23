"""Which channels of some parts feed which others."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# Convention: the number of no part. As a source it stands for the inputs of the whole, and as a
# target for its outputs.
OUTSIDE = -1


class Link(NamedTuple):
    """`sign` times some `outputs` of the part `source` is added to the `inputs` of `target`."""

    source: int
    outputs: tuple[int, ...]
    target: int
    inputs: tuple[int, ...]
    sign: int = 1

    @property
    def leads_back(self) -> bool:
        return OUTSIDE < self.target <= self.source


def link(
    source: int, outputs: Iterable[int], target: int, inputs: Iterable[int], sign: int = 1
) -> Link:
    return Link(source, tuple(map(int, outputs)), target, tuple(map(int, inputs)), sign)


def whole(source: int, target: int, n: int, sign: int = 1) -> Link:
    """The link of the first `n` channels, in their order."""
    return link(source, range(n), target, range(n), sign)


class Wiring(NamedTuple):
    """The (outputs, inputs) of the whole, and its links. Any that lead back close a loop."""

    shape: tuple[int, int]
    links: tuple[Link, ...]

    @property
    def has_loop(self) -> bool:
        return any(x.leads_back for x in self.links)

    def suits(self, shapes: Sequence[tuple[int, ...]]) -> bool:
        """Whether it has no loop, and feeds every one of parts with these (outputs, inputs)."""
        if len(self.shape) != 2 or {x.target for x in self.links} != {*range(OUTSIDE, len(shapes))}:
            return False
        shapes = [*shapes, self.shape[::-1]]
        return (
            len(shapes) > 1
            and not self.has_loop
            and all(
                OUTSIDE <= x.source < len(shapes) - 1
                and len(x.outputs) == len(x.inputs)
                and {*x.outputs} <= {*range(shapes[x.source][0])}
                and {*x.inputs} <= {*range(shapes[x.target][1])}
                for x in self.links
            )
        )

    @property
    def is_parallel(self) -> bool:
        """Whether no part feeds another."""
        return all(OUTSIDE in (x.source, x.target) for x in self.links)


def flow(
    wiring: Wiring,
    shapes: Sequence[tuple[int, ...]],
    parts: Sequence[T],
    wire: Callable[[np.ndarray], T],
    times: Callable[[T, T], T],
    plus: Callable[[T, T], T],
) -> T:
    """The whole of a wiring without a loop, in any algebra: of responses, bounds or delays.

    Args:
        shapes: each part's (outputs, inputs).
        wire: makes a part of a matrix of 0 and ±1.
        times: gives its first argument after its second.
    """
    found: dict[int, T] = {}

    def entering(target: int) -> T | None:
        """From the inputs of the whole to those of `target`; None if that is the identity."""
        terms, matrices = [], _matrices(wiring, tuple(shapes), target)
        for source, matrix in matrices.items():
            plain = np.array_equal(matrix, np.eye(len(matrix)))
            if source != OUTSIDE:
                terms.append(found[source] if plain else times(wire(matrix), found[source]))
            elif plain and len(matrices) == 1 and target != OUTSIDE:
                return None
            else:
                terms.append(wire(matrix))
        return functools.reduce(plus, terms)

    for k, part in enumerate(parts):
        found[k] = part if (before := entering(k)) is None else times(part, before)
    return entering(OUTSIDE)  # type: ignore[return-value]


@functools.lru_cache(maxsize=1024)
def _matrices(wiring: Wiring, shapes: tuple, target: int) -> dict[int, np.ndarray]:
    """For each source of `target`, the matrix of its links."""
    shapes = (*shapes, wiring.shape[::-1])
    found: dict[int, np.ndarray] = {}
    for source, outputs, _, inputs, sign in (x for x in wiring.links if x.target == target):
        empty = np.zeros((shapes[target][1], shapes[source][0]), np.int8)
        np.add.at(found.setdefault(source, empty), (list(inputs), list(outputs)), sign)
    return found
