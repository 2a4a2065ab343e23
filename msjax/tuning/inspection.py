"""What a controller does at all frequencies, and the few at which the optimiser should watch it."""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import epsilon
from msjax.loops.panels import Panels, refined, sag, stride, wrapped
from msjax.loops.robust.gains import bound_of
from msjax.loops.robust.peaks import BANDWIDTH_GAIN, with_nodes
from msjax.loops.stability import verdict
from msjax.loops.survey import RESOLVED, sample, survey_of
from msjax.models.model import Model
from msjax.tuning.cases import CHUNK, Case
from msjax.tuning.goals import IDLE, Bandwidth, shapes_of
from msjax.tuning.structures import Structure

# The `squarings` of `log_gain` at first, at the end, and for the verdict. A ROUGH inspection also
# skips most corners of a cover's radius.
# Derived: where two singular values meet, the gain is then too high by 1 %, 0.02 % and 10⁻⁸.
ROUGH, FINE, EXACT = 5, 11, 25
# A peak within _NEAR of the highest score is located until the scores sag by less than PRECISION.
# Elsewhere they may sag by _ELSEWHERE times their distance from the highest.
# Convention: PRECISION is a hundredth of the margin that the optimiser keeps from a limit.
PRECISION, _NEAR, _ELSEWHERE = 1e-6, 0.05, 0.1
# Convention: limits on work. A search splits half a CHUNK of panels, at most _ROUNDS times.
_ROUNDS = 40
# Convention: a limit given as a function is read at _FUNCTION_EDGES frequencies at least, which for
# 12 decades are 3 % apart.
_FUNCTION_EDGES = 1000
# The optimiser watches one frequency for each _NODE_SPACING of the `_distance` along the axis, and
# at most _MOST_NODES of them.
# Tried: no result moves by 1 % from half to twice either value.
_NODE_SPACING, _MOST_NODES = 0.25, 512


class Inspection(NamedTuple):
    """A stable loop at ascending frequencies that resolve all that matters to its goals."""

    omega: np.ndarray
    logs: np.ndarray  # (lines, transfers)
    scores: list[np.ndarray]  # for each goal
    characteristic: np.ndarray  # (lines,) the logarithm of det(I + G·K)
    poles: np.ndarray  # (lines,) the phase of Π(s − p) over the poles of G and of K


def inspected(case: Case, structure: Structure, x: np.ndarray, squarings: int) -> Inspection | None:
    """None unless the loop is known to be stable."""
    closed = case.closed(structure.model(x))
    survey: Any = survey_of(closed)
    if not np.isfinite(survey.edges).all() or verdict(closed, survey) != 1:
        return None
    covered = with_nodes(survey, case.cover, *[CHUNK] * (squarings == ROUGH))
    survey = _with_goals(covered, case)

    def evaluate(omega: Any) -> tuple[np.ndarray, ...]:
        table = case.table(omega)
        gains = case.gains(structure, x, table, squarings)
        logs = np.minimum(gains.logs, -IDLE)
        bounds = logs
        if survey.lag is not None and survey.dt is None and case.transfers:
            G = sample(case.plant, omega).bound
            each = zip(case.transfers, table.weights, strict=True)
            bounds = np.log([bound_of(x.names, w, table.plants, gains.K, G) for x, w in each]).T
        limits = np.reshape(table.log_limits, (-1, len(omega))).T
        return logs, np.minimum(bounds, -IDLE), limits, gains.difference

    def urgency(panels: Panels) -> Any:
        logs, bounds, limits, difference = panels.values
        wide, lower = survey.is_wide(panels), panels.omega[:, 0]
        urgent = ~wide & (stride(difference) > RESOLVED)
        for k, goal in enumerate(case.goals):
            scores = logs[:, :, case.column(goal)] - limits[:, :, k]
            bound = (bounds[:, :, case.column(goal)] - limits[:, :, k]).max(axis=1)
            if isinstance(goal, Bandwidth):
                first = np.where(scores >= np.log(BANDWIDTH_GAIN), panels.omega, np.inf).min()
                crosses = (lower < first) & (panels.omega[:, 2] >= first)
                urgent |= crosses & (panels.width > PRECISION**0.5 * lower)
                below = (panels.omega[:, 2] < first)[:, None]
                scores = np.where(below, goal.below(panels.omega, scores)[0], IDLE)
                top, bound = max(scores.max(), -np.log(first)), np.where(below[:, 0], np.inf, IDLE)
            else:
                top = max(scores.max(), -np.inf if goal.role == "objective" else -_NEAR)
            gap, error = top - scores.max(axis=1), sag(scores)
            # A panel is near a peak if the vertex of its parabola lies within one width of it.
            bend = 2 * scores[:, 1] - scores[:, 0] - scores[:, 2]
            peak = (abs(scores[:, 2] - scores[:, 0]) < 6 * bend) & (gap < _NEAR)
            unresolved = error > np.where(peak, PRECISION + gap**2, _ELSEWHERE * (gap + _NEAR / 10))
            urgent |= np.where(wide, bound > top + 10 * PRECISION, unresolved)
        return urgent / lower

    panels, _ = refined(evaluate, survey.edges, urgency, _ROUNDS, CHUNK // 2)
    omega, index = np.unique(panels.omega, return_index=True)
    logs, _, limits, difference = (
        x.reshape(panels.omega.size, *x.shape[2:])[index] for x in panels.values
    )
    if np.isnan(logs).any():
        return None
    scores = [
        goal.scores(omega, logs[:, case.column(goal)], limits[:, k]).values
        for k, goal in enumerate(case.goals)
    ]
    # Where the delays turn too fast to follow, the characteristic function tells nothing.
    followed = np.r_[True, np.diff(omega) * (survey.lag or 0) < 1]
    return Inspection(omega, logs, scores, difference * followed, survey.phase_of_poles(omega))


def _with_goals(survey: Any, case: Case) -> Any:
    """The survey with edges at the features of the limits and the weights too."""
    edges: Any = [survey.edges]
    for shape in (x for goal in case.goals for x in shapes_of(goal)):
        if isinstance(shape.given, Model):
            edges.append(survey_of(shape.given).edges)
        elif callable(shape.given):
            edges.append(np.geomspace(survey.edges[0], survey.edges[-1], _FUNCTION_EDGES))
    top = np.inf if survey.dt is None else survey.edges[-1]
    edges = np.unique(np.minimum(np.concatenate(edges), top))
    return survey._replace(edges=edges[np.r_[True, np.diff(edges) > epsilon() ** 0.5 * edges[1:]]])


def gaps_of(case: Case, found: Inspection) -> list[np.ndarray]:
    """For each goal, how far each node's score lies below the highest, or below its limit."""
    return [
        max(x.max(), -np.inf if goal.role == "objective" else 0) - x[: len(found.omega)]
        for goal, x in zip(case.goals, found.scores, strict=True)
    ]


def peaks_of(gap: np.ndarray) -> np.ndarray:
    """The nodes at which a goal's gap is least locally, the smallest gap first."""
    padded = np.pad(gap, 1, constant_values=np.inf)
    peaks = np.flatnonzero((gap < padded[:-2]) & (gap <= padded[2:]))
    return peaks[np.argsort(gap[peaks], kind="stable")]


def nodes_of(case: Case, found: Inspection, extra: np.ndarray) -> np.ndarray:
    """The frequencies to watch: `extra`, every high peak, and more at an even `_distance`."""
    gaps, n = gaps_of(case, found), len(found.omega)
    peaks: Any = [peaks_of(gap)[: _MOST_NODES // (3 * len(gaps))] for gap in gaps]
    peaks = np.concatenate(
        [[0, n - 1], *(k[gap[k] < 1] for k, gap in zip(peaks, gaps, strict=True))]
    )
    distance = _distance(found, gaps)
    count = min(
        int(distance[-1] / _NODE_SPACING), max(_MOST_NODES - len(peaks) - len(extra), CHUNK)
    )
    spaced = np.interp(np.linspace(0, distance[-1], count), distance, np.log(found.omega))
    return np.unique(np.r_[found.omega[peaks.astype(int)], np.exp(spaced[1:-1]), extra])


def _distance(found: Inspection, gaps: list[np.ndarray]) -> np.ndarray:
    """A length along the axis, which grows with log ω, with log det(I + G·K) and with the logarithm
    of each gap. So nodes crowd where the loop turns fast, and around the peaks that count."""
    turn: Any = np.diff(found.characteristic)
    steps = [
        np.diff(np.log(found.omega)) / 2,
        abs(wrapped(turn.imag)),
        np.minimum(abs(turn.real), 1) / 4,
    ]
    steps.append(abs(np.diff(found.poles)))
    steps += [abs(np.diff(np.log(np.minimum(gap, 2) + 1e-3))) / 2 for gap in gaps]
    return np.r_[0, np.cumsum(np.sum(steps, axis=0))]
