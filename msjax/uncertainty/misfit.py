"""What one FRF says about the error of a model at each line, with the noise averaged out.

The residual is averaged over the widest window of lines that agrees with all narrower ones, by the
rule of Lepski (1990). So noise is averaged, and a resonance that the model lacks is not.
"""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import constant, epsilon, host_where_concrete, local, namespace, to_host
from msjax.frf.frf import FRF
from msjax.frf.neighbours import LIGHTEST

# The windows have 1, 3, 9, 27 or 81 lines. Up to _FREE_WINDOW lines are always allowed, and more
# only within ±_LEAST_DAMPING of the frequency. Convention: a resonance with that damping fills the
# window, and so is not averaged away even where it is no higher than the noise.
_WINDOWS, _FREE_WINDOW, _LEAST_DAMPING = (3, 9, 27, 81), 9, 0.01
# The noise at a line is estimated from the median of _SCATTER_WINDOW second differences.
# Derived: that gives its standard deviation to about 15 %, and ignores a peak of up to 13 lines.
_SCATTER_WINDOW = 27
# Convention: the chance that noise alone is taken for a feature, anywhere in an FRF.
_FALSE_ALARM = 0.05
# A line is wild if it stands out by more than _WILD_RATIO times what its neighbours vary beyond
# their noise. Derived: a resonance does so only if ζω is below 1/20 of the lines' distance.
_WILD_RATIO = 10.0
# Convention: a resonance between two lines is taken to be at most _MOST_HIDDEN times as high as the
# higher of them, which holds if ζω is at least 1/8 of their distance. But if the next lines confirm
# its flanks, its damping may be as low as LIGHTEST.
_MOST_HIDDEN = 4.0


class Misfit(NamedTuple):
    """The true response less the model's, at an FRF's lines without DC."""

    omega: Any
    mean: Any  # (lines, n_y, n_u) complex
    std: Any  # (lines, n_y, n_u) the standard error of `mean`
    wild: Any  # (lines,) flags for the lines at which an entry was set aside


def misfit_of(frf: FRF, response: Any, keep_wild: bool) -> Misfit:
    """The misfit of a model that has this `response` at the FRF's lines."""
    frf, dc = host_where_concrete(frf), int(frf.has_dc)
    omega, response = to_host(frf.omega)[dc:], local(response)[dc:]
    xp, shape = namespace(frf, response), response.shape
    error = (local(frf.filled().response)[dc:] - response).reshape(len(omega), -1)
    stated = local(frf.error_moments()[0])[dc:].reshape(error.shape)
    # No error is taken to be smaller than the rounding of the response, at its channels' scale.
    rows, columns = (constant(abs(response)).max(axis=k, keepdims=True) for k in (2, 1))
    sizes = rows / (rows.max(axis=1, keepdims=True) + 1e-300) * columns
    floor = (epsilon() ** 0.8 * sizes.reshape(error.shape)) ** 2
    threshold = np.log(error.size / _FALSE_ALARM)
    patterns, which = np.unique(frf.measured[dc:].reshape(error.shape), axis=1, return_inverse=True)
    means, stds, wild = [], [], np.zeros(len(omega), bool)
    for k, measured in enumerate(patterns.T):
        lines, entries = np.flatnonzero(measured), np.flatnonzero(which.ravel() == k)
        if len(lines) < 3:
            raise ValueError(
                f"a cover needs at least 3 lines of every entry in each FRF, but one has "
                f"{len(lines)}: measure more lines, or leave that FRF out"
            )
        own, variance = (x[lines][:, entries] for x in (error, stated))
        variance = _noise(own, variance, frf.noise_level.has_scale) + floor[lines] + 1e-300
        dropped = _is_wild(own, variance, threshold) & (not keep_wild)
        mean, std = _averaged(omega[lines], own, variance, dropped, threshold)
        means.append(interpolated(omega, omega[lines], mean))
        stds.append(interpolated(omega, omega[lines], std))
        wild = wild | (measured & dropped.any(axis=1)[measured.cumsum() - 1])
    order = np.argsort(np.argsort(which.ravel(), kind="stable"))
    mean, std = (xp.concatenate(x, axis=1)[:, order].reshape(shape) for x in (means, stds))
    return Misfit(omega, mean, std, wild)


def interpolated(omega: Any, lines: Any, values: Any, *, onwards: bool = False) -> Any:
    """`values` (lines, ...) at `omega`, linear in log ω. Beyond the ends they are held, or they
    keep their last slope above the last line if `onwards`."""
    xp = namespace(omega, lines, values)
    at, lines, values = xp.log(xp.maximum(omega, lines[0])), xp.log(lines), xp.asarray(values)
    k = xp.clip(xp.searchsorted(lines, at), 1, len(lines) - 1)
    gap = lines[k] - lines[k - 1]
    share = (at - lines[k - 1]) / xp.where(gap > 0, gap, 1)
    share = (share if onwards else xp.minimum(share, 1)).reshape(-1, *[1] * (values.ndim - 1))
    return values[k - 1] * (1 - share) + values[k] * share


def windows_of(values: Any, width: int, mode: Any = "edge") -> Any:
    """(lines, width, ...): the values around each line, continued as `np.pad` does."""
    index = np.pad(np.arange(len(values)), width // 2, mode)
    return values[np.lib.stride_tricks.sliding_window_view(index, width)]


def _noise(error: Any, stated: Any, has_scale: bool) -> Any:
    """The stated variance, raised to what the scatter between neighbouring lines shows."""
    xp = namespace(error, stated)
    bend = error[2:] - 2 * error[1:-1] + error[:-2]
    ratio = (bend.real**2 + bend.imag**2) / (stated[2:] + 4 * stated[1:-1] + stated[:-2] + 1e-300)
    # For complex noise the ratio is exponential, with the median log 2.
    median = xp.median(windows_of(ratio, _SCATTER_WINDOW, "symmetric"), axis=1) / np.log(2)
    ratio = xp.exp(windows_of(xp.log(median + 1e-300), _FREE_WINDOW).mean(axis=1))
    ratio = xp.pad(ratio, ((1, 1), (0, 0)), mode="edge")
    return stated * (xp.maximum(ratio, 1) if has_scale else ratio)


def _is_wild(error: Any, variance: Any, threshold: float) -> Any:
    """Whether a line stands out from its neighbours, which show no trace of that."""
    near, noise = (windows_of(x, 5, "reflect") for x in (error, variance))
    height, i, j = abs(error - (near[:, 1] + near[:, 3]) / 2), np.r_[0, 1, 3], np.r_[1, 3, 4]
    explained = (threshold / 2 * (noise[:, i] + noise[:, j])) ** 0.5
    trace = (abs(near[:, i] - near[:, j]) - explained).max(axis=1)
    stands_out = height**2 > threshold * (variance + (noise[:, 1] + noise[:, 3]) / 4)
    return stands_out & (height > _WILD_RATIO * trace)


def _averaged(
    omega: Any, error: Any, variance: Any, dropped: Any, threshold: float
) -> tuple[Any, Any]:
    """The mean over each line's window, and its standard error."""
    xp, index = namespace(error, variance), np.arange(len(omega))
    # The lines count in units of the usual noise nearby, which may fall by decades along the band.
    # A single line that is noisier than that weighs less.
    unit = xp.median(windows_of(variance, _FREE_WINDOW), axis=1)
    weight = unit / variance * xp.where(dropped, epsilon() ** 2, 1)
    sums = [weight * error, weight, weight * unit]
    found = [(error, unit / weight)]
    (mean, spread), growing, alone = found[0], np.ones(error.shape, bool), np.array(False)
    for width in _WINDOWS:
        step, half = width // 3, width // 2
        padded = [xp.pad(x, ((step, step), (0, 0))) for x in sums]
        sums = [x[: -2 * step] + x[step:-step] + x[2 * step :] for x in padded]
        wider = sums[0] / sums[1], sums[2] / sums[1] ** 2
        if width > _FREE_WINDOW:
            ends = (
                omega[np.minimum(index + half, len(omega) - 1)] - omega[np.maximum(index - half, 0)]
            )
            growing = growing & (ends <= 2 * _LEAST_DAMPING * omega)[:, None]
        for a, v in found:
            agrees = abs(a - wider[0]) ** 2 <= threshold * abs(v - wider[1]) + epsilon() * v
            growing = growing & agrees
        alone = ~growing if width == _WINDOWS[0] else alone
        mean, spread = xp.where(growing, wider[0], mean), xp.where(growing, wider[1], spread)
        found.append(wider)
    return mean * _between_lines(omega, mean, (threshold * spread) ** 0.5, alone), spread**0.5


def _between_lines(omega: Any, mean: Any, noise: Any, alone: Any) -> Any:
    """The factor by which a resonance between two lines may exceed the higher of them.

    One pole traces a circle through the origin. It passes its diameter between two lines if that
    lies between their values, which counts only where a line differs from its neighbours.
    """
    xp, ends = namespace(mean), ((1, 1), (0, 0))
    higher = xp.maximum(xp.abs(mean[:-1]), xp.abs(mean[1:])) + 1e-150
    padded, gaps = xp.pad(mean, ends), np.diff(omega)[:, None]
    before, a, b, after = (padded[k : len(mean) - 1 + k] / higher for k in range(4))
    product, lower = a * b.conj(), xp.minimum(xp.abs(a), xp.abs(b))
    passes = (product.real < lower**2) & (alone[:-1] | alone[1:])
    chord = xp.where(passes, xp.abs(a - b) * xp.abs(product), 1)
    # The inverse of one pole's response is linear in ω, which predicts the next line on each side.
    # What that misses is the doubt in the two values, which hides how narrow the peak is.
    outer, doubt = np.pad(gaps, ends, "edge"), noise[1:] / higher
    for near, far, seen, gap in ((a, b, before, outer[:-2]), (b, a, after, outer[2:])):
        predicted = near * far / xp.where(passes, far + (far - near) * gap / gaps, 1)
        doubt = doubt + xp.abs(predicted - seen)
    confirmed = (doubt < lower / 2) & (abs(product.imag) < chord / 2)
    most = xp.where(confirmed, gaps / (2 * LIGHTEST * omega[1:, None]), 0)
    width = abs(product.imag) - confirmed * doubt
    width = xp.maximum(width, chord / xp.maximum(most, _MOST_HIDDEN))
    factor = chord / xp.where(passes, width, 1)
    return xp.maximum(
        *(xp.pad(factor, (side, (0, 0)), constant_values=1) for side in [(0, 1), (1, 0)])
    )
