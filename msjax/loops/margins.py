"""Gain, phase, delay and disk margins."""

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import constant, epsilon, is_traced, namespace, repeat
from msjax._linalg import diagonal, small_product
from msjax._pytree import pytree
from msjax.loops.panels import Panels, parabola, refined, sag, stride
from msjax.loops.survey import RESOLVED, Sample, Survey, sample, sensitivity
from msjax.models.algebra.connection import (
    Connection,
    closed_by,
)
from msjax.models.model import response_of

# The passes of Osborne's balancing, which scales the channels to make a matrix's norm small. Two
# loops need only one pass. Tried: at half this value, the norms of 48 of 100 badly scaled matrices
# are over 0.1 % from the fully balanced ones; at this value and at twice, none is.
_BALANCING_PASSES = 6


@pytree
class Margins:
    """How far a loop is from instability, from `Loop.margins`.

    With several channels, the first three margins are the least over the loops, each opened in turn
    with the others closed. A margin with no crossover is infinite, and its frequency is NaN. An
    unstable loop has no delay or disk margin, and its other two say only how far away the boundary
    is.

    Attributes:
        gain: The factor nearest to 1 that takes the loop through −1. It is below 1 if that is a
            reduction.
        phase: The least turn in degrees that does so. It is negative if that is a lead.
        delay: The least further delay in seconds that makes the loop unstable.
        disk: The α such that the loop stays stable with each channel multiplied by its own (1 +
            δ/2)/(1 − δ/2), for any complex |δ| < α. With three loops or more it errs on the safe
            side.
        gain_frequency: Where the gain margin is taken, in rad/s.
        phase_frequency: Where the phase margin is taken, in rad/s.

    Examples:
        >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
        >>> margins = loop.margins()
        >>> print(f"{margins.phase:.1f}° at {margins.phase_frequency:.2f} rad/s")
        61.4° at 0.50 rad/s
    """

    gain: Float[Array, "..."]
    phase: Float[Array, "..."]
    delay: Float[Array, "..."]
    disk: Float[Array, "..."]
    gain_frequency: Float[Array, "..."]
    phase_frequency: Float[Array, "..."]

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.gain, "shape", None) != ():
            return f"Margins(shape={getattr(self.gain, 'shape', ())})"
        cells = (f"{name}={float(value):.4g}" for name, value in vars(self).items())
        return f"Margins({', '.join(cells)})"


def one_at_a_time(loop: Array, rest: Array) -> Array:
    """(lines, loops): each loop's response with the others closed, from L and (I + L)⁻¹."""
    if loop.shape[1] == 1:
        return loop[:, 0]
    return diagonal(small_product(loop, rest)) / diagonal(rest)


def each_loop(loop: Connection, omega: Array) -> Array:
    """(lines, loops): each loop's response at `omega`, with the others closed."""
    values = response_of(loop, omega)
    return one_at_a_time(values, closed_by(values, identity_like(values)))


def identity_like(values: Array) -> Array:
    xp = namespace(values)
    return xp.broadcast_to(xp.eye(values.shape[1], dtype=values.dtype), values.shape)


def crossovers(loop: Connection, survey: Survey) -> tuple[Array, Array, Array, Array]:
    """Search for the crossovers that set the gain, phase and delay margins.

    For each of the three margins it returns three nodes around the crossover, the channel, and
    whether there is a crossover. The last result says whether the search has ended.
    """
    xp = namespace(survey)
    # A crossover is located once log L changes by less than `close` between nodes. A gain with
    # |log |L|| > `farthest` is lost in rounding.
    close, farthest = epsilon() ** 0.25, -0.6 * np.log(epsilon())

    def evaluate(omega: Array) -> tuple[Array, Array]:
        """log(−L) of each loop, and a bound on log |L| for any phase of the delays."""
        found = sample(loop, omega)
        rest = sensitivity(found)
        bound = xp.log(xp.maximum(one_at_a_time(found.bound, rest.bound + 1e-37), 1e-37))
        log = xp.log(1e-37 - one_at_a_time(found.value, rest.value))
        return log, xp.where(rest.quiet[:, None], bound, np.inf)

    def crossing(panels: Panels, values: Array) -> Array:
        """Whether a part of the logarithm changes sign, in a panel that resolves it."""
        changes = (values > 0).any(axis=1) & (values <= 0).any(axis=1)
        seen = ~survey.is_wide(panels)[:, None] & (stride(panels.values[0]) <= RESOLVED)
        return changes & seen & (xp.abs(values).max(axis=1) < np.pi / 2)

    def distance(panels: Panels) -> Array:
        """The largest |log |L|| in each panel that has a phase crossover; infinite elsewhere."""
        log = panels.values[0]
        size = xp.abs(log.real).max(axis=1)
        return xp.where(crossing(panels, log.imag) & (size < farthest), size, np.inf)

    def urgency(panels: Panels) -> Array:
        """Positive where a crossover that matters may lie, and higher at low frequencies."""
        log, bound = panels.values
        best, step, size = xp.minimum(distance(panels).min(), farthest), stride(log), log.real
        matters = xp.abs(size).min(axis=1) - step < best
        near = []
        for values in (log.real, log.imag):
            grazing = (xp.abs(values).min(axis=1) < 2 * sag(values)) & (sag(values) > close**2)
            near.append(crossing(panels, values) | grazing)
        narrow = ((near[0] | (near[1] & matters)) & (step > close)) | (
            (step > RESOLVED) & (size.max(axis=1) > -farthest)
        )
        wide = bound.max(axis=1) > close**1.5 - best
        return (
            xp.where(survey.is_wide(panels)[:, None], wide, narrow).any(axis=1) / panels.omega[:, 1]
        )

    panels, resolved = refined(evaluate, survey.edges, urgency, 96)
    log, omega = panels.values[0], panels.omega
    gain = xp.where(xp.isfinite(distance(panels)), xp.abs(log.real[:, 1]), np.inf)
    # A loop that starts on the negative real axis has a phase crossover at DC.
    lowest = (omega[:, 0] == omega.min()) & (panels.width > close * omega[:, 0])
    flat = (xp.abs(log.imag[:, 0]) < close**0.5) & (stride(log) < close**0.5)
    flat &= lowest[:, None] & (xp.abs(log.real[:, 0]) < farthest)
    gain = xp.where(flat, xp.abs(log.real[:, 0]), gain)
    # Add a tiny term that grows with frequency, so that of equal margins the lowest one in
    # frequency is taken.
    gain = gain + 64 * epsilon() * xp.log(omega[:, 1:2] / omega.min())
    through, phase = crossing(panels, log.real), log.imag[:, 1]
    turns = (
        xp.where(through, x, np.inf) for x in (xp.abs(phase), phase % (2 * np.pi) / omega[:, 1:2])
    )
    sizes = xp.stack([gain, *turns]).reshape(3, -1)
    panel, channel = xp.divmod(sizes.argmin(axis=1), log.shape[2])
    return omega[panel], channel, xp.isfinite(sizes.min(axis=1)), resolved


def classical(loop: Connection, omega: Array, channel: Array, exists: Array) -> tuple[Array, ...]:
    """The gain, phase and delay margins and two frequencies, from what `crossovers` found."""
    xp = namespace(loop, omega)
    values = each_loop(loop, omega.ravel()).reshape(3, 3, -1)
    values = xp.take_along_axis(values, channel[:, None, None], axis=2)[:, :, 0]
    # Take the logarithms relative to the middle node, so that no phase wraps between the nodes.
    values = xp.where(exists[:, None], -values, 1).T
    log = xp.log(values[1])[None] + xp.log(values / values[1][None])
    crossed = xp.where(np.array([[True, False, False]]), log.imag, log.real)
    found = constant((crossed > 0).any(axis=0) & (crossed <= 0).any(axis=0))
    slope = xp.where(found, (crossed[2] - crossed[0]) / 2, 1)
    t = xp.zeros_like(slope)
    for _ in range(3):
        t = t - parabola(crossed, t) / slope
    t = xp.where(found, t, -1)
    log, at = parabola(log, t), xp.where(found, parabola(omega.T, t), 0)
    delay = log.imag[2] % (2 * np.pi) / xp.where(exists[2], at[2], 1)
    margins = xp.stack([xp.exp(-log.real[0]), xp.degrees(log.imag[1]), delay])
    return *xp.where(exists, margins, np.inf), *xp.where(exists, at, np.nan)[:2]


def equilibrated(values: Array) -> Array:
    """D · values · D⁻¹ with the diagonal D that minimises its Frobenius norm, by Osborne (1960).

    Its largest singular value bounds the structured one, and equals it for two loops.
    """
    xp = namespace(values)
    n = values.shape[1]
    if n == 1:
        return values
    power = values.real**2 + values.imag**2
    floor = epsilon() ** 1.5 * diagonal(power).sum(axis=1)[:, None, None] + 1e-30
    power = (power + floor) * ~np.eye(n, dtype=bool)[None]

    def sweep(scale: Array) -> Array:
        for k in range(n):
            into, out = (power[:, :, k] * scale).sum(axis=1), (power[:, k] / scale).sum(axis=1)
            scale = xp.where((np.arange(n) == k)[None], xp.sqrt(into / out)[:, None], scale)
        return scale

    scale = xp.sqrt(repeat(sweep, 1 + 0 * power[:, 0], 1 if n == 2 else _BALANCING_PASSES))
    return values * (scale[:, :, None] / scale[:, None, :])


def for_disk(rest: Sample) -> Sample:
    """(S − T)/2, balanced. Its peak is 1/(disk margin); see Seiler, Packard and Gahinet (2020)."""
    half = identity_like(rest.bound) / 2
    return rest._replace(
        value=equilibrated(rest.value - half), bound=equilibrated(rest.bound - half)
    )
