"""The relative size of the errors of Bode data that came without any."""

from typing import Any

import numpy as np

from msjax._arrays import constant, is_traced, namespace
from msjax._types import AnyArray

WEIGHTS = ("absolute", "relative", "auto")
# The relative part of the variance that "auto" tries, at the typical gain, if the rest is 1.
_SHARES = np.array([0.0, *10.0 ** np.arange(-3, 4.5, 0.5)])
# Fewer lines than this cannot show how their errors vary, and count as equally precise.
_FEWEST_LINES = 12
# The tails of the misfits are those of Student's law with twice so many degrees of freedom, since
# a few lines between close modes fit no single pole.
_TAILS = 2.0


def error_shape(omega: AnyArray, response: AnyArray, weight: str) -> Any:
    """Standard errors up to one factor, for a response (lines, n_y, n_u)."""
    xp, response = namespace(omega, response), constant(response)
    sizes = _channel_sizes(response)
    if weight == "absolute" or (weight == "auto" and len(response) < _FEWEST_LINES):
        return sizes
    # A value near zero is no more accurate than its neighbours, so it must not weigh more.
    power = xp.pad(xp.abs(response / sizes) ** 2, ((1, 1), (0, 0), (0, 0)), "edge")
    power = (power[:-2] + power[1:-1] + power[2:]) / 3
    if weight == "relative":
        if not is_traced(power) and not power.all():
            raise ValueError('the response is zero in places, so give weight="absolute"')
        return sizes * xp.sqrt(power)
    power = power / xp.exp(xp.log(power + 1e-12).mean())
    misfit, shares = _local_misfits(constant(omega), response / sizes), _SHARES.astype(power.dtype)
    near = (power[1:-2] + power[2:-1]) / 2
    deviances = []
    for share in shares:
        assumed = 1 + share * near
        level = xp.exp(xp.log(misfit / assumed + 1e-30).mean())
        ratios = misfit / (assumed * level * _TAILS)
        deviances.append((xp.log(assumed * level) + (_TAILS + 1) * xp.log1p(ratios)).sum())
    return sizes * xp.sqrt(1 + xp.asarray(shares)[xp.stack(deviances).argmin()] * power)


def _local_misfits(omega: AnyArray, response: AnyArray) -> Any:
    """The squared distance of each four neighbouring lines from a constant plus one pole.

    Such a function keeps the cross-ratio of the frequencies, so a resonance leaves no misfit
    however sharp it is.
    """
    xp, n = namespace(omega, response), len(response) - 3
    (a, b, c, d), (w, x, y, z) = ([v[k : k + n] for k in range(4)] for v in (response, omega))
    ratio = ((w - x) / (w - y) * ((y - z) / (x - z)))[:, None, None]
    slopes = [(c - d) - ratio * (b - d), (d - c) - ratio * (a - c)]
    slopes += [(a - b) + ratio * (b - d), (b - a) + ratio * (a - c)]
    size = sum(xp.abs(slope) ** 2 for slope in slopes)
    return xp.abs((a - b) * (c - d) - ratio * (a - c) * (b - d)) ** 2 / (size + 1e-30)


def _channel_sizes(response: AnyArray) -> Any:
    """A size for each output times one for each input, as (1, n_y, n_u)."""
    xp = namespace(response)
    power = (xp.abs(response) ** 2).mean(axis=0)
    sizes = xp.ones_like(power)
    for axis in (1, 0):
        mean = (power / sizes).mean(axis=axis, keepdims=True)
        sizes = sizes * xp.where(mean > 0, mean, 1.0)
    return xp.sqrt(sizes)[None]
