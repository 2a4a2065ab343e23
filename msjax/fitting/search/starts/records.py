"""What the starts need for records, beyond what they do for an FRF."""

import dataclasses
from typing import Any

import numpy as np

from msjax._arrays import dot, mapped, namespace, repeat
from msjax._pytree import replace
from msjax.fitting.search.family import Family
from msjax.fitting.search.starts.vector_fitting import relocate, spread_poles
from msjax.fitting.sections.target import Target
from msjax.fitting.timed.lines import in_time, squared
from msjax.fitting.timed.part import Part
from msjax.fitting.timed.target import RecordTarget

# Delays are tried at _GRID places between none and half a record, in a geometric series, and at
# _GRID places that lead up to the peak of the impulse response. The best is then refined _ZOOMS
# times, each with _SCAN_ROUNDS rounds of vector fitting of at most SCAN_POLES poles.
# Convention: limits on work. The zooms leave a 32nd of the grid's step, and the solver the rest.
_GRID, _ZOOMS, _SCAN_ROUNDS, SCAN_POLES = 10, 5, 2, 8
# Convention: a limit on work. Poles that many outputs share are sought in _SUMS sums of them.
_SUMS = 6
# Convention: a real pole that no continuous one can give starts at about _FAST / dt.
_FAST = 3.0


def for_poles(family: Family, target: RecordTarget, delay: Any) -> tuple[Family, Target, Any]:
    """The family and the data in which to seek poles, and dt if those are on Tustin's axis."""
    # A sampled model has a feedthrough there, and so has the free motion.
    free, parts = dataclasses.replace(family, feedthrough=True), target.records.parts
    exact = len({x.source for x in parts}) == 1 and parts[0].hold
    data = target.warped(delay) if exact else target.undelayed(delay)
    if len(data.excitation) == 1 and len(data.response) > _SUMS:
        sums = np.cos(np.outer(1 + np.arange(_SUMS), np.arange(len(data.response)) ** 1.5))
        data = replace(
            data, response=dot(sums.astype(data.omega.dtype), data.response[:, 0])[:, None]
        )
    return free, data, parts[0].dt if exact else None


def unwarped(poles: Any, dt: Any) -> Any:
    """The continuous poles (K, 2) whose samples have these poles on Tustin's axis."""
    xp, z = namespace(poles, dt), (2 + poles * dt) / (2 - poles * dt)
    distinct = 1 + np.arange(poles.size).reshape(poles.shape) / poles.size
    return xp.where((poles.imag == 0) & (z.real <= 0), -_FAST * distinct, xp.log(z + 0j)) / dt


def peak_delays(target: RecordTarget, shape: tuple[int, int]) -> Any:
    """For each channel, where the impulse response of the longest record peaks."""
    part = _longest(target)
    xp, inputs = namespace(part), part.inputs[0]
    if part.samples is None:
        return xp.zeros(shape, part.omega.dtype)
    power = squared(inputs)
    response = part.outputs[:, None] * (inputs.conj() / (power + power.mean(axis=1)[:, None]))[None]
    n = part.noise.n_samples
    energy = (
        in_time(response * part.noise.scale[:, None, None], n, part.noise.first)[..., : n // 2] ** 2
    )
    shared = tuple(k for k in range(2) if shape[k] == 1)
    return energy.sum(axis=shared, keepdims=True).argmax(axis=2) * part.dt


def scan_delays(family: Family, target: RecordTarget, n: int, guess: Any, count: int) -> Any:
    """The `count` most promising delays, best first. Each channel's is sought in turn."""
    xp, part, n = namespace(target, guess), _longest(target), min(n, SCAN_POLES)
    steps = np.linspace(0, 1, _GRID, dtype=part.omega.dtype)
    reach = part.noise.n_samples / 2 if part.samples is not None else len(part.omega) / 2

    def misfit(samples: Any) -> Any:
        free, data, _ = for_poles(family, target, samples * part.dt)
        found = relocate(free, data, spread_poles(data, n, logarithmic=True), n, _SCAN_ROUNDS)[1]
        return xp.where(xp.isfinite(found), found, np.inf)

    def scanned(samples: Any, channel: np.ndarray) -> Any:
        def misfits(values: Any) -> Any:
            return mapped(lambda x: misfit(xp.where(channel, x, samples)), values)

        def zoomed(state: tuple) -> tuple:
            places, least = state
            halves = xp.round((places[:-1] + places[1:]) / 2)
            values = xp.concatenate([least[None], misfits(halves)])
            five = xp.stack([places[0], halves[0], places[1], halves[1], places[2]])
            middle = xp.asarray([2, 1, 3])[values.argmin()]
            return five[middle + np.arange(-1, 2)], values.min()

        peak = (guess * channel).sum() / part.dt + 1
        grid = xp.sort(xp.round(xp.concatenate([reach**steps - 1, peak + 1 - (peak + 1) ** steps])))
        values = misfits(grid)
        best = grid[values.argmin()]
        below, above = (
            xp.where(grid < best, grid, 0).max(),
            xp.where(grid > best, grid, reach).min(),
        )
        places, _ = repeat(zoomed, (xp.stack([below, best, above]), values.min()), _ZOOMS)
        return xp.where(channel, places[1], samples)

    samples = xp.round(guess / part.dt)
    channels = np.eye(guess.size, dtype=bool).reshape(-1, *guess.shape)
    for channel in [*channels] * min(guess.size, 2):
        samples = scanned(samples, channel)
    # A held input that is late by any part of a sample fits as one that is late by all of it.
    shifts = np.array([-0.5, 0.5, -1.5, 1.5], steps.dtype)[:count, None, None]
    return xp.maximum(samples[None] + shifts, 0.25) * part.dt


def _longest(target: RecordTarget) -> Part:
    return max(target.records.parts, key=lambda x: x.noise.n_samples)
