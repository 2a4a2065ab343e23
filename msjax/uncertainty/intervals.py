"""How far a curved region reaches along each coordinate."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from msjax._arrays import epsilon, to_host
from msjax.fitting.errors.directions import principal_axes
from msjax.fitting.errors.spread import Spread

# The search moves in stages, each of at most _MAX_STRIDE radii of the ellipsoid that approximates
# the region there. That keeps it from leaping to a separate part of the region.
# Tried: no case changes from half to twice this value; at 16 times, the intervals are wrong for all
# 3 regions that have a gap.
_MAX_STRIDE = 1.5
# The search for one end of an interval has at most _MAX_STAGES stages. Where the region is
# unbounded, its local radius grows with each, so they cover many decades. Tried: no case changes
# from half to twice this value; with 4 stages, the search fails for a strongly bent region.
_MAX_STAGES = 60


def extent(
    usage: Callable[[np.ndarray], Any], spread: Callable[[np.ndarray], Spread], start: np.ndarray
) -> np.ndarray:
    """The least and greatest of each coordinate, (2, n), where usage ≤ 1 around `start`.

    Args:
        usage: each statistic over its limit at a point, and the derivatives of those ratios.
        spread: an ellipsoid of about the region's size and shape near a point.
    """

    @functools.lru_cache(maxsize=2)
    def geometry(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        local = to_host(spread(np.frombuffer(point)))
        return principal_axes(local), local.std()

    def reach(index: int, sign: int) -> float:
        x, stride = start, _MAX_STRIDE
        for _ in range(_MAX_STAGES):
            axes, std = geometry(x.tobytes())
            if np.isinf(std[index]):
                return sign * np.inf
            step = _stage(usage, x, axes, sign * axes[index] / std[index], stride)
            if step is None:
                stride /= 4
                if stride < 1e-6:
                    break
                continue
            x = x + axes @ step
            # A step that is shorter than `stride` allows was stopped by the region's boundary.
            if np.abs(step).max() < 0.99 * stride:
                return x[index]
            # The interval counts as unbounded once it exceeds 1/√ε times the radius at the start.
            if abs(x[index] - start[index]) > initial[index] / epsilon() ** 0.5:
                return sign * np.inf
            stride = min(2 * stride, _MAX_STRIDE)
        warnings.warn(
            "the search found no end to the region along a parameter, so that side of its interval "
            "is given as infinite",
            stacklevel=5,
        )
        return sign * np.inf

    initial = geometry(start.tobytes())[1]
    return np.array([[reach(i, sign) for i in range(len(start))] for sign in (-1, 1)])


def _stage(
    usage: Callable[[np.ndarray], Any], x: np.ndarray, axes: np.ndarray, aim: np.ndarray, box: float
) -> np.ndarray | None:
    """The z in a box that goes furthest along `aim` with x + axes·z inside; None on failure."""
    from scipy.optimize import minimize

    @functools.lru_cache(maxsize=1)
    def at(z: bytes) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = to_host(usage(x + axes @ np.frombuffer(z)))
        return np.where(np.isfinite(values), 1 - values, -1e3), -np.nan_to_num(slopes) @ axes

    result = minimize(
        lambda z: (-aim @ z, -aim),
        aim * box / 3,
        jac=True,
        method="SLSQP",
        bounds=[(-box, box)] * len(aim),
        constraints={
            "type": "ineq",
            "fun": lambda z: at(z.tobytes())[0],
            "jac": lambda z: at(z.tobytes())[1],
        },
        options={"ftol": 10 * epsilon() ** 0.5, "maxiter": 200},
    )
    return result.x if result.success and aim @ result.x > -1e-3 * box else None
