"""The level and the colour of the noise, from a fit's residual.

The colour is an autoregression, whose order the criterion of Schwarz (1978) chooses. Fitting it and
the plant in turn maximises their joint likelihood.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msjax._arrays import epsilon, mapped, namespace
from msjax._linalg import diagonal
from msjax.fitting.timed.lines import inverse_root, squared
from msjax.fitting.timed.part import Part

# Convention: limits on work. The autoregression has at most _MOST_ORDER terms, and one for each
# _VALUES_A_TERM values of an output. Up to _MOST_COLOURS outputs get a colour each; more share one,
# so that the sums over the lines are taken once and not for each output.
_MOST_ORDER, _VALUES_A_TERM, _MOST_COLOURS = 32, 16, 4
# No frequency is taken to have less noise than _FLOOR times the mean. Behind an anti-aliasing
# filter it has, but no linear model holds that far down. Tried on three real records: without a
# floor one simulates three times worse, and values from 0.001 to 0.03 differ little.
_FLOOR = 1e-3
# Derived: with noise="colored" a term has the price of Akaike (1974), which is two variances.
_AKAIKE = 2.0


def estimated(parts: Sequence[Part], errors: Sequence[Any], trim: bool) -> list[dict[str, Any]]:
    """The changes to each part's `Whitening`, from unwhitened errors (n_y, lines).

    With `trim` the arrays are as short as they can be. Otherwise their shapes are fixed.
    """
    found: list[dict[str, Any]] = [{} for _ in parts]
    for source in {x.source for x in parts if x.colour != "known"}:
        own = [k for k, x in enumerate(parts) if x.source == source]
        # Rounding errors set a floor, so that data without noise get finite weights.
        floors = [epsilon(parts[k].omega) ** 1.4 * squared(parts[k].outputs).mean(1) for k in own]
        powers = [squared(errors[k]) + x[:, None] for k, x in zip(own, floors, strict=True)]
        xp, n_y = namespace(powers), len(powers[0])
        n_values = sum(parts[k].n_values for k in own) / n_y
        most = int(
            min(_MOST_ORDER, n_values // _VALUES_A_TERM, min(x.shape[1] for x in powers) // 2)
        )
        if parts[own[0]].colour in ("auto", "colored") and most:
            angles = [_angles(parts[k]) for k in own]
            sums = sum(_covariances(*x, most) for x in zip(powers, angles, strict=True))
            taps, order = _autoregression(sums, n_values, parts[own[0]].colour)
            slots = np.arange(int(order.max()) if trim else most, dtype=np.int32)[None]
            for k, angle in zip(own, angles, strict=True):
                factor = _response(taps[:, : slots.shape[1] + 1], angle)
                found[k] = {"factor": factor, "starts": xp.where(slots < order[:, None], slots, -1)}
                if 2 * len(angle) + 2 < parts[k].noise.n_samples:
                    # Within a band, the filter is no recursion in time and has no state.
                    del found[k]["starts"]
        factors = [found[k].get("factor", parts[k].noise.factor) for k in own]
        variance: Any = sum((x * squared(f)).sum(1) for x, f in zip(powers, factors, strict=True))
        variance = variance.mean() + 0 * variance if parts[own[0]].colour == "scaled" else variance
        for k in own:
            found[k]["scale"] = xp.where(variance > 0, variance / n_values, 1) ** -0.5
    return found


def _angles(part: Part) -> np.ndarray:
    """The lines spread from 0 to π, which gives a band the whole filter (Makhoul, 1975)."""
    n, n_lines = part.noise.n_samples, len(part.omega)
    return np.arange(1, n_lines + 1) * (2 * np.pi / min(n, 2 * n_lines + 2))


def _covariances(power: Any, angles: np.ndarray, most: int) -> Any:
    xp = namespace(power)
    lags = np.arange(most + 1) + 0 * power[0, 0]
    return mapped(lambda lag: (power * xp.cos(lag * angles)[None]).sum(axis=1), lags).T


def _autoregression(sums: Any, n_values: float, colour: str) -> tuple[Any, Any]:
    """The taps (1 or n_y, most + 1), whose first is 1, and the orders."""
    xp, lags = namespace(sums), np.arange(sums.shape[1])
    sums = xp.where(
        sums[:, :1] > 0, sums / xp.where(sums[:, :1] > 0, sums[:, :1], 1), lags[None] == 0
    )
    sums = sums.mean(axis=0, keepdims=True) if len(sums) > _MOST_COLOURS else sums
    floor = _FLOOR * np.eye(len(lags), dtype=sums.dtype)
    root = inverse_root(sums[:, abs(lags[:, None] - lags[None])] + floor[None])
    # Row p of the inverse factor is the best filter of order p, reversed, over its error.
    price = _AKAIKE if colour == "colored" else np.log(n_values)
    order = (price * lags[None] - 2 * n_values * xp.log(diagonal(root))).argmin(axis=1)
    rows = xp.take_along_axis(root, order[:, None, None], axis=1)[:, 0]
    back = order[:, None] - lags[None]
    taps = xp.take_along_axis(rows, xp.maximum(back, 0), axis=1) * (back >= 0)
    return taps / taps[:, :1], order


def _response(taps: Any, angles: np.ndarray) -> Any:
    turn, total = np.exp(-1j * angles)[None], 0j * taps[:, :1]
    for tap in taps.T[::-1]:
        total = total * turn + tap[:, None]
    return total
