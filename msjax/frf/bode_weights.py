"""The relative size of the errors of Bode data that came without any."""

from typing import Any, NamedTuple

import jax
import numpy as np

from msjax._arrays import constant, is_traced, namespace
from msjax._types import AnyArray

WEIGHTS = ("absolute", "relative", "auto")
# "auto" takes the variance as 1 + r·|G|², with |G|² = 1 at the typical gain, and tries each r in
# _RELATIVE_TO_ABSOLUTE.
# Derived: steps of half a decade come within a factor 1.8 of any r from 10⁻³ to 10⁴.
_RELATIVE_TO_ABSOLUTE = np.array([0.0, *10.0 ** np.arange(-3, 4.5, 0.5)])
# With fewer lines than this, weight="auto" takes the errors as absolute (equal at all lines). Tried
# on a plant with four modes: at half this value, the errors of 8 lines are always taken as
# relative; at twice, those of 16 lines are always taken as absolute.
_FEWEST_LINES = 12
# The results of `_local_misfits` are taken to follow Student's law with ν = 2·_HALF_STUDENT_DOF.
# Its heavy tails allow for lines between close modes, which fit no single pole.
# Tried: no case changes from half to twice this value; at 16 times, 7 of 10 FRFs with four modes
# and absolute errors get weights that at least double the variance of a weighted mean.
_HALF_STUDENT_DOF = 2.0
# Data with at least _ANALYSER_LINES evenly spaced lines are taken as an FFT analyser's, and
# `_floor` limits the weight of their weak lines. Tried: at half, an FRF of 150 lines with relative
# errors gets poor weights; at twice, a sensor's high-pass corner biases the damping that is fitted
# to an FRF of 256 lines by over 5 %.
_ANALYSER_LINES = 200
# `_floor` averages |G|² from ω/_WINDOW_RATIO to ω·_WINDOW_RATIO, for its lower limit on |G|² at ω.
# Tried: at half this value, a sensor's high-pass corner biases the fitted damping by over 5 % in 2
# of 2 FRFs; at twice, nothing changes.
_WINDOW_RATIO = 2.0
# `_floor` averages |G|² over at least _MIN_WINDOW_FRACTION · n lines on either side of a line,
# where the FRF has n lines. Tried: no case changes from 1/16 to 16 times this value.
_MIN_WINDOW_FRACTION = 0.02
# 1 − γ² is clipped to _INCOHERENCE_LIMITS, so that no line gets an infinite weight or none.
# Derived: the signal-to-noise ratio γ²/(1 − γ²) then lies between −40 and 60 dB.
_INCOHERENCE_LIMITS = 1e-6, 1 - 1e-4
# Convention: a limit on memory. The misfits of 2¹⁶ values are found at a time.
_BLOCK_VALUES = 2**16


class ErrorShape(NamedTuple):
    """How the errors of a response vary."""

    std: Any  # up to one factor
    relative: Any  # the share of the variance that follows the response, at a typical gain
    floored: Any = False  # whether `_floor` has raised `std` noticeably at some line
    estimated: bool = False  # from the data and any coherence


def error_shape(
    omega: AnyArray, response: AnyArray, weight: str, coherence: AnyArray | None
) -> ErrorShape:
    """How the errors of a response (lines, n_y, n_u) vary, for one of the `WEIGHTS`."""
    xp, response = namespace(omega, response, coherence), constant(response)
    sizes = _channel_sizes(response)
    if weight == "absolute" or (weight == "auto" and len(response) < _FEWEST_LINES):
        return ErrorShape(sizes, 0.0)
    # Average |G|² over neighbouring lines. A value near zero is no more accurate than its
    # neighbours, so it must not get a larger weight.
    power = _smoothed(xp.abs(response / sizes) ** 2)
    if weight == "relative":
        if not is_traced(power) and not power.all():
            raise ValueError('the response is zero in places, so give weight="absolute"')
        return ErrorShape(sizes * xp.sqrt(power), 1.0)
    power = power / xp.exp(xp.log(power + 1e-12).mean())
    share = _likeliest_share(constant(omega), response, sizes, power)
    floor = share * _floor(constant(omega), power)
    variance = 1 + share * power
    if coherence is not None:
        # Average the variance above with the one that the coherence γ² gives, |G|²(1 − γ²)/γ² by
        # Bendat and Piersol (1980). That is first scaled to the same geometric mean.
        lost = xp.clip(1 - constant(coherence), *_INCOHERENCE_LIMITS)
        stated = _smoothed(power * lost / (1 - lost)) + 1e-30
        variance = (variance + stated * xp.exp(xp.log(variance / stated).mean())) / 2
    return ErrorShape(sizes * xp.sqrt(variance + floor), share / (1 + share), floor.max() > 1, True)


def _likeliest_share(omega: AnyArray, response: AnyArray, sizes: AnyArray, power: AnyArray) -> Any:
    """The r under which the misfits are most likely, if their variance is level · (1 + r·|G|²)."""
    xp, n = namespace(omega, response, power), len(response) - 3
    step = max(_BLOCK_VALUES // sizes.size, 1) if xp is np else n
    spans = [slice(k, k + step + 3) for k in range(0, n, step)]
    blocks = [
        (_local_misfits(omega[k], response[k] / sizes), (power[k][1:-2] + power[k][2:-1]) / 2)
        for k in spans
    ]

    def deviance(share: float) -> Any:
        logs = sum(xp.log(misfit / (1 + share * near) + 1e-30).sum() for misfit, near in blocks)
        level, total = xp.exp(logs / (n * sizes.size)), 0.0
        for misfit, near in blocks:
            assumed = (1 + share * near) * level
            ratios = misfit / (assumed * _HALF_STUDENT_DOF)
            total += (xp.log(assumed) + (_HALF_STUDENT_DOF + 1) * xp.log1p(ratios)).sum()
        return total

    shares = _RELATIVE_TO_ABSOLUTE.astype(power.dtype)
    return xp.asarray(shares)[xp.stack([deviance(x) for x in shares]).argmin()]


def _smoothed(values: AnyArray) -> Any:
    """The mean over each line and its two neighbours."""
    padded = namespace(values).pad(values, ((1, 1), (0, 0), (0, 0)), "edge")
    return (padded[:-2] + padded[1:-1] + padded[2:]) / 3


def _floor(omega: AnyArray, power: AnyArray) -> Any:
    """The power below which an FFT analyser's line counts as no more precise; 0 for other data.

    Most of its lines lie between the modes or below the sensors' corner, where a model errs by more
    than the noise. The floor is the mean power around each line, or at any higher frequency.
    """
    xp, n = namespace(omega, power), len(omega)
    if n < _ANALYSER_LINES:
        return 0.0
    index, least = np.arange(n), int(_MIN_WINDOW_FRACTION * n)
    first = xp.minimum(xp.searchsorted(omega, omega / _WINDOW_RATIO), np.maximum(index - least, 0))
    last = xp.maximum(
        xp.searchsorted(omega, omega * _WINDOW_RATIO), np.minimum(index + least + 1, n)
    )
    # The running sum starts at the highest frequency, where a response that rolls off is smallest,
    # so that small values are not lost in the rounding of large ones.
    above = xp.pad(xp.cumsum(power[::-1], axis=0)[::-1], ((0, 1), (0, 0), (0, 0)))
    level = (above[first] - above[last]) / (last - first).astype(power.dtype)[:, None, None]
    level = (
        np.maximum.accumulate(level[::-1])[::-1]
        if xp is np
        else jax.lax.cummax(level, reverse=True)
    )
    # The lines count as evenly spaced if the median gap is less than twice the smallest.
    gaps = xp.diff(omega)
    return xp.where(xp.median(gaps) < 2 * gaps.min(), level, 0)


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
