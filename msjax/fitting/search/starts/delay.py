"""Finding delays, which make the cost oscillate and so cannot be left to descent."""

import functools
from typing import Any

import jax
import numpy as np

from msjax._arrays import dot, is_traced, mapped, namespace
from msjax._types import AnyArray
from msjax.fitting.search.family import Family
from msjax.fitting.search.starts import records
from msjax.fitting.search.starts.vector_fitting import misfits, relocate
from msjax.fitting.sections.target import Target, as_complex
from msjax.fitting.timed.target import RecordTarget

# The delays that are scanned differ by _DELAY_STEP radians of phase at the highest line. Spare
# poles absorb an error of half a step, and the solver does the rest.
# Tried: the 4 test delays are found with 1/16 to 16 times this value.
_DELAY_STEP = np.pi / 3
# The scanned delays are the group delay + _SCAN_STEPS·_DELAY_STEP. Most lie below it, since poles
# add a lag of their own. Tried: the 4 test delays are found with half to twice this range.
_SCAN_STEPS = np.arange(-8, 4)
# Each scanned delay gets _SCAN_ROUNDS rounds of vector fitting. If the best lies at an end of the
# scan, the scan is extended, up to _EXTENSIONS times.
# Tried: the 4 test delays are found with 1/16 to 16 times either value.
_SCAN_ROUNDS = 3
_EXTENSIONS = 4
# Delays are scanned on max(_SCANNED_LINES, _LINES_A_STATE·order) lines.
# Tried: the 4 test delays are found with half to twice either value.
_SCANNED_LINES, _LINES_A_STATE = 150, 6
# The group delay is the τ on a grid that best explains the phase changes between lines Δω apart.
# The grid has _POINTS_A_CYCLE points in each 2π/Δω, for the largest Δω, and at most _MAX_GRID in
# all. Tried: the 4 test delays are found with 1/16 to 16 times either value.
_POINTS_A_CYCLE, _MAX_GRID = 16, 20_000
# Under a trace, the first grid of group delays has _TRACED_GRID points. Any grid is evaluated that
# many points at a time.
# Tried: on 300 lines, 32 of 32 delays are found with 1/16 to twice this value.
_TRACED_GRID = 1024
# The first grid of group delays spans 2π / line spacing, and starts at −_NEGATIVE_FRACTION times
# that span. Tried: the 4 test delays are found with 1/16 to 16 times this value.
_NEGATIVE_FRACTION = 0.1
# The group delay is refined in rounds. Each compares the phases of lines that are _LAG_RATIO times
# further apart than in the round before, up to _MAX_LAG_FRACTION·lines apart.
# Tried: the 4 test delays are found with half to twice either value.
_LAG_RATIO, _MAX_LAG_FRACTION = 4, 1 / 12


def group_delays(target: Target, shape: tuple[int, int]) -> Any:
    """For each channel, the delay that most of the band agrees on, however many cycles it spans.

    Neighbouring lines give a phase slope that cannot wrap but is noisy; lines ever further apart
    then sharpen it. Resonances affect few of the slopes, and lose the vote.
    """
    if isinstance(target, RecordTarget):
        return records.peak_delays(target, shape)
    xp, omega = namespace(target), target.omega
    if len(omega) < 4 * target.stride:
        return xp.zeros(shape, omega.dtype)
    signal = as_complex(target.response).reshape(*target.shape, -1) * xp.sqrt(
        target.weights.precision()
    )
    signal = (signal.swapaxes(0, 1) if shape[1] > 1 else signal).reshape(max(shape), -1, len(omega))
    # Scale each line's response to a norm of 1 where it stands clear of the noise, and to less
    # where it does not, so that noisy phases count for less.
    power = (xp.abs(signal) ** 2).sum(axis=1, keepdims=True)
    floor = xp.minimum(xp.median(power, axis=2, keepdims=True), _noise_power(signal))
    signal = signal / xp.sqrt(power + floor + 1e-37)
    delays, lag = xp.zeros(len(signal), omega.dtype), target.stride
    span = 2 * np.pi / (lag * xp.median(target.spacing(omega)))
    while True:
        gaps = omega[lag:] - omega[:-lag]
        cycles = span * gaps.max()
        if is_traced(omega):
            size = _TRACED_GRID if lag == target.stride else _POINTS_A_CYCLE * _LAG_RATIO**2
            span = span * xp.minimum(1, size / cycles)
        else:
            size = min(_MAX_GRID, 9 + int(_POINTS_A_CYCLE * cycles))
        grid = span * (
            np.linspace(0, 1, size) - (_NEGATIVE_FRACTION if lag == target.stride else 0.5)
        )
        votes = (signal[..., lag:] * signal[..., :-lag].conj()).sum(axis=1) * gaps[None]
        votes = votes * xp.exp(1j * delays[:, None] * gaps[None])
        scores = []
        for start in range(0, size, _TRACED_GRID):
            angles = gaps[:, None] * grid[None, start : start + _TRACED_GRID]
            scores.append(dot(votes.real, xp.cos(angles)) - dot(votes.imag, xp.sin(angles)))
        delays = delays + xp.asarray(grid)[xp.concatenate(scores, axis=1).argmax(axis=1)]
        if _LAG_RATIO * lag > _MAX_LAG_FRACTION * len(omega):
            return xp.maximum(delays, 0).reshape(shape)
        span, lag = 2 / gaps.max(), _LAG_RATIO * lag


def _noise_power(signal: AnyArray) -> Any:
    """A bound on a line's noise power, from the changes of the modulus, which no delay affects."""
    xp = namespace(signal)
    changes = (xp.diff(xp.abs(signal), axis=2) ** 2).sum(axis=1, keepdims=True)
    return xp.median(changes, axis=2, keepdims=True)


def scan_delays(
    family: Family, target: Target, poles: AnyArray, n: int, guess: AnyArray, count: int
) -> Any:
    """The `count` most promising delays around `guess`, best first."""
    xp, target = namespace(target, guess), target.thinned(max(_SCANNED_LINES, _LINES_A_STATE * n))
    if isinstance(target, RecordTarget):
        return records.scan_delays(family, target, n, guess, count)

    def attempt(delay: AnyArray) -> tuple[Any, Any]:
        found, misfit = relocate(family, target.undelayed(delay), poles, n, _SCAN_ROUNDS)
        return found, xp.where(xp.isfinite(misfit), misfit, np.inf)

    def around(centre: AnyArray, steps: np.ndarray) -> Any:
        return centre[None] + (_DELAY_STEP * steps)[:, None, None].astype(centre.dtype)

    # Shift the scan upwards if it would start below zero in every channel, since negative delays
    # are not allowed.
    guess = guess + xp.maximum(-_SCAN_STEPS[0] * _DELAY_STEP - guess.max(), 0)
    delays = xp.maximum(xp.concatenate([0 * guess[None], around(guess, _SCAN_STEPS)]), 0)
    found, misfit = mapped(attempt, delays)
    for _ in range(_EXTENSIONS if xp is np else 0):
        best, tried = delays[misfit.argmin()], delays.max(axis=(1, 2))
        more = around(best, np.arange(-4, 5))
        new = abs(more.max(axis=(1, 2))[:, None] - tried).min(axis=1) > _DELAY_STEP / 2
        new &= more.max(axis=(1, 2)) > 0
        if not new[3:6].any():
            break
        more = np.maximum(more[new], 0)
        parts = (delays, found, misfit), (more, *mapped(attempt, more))
        delays, found, misfit = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    ranked = xp.argsort(misfit)[:count]
    if guess.size == 1:
        return delays[ranked]

    def by_entry(poles: AnyArray, delay: AnyArray) -> Any:
        return misfits(family, target.undelayed(delay), poles, n)

    def sharpened(start: tuple) -> Any:
        """With the poles fixed, each channel's misfit depends on its own delay alone."""
        delay, poles = start
        for last in (False, True):
            tried = xp.maximum(around(delay, np.arange(-12, 13) / 2), 0)
            each = mapped(functools.partial(by_entry, poles), tried)
            each = each.sum(axis=2 if guess.shape[0] > 1 else 1, keepdims=True)
            delay = xp.take_along_axis(tried, each.argmin(axis=0)[None], axis=0)[0]
            poles = poles if last else attempt(delay)[0]
        return delay

    return mapped(sharpened, (delays[ranked], found[ranked]))
