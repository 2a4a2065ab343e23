"""The largest gain over all frequencies."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, namespace
from msjax.loops.panels import Panels, refined, sag, searching, stride, summit
from msjax.loops.stability import verdict
from msjax.loops.survey import RESOLVED, Sample, Survey, largest_gain, survey_of
from msjax.models.model import Model

# The squarings in `largest_gain` for the final value of a peak.
# Derived: the relative error is then at most 2⁻²⁶ = 1.5·10⁻⁸, which is √ε in float64.
_SQUARINGS = 26


def peak(
    model: Model, sampled: Callable[[Model, Array], Sample], exact: Callable[[Model, Array], Array]
) -> Array:
    """The supremum of a largest singular value: infinite if `model` is unstable.

    It is the summit of the parabola through three close nodes, so its derivatives follow the peak
    as that moves.

    Args:
        sampled: the matrix function of the model and the frequencies, with bounds for the search.
        exact: the same function without bounds, which is differentiated.
    """

    def search(model: Model) -> tuple[Array, ...]:
        survey = survey_of(model)
        return verdict(model, survey), *highest(lambda omega: sampled(model, omega), survey)

    stable, omega, *found = searching(search, model)
    return of_stable(stable, height(exact(model, omega), *found))


def height(values: Array, resolved: Array, reach: Array) -> Array:
    """The peak from the matrices at the three nodes that `highest` found."""
    return namespace(values).where(resolved, summit(exact_gain(values), reach), np.nan)


def exact_gain(values: Array) -> Array:
    """The largest singular value at each line."""
    return largest_gain(values, _SQUARINGS)


def of_stable(stable: Array, value: Array, otherwise: float = np.inf) -> Array:
    """`value` if the `verdict` is stable, `otherwise` if unstable, and NaN if undecided."""
    xp = namespace(stable, value)
    return xp.where(stable == 1, value, xp.where(stable == 0, otherwise, np.nan))


def highest(sampled: Callable[[Array], Sample], survey: Survey) -> tuple[Array, Array, Array]:
    """The three nodes around the highest peak, and whether no higher one can be hidden.

    Last comes how far from the middle node the summit may lie, in units of the nodes' distance.
    """
    xp = namespace(survey)
    tolerance = epsilon() ** 0.45

    def evaluate(omega: Array) -> tuple[Array, ...]:
        found = sampled(omega)
        gain = largest_gain(found.value)
        if survey.lag is None:
            return (gain,)
        bound = xp.where(found.quiet, largest_gain(found.bound), np.inf)
        return gain, bound, survey.characteristic(found, omega)

    def urgency(panels: Panels) -> Array:
        gain = panels.values[0]
        best, error = gain.max(), sag(gain)
        score = (gain.max(axis=1) + 2 * error >= best) * (error / best - tolerance)
        if survey.lag is None:
            return score
        # The first edges do not mark the closed-loop poles that a delay creates. So a panel may
        # hide a peak (`unseen`) if the delays' phase or log det(I + L) changes too fast in it.
        _, bound, characteristic = panels.values
        unseen = survey.is_wide(panels) | (stride(characteristic) > RESOLVED)
        limit = bound.max(axis=1) + xp.nan_to_num(sag(bound)) / 2
        # Panels with a known peak are split before those that may hide one, since a higher known
        # peak rules out more of the latter.
        order = xp.where(survey.is_wide(panels), survey.edges[0] / panels.omega[:, 1], 1)
        return xp.where(unseen, (limit > best * (1 + 10 * tolerance)) * order, score + (score > 0))

    panels, resolved = refined(evaluate, survey.edges, urgency)
    gain = panels.values[0]
    heights = xp.where(survey.is_wide(panels), 0, summit(gain.T, 1.0))
    nodes = panels.omega[xp.argmax(heights)]
    return nodes, resolved, xp.where(nodes[2] < survey.edges[-1], 2, 1).astype(nodes.dtype)
