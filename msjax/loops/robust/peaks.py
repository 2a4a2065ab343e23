"""The worst peaks and the bandwidth of a loop, over the plants of a cover or for one plant."""

import sys
from typing import Any

import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, epsilon, local, namespace
from msjax._linalg import diagonal
from msjax._pytree import over_stack
from msjax.loops.analysis import opened
from msjax.loops.digital import Sampled
from msjax.loops.panels import Panels, parabola, refined, sag, searching, summit
from msjax.loops.peaks import highest, of_stable
from msjax.loops.robust.gains import Plants, ball_of, blocks_of, bound_of, log_gain
from msjax.loops.stability import verdict
from msjax.loops.survey import Sample, Survey, sample, survey_of
from msjax.models.algebra.connection import Feedback
from msjax.models.model import Model, model_kernel, response_of
from msjax.uncertainty.cover import Cover, diagonals_of, sides_of

# Convention: the bandwidth is where the largest singular value of S first reaches 1/√2.
BANDWIDTH_GAIN = 0.5**0.5
# The error of a plant under a hold counts at the first _ALIASES pairs of aliases.
# Derived: the hold passes at most 1/9 of the next, where the error has fallen as 1/ω too.
_ALIASES = 4
# The `squarings` of `log_gain` in a search, and for the result. Derived: where three singular
# values meet, the gain is then too high by 8·10⁻⁶ and by 8·10⁻⁹.
_IN_SEARCH, _IN_RESULT = 16, 26


def plants_at(plant: Model, cover: Cover | None, omega: Any) -> Plants:
    """The plant of a loop, sampled or not, with the set around it."""
    response = response_of(plant, omega)
    if cover is None:
        return Plants(response)
    if not isinstance(plant, Sampled):
        return Plants(response, *sides_of(cover, omega))
    xp, omega = namespace(plant, cover, omega), plant.folded(omega)
    left, right = sides_of(cover, abs(omega))
    left = xp.where(omega[:, None, None] < 0, left.conj(), left)
    if not plant.hold:
        return Plants(response, left, right)
    # Each alias adds its own error, of any phase, which is bounded in the scales of the first.
    images = abs(omega[None] + 2 * plant.nyquist * np.arange(-_ALIASES, _ALIASES + 1)[:, None])
    passed = abs(xp.sinc(images / (2 * plant.nyquist)))
    for side in diagonals_of(cover, images.ravel()):
        side = side.reshape(*images.shape, -1)
        passed = passed * (side / side[_ALIASES][None]).max(axis=2)
    return Plants(response, left * passed.sum(axis=0)[:, None, None], right)


def with_nodes(survey: Survey, cover: Cover | None, most: int = sys.maxsize) -> Survey:
    """The survey with an edge at each corner of the cover's radius, or at `most` of them."""
    if cover is None:
        return survey
    xp, edges, nodes = namespace(survey, cover), survey.edges, local(cover._omega)
    nodes = nodes[:: -(len(nodes) // -most)]
    if survey.dt is not None:
        rate = 2 * np.pi / survey.dt
        nodes = abs(nodes - rate * xp.round(nodes / rate))
    return survey._replace(edges=xp.sort(xp.append(edges, xp.clip(nodes, edges[0], edges[-1]))))


def _sides(closed: Feedback, cover: Cover | None, omega: Any, at: str) -> tuple[Plants, Any]:
    """The plants and the controller. A loop at the inputs transposes one at the outputs."""
    plants, K = plants_at(closed.first, cover, omega), response_of(closed.second, omega)
    return (plants, K) if at == "outputs" else (plants.transposed(), K.swapaxes(1, 2))


def worst_gain(
    closed: Feedback,
    cover: Cover | None,
    omega: Any,
    at: str,
    name: str,
    squarings: int = _IN_RESULT,
) -> Any:
    """(lines,) the largest singular value of a transfer of `blocks_of`, over all the plants."""
    log = log_gain(blocks_of([name], [None], *_sides(closed, cover, omega, at)), squarings)
    xp = namespace(log)
    return xp.exp(xp.minimum(log, np.log(np.finfo(log.dtype).max) / 4))


def opened_discs(closed: Feedback, cover: Cover, omega: Any, at: str) -> tuple[Any, Any]:
    """(lines, n) twice: the centre and radius of each loop's gain 1/Sᵢᵢ − 1, over all plants."""
    ball = ball_of(blocks_of(["S"], [None], *_sides(closed, cover, omega, at)))
    centre, left, right = map(diagonal, ball)
    square = abs(left * right)
    power = abs(centre) ** 2 - square
    return centre.conj() / power - 1, square**0.5 / abs(power)


def _search(closed: Feedback, cover: Cover, survey: Survey, at: str, name: str) -> tuple:
    def sampled(omega: Array) -> Sample:
        loop = sample(opened(closed, at), omega)
        value = bound = worst_gain(closed, cover, omega, at, name, _IN_SEARCH)
        xp = namespace(value)
        if survey.lag is not None:
            G = sample(closed.first, omega).bound
            G = G if at == "outputs" else G.swapaxes(1, 2)
            bound = bound_of([name], [None], *_sides(closed, cover, omega, at), G)
        quiet, identity = bound < np.inf, np.eye(loop.value.shape[1], dtype=bool)[None]
        log = loop.log + xp.log(xp.linalg.det(identity + loop.value))
        return Sample(value[:, None, None], xp.where(quiet, bound, 0)[:, None, None], log, quiet)

    return highest(sampled, survey)[:2]


def _peak(closed: Feedback, cover: Cover, found: tuple, at: str, name: str) -> Array:
    # The radius has corners, so the parabola is not followed beyond its nodes.
    height = summit(worst_gain(closed, cover, found[0], at, name), 1.0)
    return namespace(height).where(found[1], height, np.nan)


def _robustly(closed: Feedback, cover: Cover | None, at: str) -> tuple[Survey, Array]:
    """The survey, and the `verdict` for all plants at once, by the small-gain theorem."""
    survey = survey_of(closed)
    stable, survey = verdict(closed, survey), with_nodes(survey, cover)
    if cover is None:
        return survey, stable
    size = _peak(closed, cover, _search(closed, cover, survey, at, "robustness"), at, "robustness")
    return survey, of_stable(stable, (size < 1) + 0 * size, 0.0)


@model_kernel()
def robust_margin_of(closed: Feedback, cover: Cover) -> Array:
    def search(closed: Feedback, cover: Cover) -> tuple:
        survey = survey_of(closed)
        found = _search(closed, cover, with_nodes(survey, cover), "outputs", "robustness")
        return verdict(closed, survey), found

    def one(closed: Feedback) -> Array:
        stable, found = searching(search, closed, cover)
        return of_stable(stable, 1 / _peak(closed, cover, found, "outputs", "robustness"), 0.0)

    return over_stack(one, closed, closed._depth)


@model_kernel("at", "name")
def worst_peak_of(closed: Feedback, cover: Cover, at: str, name: str) -> Array:
    def search(closed: Feedback, cover: Cover) -> tuple:
        survey, stable = _robustly(closed, cover, at)
        return stable, _search(closed, cover, survey, at, name)

    def one(closed: Feedback) -> Array:
        stable, found = searching(search, closed, cover)
        return of_stable(stable, _peak(closed, cover, found, at, name))

    return over_stack(one, closed, closed._depth)


@model_kernel("at")
def bandwidth_of(closed: Feedback, cover: Cover | None, at: str) -> Array:
    def excess(closed: Feedback, cover: Cover | None, omega: Array, squarings: int) -> Array:
        gain = worst_gain(closed, cover, omega, at, "S", squarings)
        return namespace(gain).log(gain / BANDWIDTH_GAIN)

    def search(closed: Feedback, cover: Cover | None) -> tuple:
        survey, stable = _robustly(closed, cover, at)
        return stable, *_first_zero(lambda x: excess(closed, cover, x, _IN_SEARCH), survey)

    def one(closed: Feedback) -> Array:
        xp = namespace(closed, cover)
        stable, nodes, outside = searching(search, closed, cover)
        values, t = excess(closed, cover, nodes, _IN_RESULT), 0 * nodes[0]
        crosses = xp.isnan(outside) & (constant(values[2] - values[0]) > 0)
        slope = xp.where(crosses, (values[2] - values[0]) / 2, 1)
        for _ in range(3):
            t = t - parabola(values, t) / slope
        found = xp.where(xp.isnan(outside), parabola(nodes, xp.where(crosses, t, 0)), outside)
        return of_stable(stable, found, 0.0)

    return over_stack(one, closed, closed._depth)


def _first_zero(excess: Any, survey: Survey) -> tuple[Array, Array]:
    """Three close nodes around the first frequency at which `excess` reaches zero.

    The other result is 0 if it starts above zero, infinite if it never gets there, and else NaN.
    """
    xp, close = namespace(survey), epsilon() ** 0.25

    def first(panels: Panels) -> Array:
        return xp.where(panels.values >= 0, panels.omega, np.inf).min()

    def urgency(panels: Panels) -> Array:
        values, lower = panels.values, panels.omega[:, 0]
        may_reach = (values.max(axis=1) + 2 * sag(values) >= 0) | survey.is_wide(panels)
        return (may_reach & (lower < first(panels)) & (panels.width > close * lower)) / lower

    panels, _ = refined(excess, survey.edges, urgency)
    at = first(panels)
    nodes = panels.omega[xp.where(panels.omega[:, 0] < at, panels.omega[:, 0], 0).argmax()]
    return nodes, xp.where(at == survey.edges[0], 0, xp.where(at == np.inf, np.inf, np.nan))
