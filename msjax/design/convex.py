"""The best powers at fixed lines, where the information is linear in them.

The criterion f is then convex, and f(t·p) = f(p)/t. Each step multiplies a power by a function of
its gain over its price (Silvey, Titterington and Torsney, 1978), where the prices keep the limits.
The largest such ratio bounds the distance to the optimum, by the theorem of Kiefer and Wolfowitz.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

# Convention: the search stops once the criterion is proved to be within _GAP of the optimum's, or
# has gained less than a tenth of that over the last third of its steps. A problem that is small
# enough for double precision goes on to _FINE_GAP, if the steps allow.
_GAP, _FINE_GAP = 2e-3, 1e-6
# A step's exponent starts at ½, which never raises a trace criterion. It grows by _FASTER after
# each gain, up to _MOST_EXPONENT. Convention: a step that gains nothing is repeated more gently.
_FASTER, _MOST_EXPONENT = 1.5, 64.0
# Convention: a limit on work. The prices get _PRICE_ROUNDS rounds a step, and carry over.
_PRICE_ROUNDS = 50


class Linear:
    """One model's criterion. `rows` (powers, k, rank) give F = Σ p·rowsᵀ·rows; see also `Case`."""

    def __init__(self, rows: np.ndarray, weights: np.ndarray | None, owner: np.ndarray) -> None:
        self.rows, self.weights, self.owner = rows, weights, owner
        self.gap = _GAP if rows.dtype == np.float32 else _FINE_GAP
        self.flat = np.stack(
            [self._gram(owner == j, 1 / (owner == j).sum()) for j in np.unique(owner)]
        )

    def __call__(self, free: np.ndarray, floors: np.ndarray) -> tuple[float, np.ndarray]:
        """f and −∂f/∂p, where each input has its floor spread evenly beside the `free` powers."""
        # A power that adds less than this to its floor changes f by less than the gap.
        kept = free > self.gap / 2 * (floors / np.bincount(self.owner))[self.owner]
        information = self._gram(kept, free[kept, None, None]) + np.tensordot(floors, self.flat, 1)
        lower = np.linalg.cholesky(information)
        if self.weights is None:
            value = np.exp(-2 * np.log(lower.diagonal()).mean())
            pull = np.linalg.inv(lower).T * (value / len(lower)) ** 0.5
        else:
            pull = scipy.linalg.cho_solve((lower, True), self.weights.T)
            value = (self.weights.T * pull).sum()
        size = abs(pull).max()
        seen = self.rows.reshape(-1, len(lower)) @ (pull / size).astype(self.rows.dtype)
        return float(value), (seen**2).reshape(len(free), -1).sum(axis=1, dtype=float) * size**2

    def _gram(self, kept: np.ndarray, powers: Any) -> np.ndarray:
        rows = (self.rows[kept].astype(float) * powers**0.5).reshape(-1, self.rows.shape[2])
        return rows.T @ rows


def best_powers(
    cases: Sequence[Linear], limits: np.ndarray, floor: float, steps: int
) -> tuple[np.ndarray, bool]:
    """The powers p with `limits`·p ≤ 1 that minimise the mean criterion, and if they settled."""
    owner, given = cases[0].owner, limits

    def floored(x: np.ndarray) -> np.ndarray:
        """From the variables to the powers. The map is its own transpose."""
        return (1 - floor) * x + floor * (np.bincount(owner, x) / np.bincount(owner))[owner]

    def rated(x: np.ndarray) -> tuple[float, np.ndarray]:
        each = [case((1 - floor) * x, floor * np.bincount(owner, x)) for case in cases]
        return float(np.mean([f for f, _ in each])), floored(np.mean([g for _, g in each], axis=0))

    limits = np.stack([floored(row) for row in limits])
    x = 1 / (np.bincount(owner, limits.max(axis=0)))[owner]
    if len(cases) > 1 and floor < 1:
        # The first model's own design has few lines, and so makes the sums for all models short.
        first = best_powers(cases[:1], given, floor, steps)[0]
        own = first - floor * (np.bincount(owner, first) / np.bincount(owner))[owner]
        x = np.maximum(own, cases[0].gap / 4 * floor * first.mean())
    x /= (limits @ x).max()
    (value, gains), exponent = rated(x), 0.5
    prices, history = np.full(len(limits), 1 / len(limits)), [np.inf]
    for _ in range(steps):
        for _ in range(_PRICE_ROUNDS):
            ratio = gains / (value * prices @ limits)
            moved = x * np.exp(np.minimum(exponent * np.log(ratio + 1e-300), 50))
            prices = np.maximum(prices * (limits @ moved) ** (1 / max(exponent, 1)), 1e-12)
        history.append(value)
        gap = (gains / (value * prices @ limits)).max() * prices.sum() - 1
        recent = history[2 * len(history) // 3 - 1] / value - 1 if len(history) > 30 else np.inf
        if (gap := min(gap, 10 * recent)) < cases[0].gap:
            break
        moved = np.maximum(moved / (limits @ moved).max(), 1e-12 * x.max())
        new = rated(moved)
        if new[0] < value:
            x, (value, gains), exponent = moved, new, min(_FASTER * exponent, _MOST_EXPONENT)
        else:
            exponent /= _FASTER**3
    return floored(x), gap < 5 * _GAP
