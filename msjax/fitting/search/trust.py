"""Checks on a model of records, for when real data contain more than a plant and noise.

Distortion and feedback leave a residual that looks like coloured noise. Weights for that colour
then give up accuracy where the output is large, and spare modes fit the rest by cancelling a large
forced motion with a large free one. Either spoils a simulation, unseen by the likelihood.
"""

from typing import Any

import numpy as np

from msjax._linalg import block_diagonal
from msjax._pytree import built, replace
from msjax.fitting.search.descent import Solved
from msjax.fitting.search.family import Family
from msjax.fitting.search.policy import price, worth
from msjax.fitting.search.pool import leaves_noise, refine
from msjax.fitting.sections.coordinates import coordinates_of
from msjax.fitting.sections.normal import local
from msjax.fitting.timed.lines import from_sides, in_time, side_by_side
from msjax.fitting.timed.target import RecordTarget
from msjax.models.blocks import matrices_of
from msjax.models.sampled.driven import outputs_of
from msjax.models.sections import Sections
from msjax.models.state_space import StateSpace

# The colour is refused if it raises the unweighted cost by more than the mean of _DRAWS draws of
# what noise would, plus _SIGMAS of their standard deviations.
# Derived: those draws are a weighted χ², which passes that limit with a chance of 0.1 to 2 %. They
# also overstate the rise, as they leave out that both fits follow the same noise.
_DRAWS, _SIGMAS = 32, 3
# Convention: limits on work. The two fits are compared on at most about seven times _LINES lines. A
# sound model is within _STEPS steps of its optimum under any weights.
_LINES, _STEPS = 600, 2
# Convention: a simulation is worse than another if it has a twentieth more error.
WORSE = 1.05

UNRELATED = (
    "the input explains next to nothing of the outputs: is it the right channel, and was the "
    "generator on? A step needs several samples before it"
)


def likeliest(family: Family, models: dict[int, Sections], target: RecordTarget) -> int:
    """The order with the best criterion, when each model has the noise of its own residual.

    After a step, a missing pole leaves a smooth residual that could pass for coloured noise.
    """

    def criterion(order: int) -> float:
        own = target.reweighted(models[order])
        levels = [x.n_values * np.log(x.noise.scale).mean() for x in own.records.parts]
        size = family.n_parameters(order) - own.records.n_left()
        return float(own.cost(models[order]) - 2 * sum(levels) + price(target.n_values) * size)

    return min(models, key=criterion)


def with_noise(family: Family, model: Sections, target: RecordTarget) -> tuple[RecordTarget, bool]:
    """The target with the noise that a model leaves, and whether its colour was refused.

    If the model is right, what it leaves does not depend on the input, and fits with and without
    the colour differ only by chance (Hausman, 1978).
    """
    coloured = target.reweighted(model)
    if coloured.records.is_white:
        return coloured, False
    # In a closed loop the search has only an estimate of the input, which fails both tests.
    if any(x.colour == "colored" or x.is_stand_in for x in target.records.parts):
        return coloured, False
    records = target.records.mapped(
        lambda x: x if x.samples is None else replace(x, colour="white")
    )
    white = replace(target, records=records).reweighted(model)
    few, some = white.thinned(_LINES), coloured.thinned(_LINES)
    if not leaves_noise(family, refine(family, model, some, _STEPS).model, some):
        return white, True
    plain = refine(family, model, few)
    other = refine(family, plain.model, some).model
    refused = bool(few.cost(other) - plain.cost > _by_chance(plain, few))
    return (white if refused else coloured), refused


def unrelated(family: Family, solved: Solved, target: RecordTarget) -> str | None:
    """A caution if the initial states alone fit the records as well."""
    if target.records.n_records < len(target.records.parts):
        return None
    idle = target.records.mapped(lambda x: replace(x, samples=0 * x.samples).centred(None))
    size = family.n_parameters(solved.model.order)
    gain = refine(family, solved.model, replace(target, records=idle), 0).cost - solved.cost
    return None if gain > size * worth(solved.cost, size, target) else UNRELATED


def _by_chance(solved: Solved, target: RecordTarget) -> float:
    """A limit on how far the cost falls by fitting noise that is like the residual."""
    normal = local(solved.model, target, solve=False).normal
    at = coordinates_of(solved.model, normal, target).linearised()
    error, rng = from_sides(at.error), np.random.default_rng(0)
    # The fit has absorbed the residual where it matters most, so lines borrow from neighbours.
    falls = []
    for shifts in np.arange(_DRAWS).reshape(-1, 8) % 8 - 4:
        turns = np.exp(2j * np.pi * rng.random((len(shifts), 1, 1, error.shape[-1])))
        lines = abs(np.arange(error.shape[-1])[None] + shifts[:, None]) % error.shape[-1]
        copies = side_by_side(np.moveaxis(error[..., lines], 2, 0) * turns)
        falls += list((at.maps.effect(at.maps.influence(copies)) * copies).sum(axis=(1, 2, 3)))
    return float(np.mean(falls) + _SIGMAS * np.std(falls))


def error_from_rest(family: Family, model: Sections, target: RecordTarget) -> float | None:
    """The RMS error of a simulation from rest in the second half of each record, by output.

    Rest is at the mean of the inputs, at their first values or at zero, whichever suits best.
    None if such a simulation is not meant to match the records.
    """
    parts = [x for x in target.records.parts if x.samples is not None]
    if not parts or not family.stable or family.fixed_order:
        return None
    if any(x.drifts or 2 * len(x.omega) + 2 < x.noise.n_samples for x in parts):
        return None
    system, total = _state_space(model, target), 0.0
    for part in parts:
        n, u = part.noise.n_samples, part.samples.T
        y, sizes = in_time(part.outputs, n, 1).T, []
        for k, rest in enumerate((0 * u[0], u[0], -part.offsets)):
            error = y - outputs_of(system, u - rest[None], part.dt, part.hold is True)
            error -= error[: n // 8 + 1].mean(axis=0, keepdims=True) * (k > 0)
            sizes.append((error[n // 2 :] ** 2).sum(axis=0) @ (1 / (y.var(axis=0) + 1e-300)))
        total += min(sizes)
    return float(np.nan_to_num(total, nan=np.inf)) ** 0.5


def is_spoilt(family: Family, model: Sections, target: RecordTarget, before: float | None) -> bool:
    """Whether a model simulates worse from rest than one whose error was `before`."""
    return before is not None and (error_from_rest(family, model, target) or 0) > WORSE * before


def _state_space(model: Sections, target: RecordTarget) -> Any:
    """The plant with all its states once for each input, which suits numerators of any rank."""
    (n_y, n_u), n = target.records.shape, len(model.den)
    gains = model.numerators().reshape(2 * n, n_y, -1)[..., :n_u].transpose(2, 1, 0)
    first = np.stack([~model.paired, np.ones(n)], axis=1)[:, :, None]
    A, B, _ = matrices_of(replace(model, inputs=first), np.arange(2 * n))
    direct = model.direct.reshape(n_y, -1)[:, :n_u]
    for k in range(model.derivative):
        direct, gains = direct + (gains @ B)[..., 0].T * (k + 1 == model.derivative), gains @ A
    delay = target.delay_of(model)
    delay = delay if delay is None or delay.size > 1 else delay[0, 0]
    return built(
        StateSpace, A=block_diagonal([A] * n_u), B=block_diagonal([B] * n_u), D=direct,
        C=np.concatenate(gains, axis=1), delay=delay,
    )  # fmt: skip
