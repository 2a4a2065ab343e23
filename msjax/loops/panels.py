"""Searching the frequency axis by splitting the panels in which something may still hide.

A panel is an interval with the values at its ends and at its middle. Peaks, crossings, windings and
integrals differ only in which panels they find urgent. The search is a constant to autodiff: each
result is computed anew from the nodes that it has found.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, epsilon, is_traced, namespace, repeat_while
from msjax._batched import on_accelerator, scattered
from msjax._types import PyTree

# Each round splits the _SPLITS_PER_ROUND most urgent panels, and a search fails after _MAX_ROUNDS.
# Tried: no case changes from half to twice either value. Of 6 loops with a long delay, the search
# fails for 3 with 1/16 of the splits, and for all 6 with 1/16 of the rounds.
_SPLITS_PER_ROUND, _MAX_ROUNDS = 24, 64


class Panels(NamedTuple):
    """Intervals of frequency, in no order, with three nodes each. Unused ones have no width."""

    omega: Array  # (panels, 3)
    values: Any  # a tree of (panels, 3, ...)

    @property
    def width(self) -> Array:
        return self.omega[:, 2] - self.omega[:, 0]

    @property
    def divisible(self) -> Array:
        return self.width > epsilon() ** 0.65 * self.omega[:, 2]


def refined(
    evaluate: Callable[[Array], PyTree],
    edges: Array,
    urgency: Callable[[Panels], Array],
    rounds: int = _MAX_ROUNDS,
    splits: int = _SPLITS_PER_ROUND,
) -> tuple[Panels, Array]:
    """Split the panels between `edges` until none is urgent; also say if that was reached."""
    xp, n = namespace(edges), len(edges) - 1
    # A traced loop needs the room for all rounds from the start. In NumPy the arrays grow.
    spare = splits * (1 if xp is np else rounds)
    omega = xp.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
    nodes = np.pad(np.arange(n)[:, None] + np.array([[0, n + 1, 1]]), ((0, spare), (0, 0)))
    start = jax.tree.map(lambda x: x[nodes], Panels(omega, evaluate(omega)))

    def with_scores(panels: Panels, done: Any) -> tuple[Panels, Any, Array]:
        # The scores are returned in float32, for which `top_k` is faster. Only their order matters.
        scores = xp.where(panels.divisible, urgency(panels), 0)
        # A round always splits the same number of panels. If too few are urgent, it takes unused
        # ones, of zero width, so these score 0 and the other panels that need no split score −1.
        idle = -1.0 * (panels.width > 0)
        return panels, done, xp.where(scores > 0, xp.clip(scores, 1e-30, 1e30), idle).astype("f4")

    def split(state: tuple[Panels, Any, Array]) -> tuple[Panels, Any, Array]:
        panels, done, scores = state
        chosen = _most_urgent(scores, splits)
        old = panels.omega[chosen]
        omega = ((old[:, 1:] + old[:, :-1]) / 2).ravel()

        def halves(whole: Any, new: Array) -> Array:
            old, new = whole[chosen], new.reshape(splits, 2, *new.shape[1:])
            low, high = (xp.stack([old[:, k], new[:, k], old[:, k + 1]], axis=1) for k in (0, 1))
            if xp is np:
                whole = np.concatenate([whole, high])
                whole[chosen] = low
                return whole
            whole = scattered(whole, chosen, low)
            first = n + done * splits
            if on_accelerator():  # Under `vmap`, updating a slice would be a scatter too.
                return scattered(whole, first + np.arange(splits, dtype=np.int32), high)
            return jax.lax.dynamic_update_slice_in_dim(whole, high, first, 0)

        return with_scores(jax.tree.map(halves, panels, Panels(omega, evaluate(omega))), done + 1)

    panels, _, scores = repeat_while(
        lambda state: (state[2] > 0).any() & (state[1] < rounds), split, with_scores(start, 0)
    )
    finite = [~xp.isnan(x).any() for x in jax.tree.leaves(panels)]
    return panels, ~(scores > 0).any() & xp.stack(finite).all()


def _most_urgent(scores: Array, splits: int) -> Any:
    if is_traced(scores):
        return jax.lax.top_k(scores, splits)[1]
    return np.argsort(-scores, kind="stable")[:splits]


def sag(values: Array) -> Array:
    """How far the middle of each panel is from the straight line between its ends."""
    return namespace(values).abs(values[:, 1] - (values[:, 0] + values[:, 2]) / 2)


def parabola(values: Array, t: Array) -> Array:
    """The parabola through three values at t = −1, 0 and 1, on the first axis, evaluated at t."""
    slope, bend = (values[2] - values[0]) / 2, (values[2] + values[0]) / 2 - values[1]
    return values[1] + t * (slope + t * bend)


def summit(values: Array, reach: Any) -> Array:
    """The maximum of `parabola` within |t| ≤ `reach`; the largest value if it is not concave."""
    xp = namespace(values)
    slope, bend = (values[2] - values[0]) / 2, (values[2] + values[0]) / 2 - values[1]
    curved = bend < -1e3 * epsilon() * values[1]
    t = xp.clip(-slope / (2 * xp.where(curved, bend, -1)), -reach, reach)
    return xp.where(curved, parabola(values, t), values.max(axis=0))


def wrapped(angle: Array) -> Array:
    """The angle, wrapped to lie between −π and π."""
    return angle - 2 * np.pi * namespace(angle).round(angle / (2 * np.pi))


def stride(logarithm: Array) -> Array:
    """The larger change of a complex logarithm over the two halves of each panel."""
    change = logarithm[:, 1:] - logarithm[:, :-1]
    return namespace(logarithm).sqrt((change.real**2 + wrapped(change.imag) ** 2).max(axis=1))


def searching(function: Callable[..., PyTree], *models: PyTree) -> PyTree:
    """`function(*models)` as a constant to autodiff, and on a CPU one lane after another.

    Each lane then stops when it is done, and no batch of eigenvalues waits for XLA's threads.
    """
    if is_traced(models) and not on_accelerator():
        function = jax.custom_batching.sequential_vmap(function)
    return function(*constant(models))
