"""The derivative of a tuned controller by whatever is traced, from the conditions of the optimum.

At the optimum some peaks c(x, p) are at their limit or at the objective's value t, and a
combination λ·∇c of their gradients vanishes. Both stay true as p moves, which gives dx and dt; see
Fiacco (1976). Second derivatives are differences of first ones, which compile far sooner.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msjax._arrays import constant
from msjax.loops.panels import summit
from msjax.loops.robust.peaks import BANDWIDTH_GAIN
from msjax.tuning.cases import Case, log_gains
from msjax.tuning.descent import Point, Task, basis_of, bound_rows, metric_of
from msjax.tuning.goals import Bandwidth
from msjax.tuning.inspection import FINE, gaps_of, nodes_of, peaks_of

# Convention: a peak or a bound may be active within _ACTIVE, which is 30 times the optimiser's
# margin. The multipliers decide which of them are.
_ACTIVE = 3e-3
# Derived: the smooth maximum bends over 2^−FINE, so differences over _STEP are right to 10⁻⁴.
_STEP = 1e-5
# Convention: the search has reached an optimum if λ·∇c is below _STATIONARY times its terms.
_STATIONARY = 0.02


class _Peak(NamedTuple):
    case: int
    goal: int
    omega: np.ndarray  # three evenly spaced nodes around it
    crossing: bool  # whether it is the frequency of the bandwidth instead


def with_derivatives(task: Task, given: Sequence[Case], point: Point) -> tuple[Any, Any]:
    """x, and the change of the objective's score, as functions of the `given` traced cases."""
    x, structure = point.x, task.structure
    each = zip(task.cases, point.inspections, strict=True)
    nodes = [nodes_of(case, found, np.zeros(0)) for case, found in each]
    tables = [case.table(omega) for case, omega in zip(task.cases, nodes, strict=True)]
    basis = basis_of(metric_of(structure, x, tables), structure.reach(x))
    bounds, room = bound_rows(structure, x, basis)
    # A score that is flat, as at an H∞ optimum, is active at all its nodes and not only at peaks.
    for flat in ([np.zeros(0)] * len(nodes), nodes):
        peaks = _peaks(task, point, flat)
        scores = _scores(task, task.cases, peaks)
        values, back = jax.vjp(scores, x)
        slopes = np.array([back(row)[0] for row in np.eye(len(values))]) @ basis
        roles = [task.cases[peak.case].goals[peak.goal].role for peak in peaks]
        aimed = np.array([y == "objective" for y in roles] + [True] * (len(values) - len(peaks)))
        top = np.max(values[aimed])
        near = ~aimed | (values >= top - _ACTIVE * (abs(top) if task.function else 1))
        rows = np.r_[slopes * near[:, None], -bounds[room < _ACTIVE]]
        aimed = np.pad(aimed & near, (0, len(rows) - len(values)))
        factors, stationary = _multipliers(rows, aimed)
        if stationary:
            break
    else:
        warnings.warn(
            "The derivative of tune is rough, since the search ended short of a smooth optimum: "
            "raise max_steps, or take a controller with fewer parameters.",
            stacklevel=3,
        )

    active, own = factors > 0, factors[: len(values)]
    moved = x[None] + _STEP * np.r_[basis.T, -basis.T]
    ahead, behind = np.split(np.array([jax.vjp(scores, y)[1](own)[0] for y in moved]) @ basis, 2)
    hessian = (ahead - behind) / (2 * _STEP)
    system = _conditions((hessian + hessian.T) / 2, rows[active], aimed[active])

    traced = jax.jit(jax.vmap(_scores(task, given, peaks)))(np.r_[x[None], moved])
    traced = traced - constant(traced)
    turns = (traced[1 : len(x) + 1] - traced[len(x) + 1 :]) @ own / (2 * _STEP)
    changes = jnp.pad(traced[0], (0, len(rows) - len(values)))[np.flatnonzero(active)]
    step = -system @ jnp.concatenate([turns, changes])
    # By the envelope theorem the value needs no dx, unless it is a bandwidth that is not active.
    change = traced[0] @ own
    if crossings := [k for k, peak in enumerate(peaks) if peak.crossing]:
        k = max(crossings, key=lambda k: values[k])
        change = change if near[k] else traced[0, k] + slopes[k] @ step
    return x + basis @ step, change


def _multipliers(rows: np.ndarray, aimed: np.ndarray) -> tuple[np.ndarray, bool]:
    """The λ ≥ 0 with the least λ·∇c, and whether that vanishes. Those of the objective sum to 1."""
    from scipy.optimize import nnls

    sizes = np.linalg.norm(rows, axis=1)
    weight = 1e3 * sizes[aimed].max()
    factors = nnls(np.r_[rows.T, weight * aimed[None]], np.r_[0 * rows[0], weight], maxiter=10**5)[
        0
    ]
    # A single term has no other to cancel, and is small at a free minimum.
    lone = (factors > 0).sum() == 1
    return factors, lone or np.linalg.norm(factors @ rows) < _STATIONARY * factors @ sizes


def _conditions(hessian: np.ndarray, rows: np.ndarray, aimed: np.ndarray) -> np.ndarray:
    """The map from the changes of λ·∇c and of c to minus the change of the coordinates.

    Directions that change nothing, such as those of a change of states, are left alone.
    """
    (m, n), column = rows.shape, -1.0 * aimed[:, None]
    matrix = np.block(
        [
            [hessian, np.zeros((n, 1)), rows.T],
            [np.zeros((1, n + 1)), column.T],
            [rows, column, np.zeros((m, m))],
        ]
    )
    sizes, vectors = np.linalg.eigh(matrix)
    inverse = np.where(abs(sizes) > 1e-4 * np.linalg.norm(rows, 2), 1 / (sizes + 1e-300), 0)
    return np.delete((vectors * inverse[None]) @ vectors.T, n, axis=1)[:n]


def _peaks(task: Task, point: Point, nodes: list[np.ndarray]) -> list[_Peak]:
    """The peaks and those of the `nodes` that may be active, and each plant's bandwidth."""
    peaks = []
    for c, (case, found) in enumerate(zip(task.cases, point.inspections, strict=True)):
        omega, last = found.omega, len(found.omega) - 1
        for g, (goal, gap) in enumerate(zip(case.goals, gaps_of(case, found), strict=True)):
            end, fixed = len(omega), np.unique(np.searchsorted(omega, nodes[c]).clip(0, last))
            if isinstance(goal, Bandwidth):
                # The last node below the bandwidth is no peak: the crossing stands for it.
                end = max(np.searchsorted(omega, np.exp(-found.scores[g][-1])) - 1, 0)
                peaks.append(_Peak(c, g, _around(omega, end), True))
            counts = (gap < _ACTIVE) & (np.arange(len(omega)) < end) & (goal.role != "robustness")
            tops = [k for k in peaks_of(gap) if counts[k]]
            if len(fixed):
                tops, fixed = [], np.union1d(fixed, tops).astype(int)
            peaks += [_Peak(c, g, _around(omega, k), False) for k in tops]
            peaks += [_Peak(c, g, omega[[k, k, k]], False) for k in fixed if counts[k]]
    return peaks


def _around(omega: np.ndarray, k: int) -> np.ndarray:
    """Three evenly spaced nodes, which at either end of the axis coincide."""
    width = np.diff(omega[k - 1 : k + 2]).min() if 0 < k < len(omega) - 1 else 0
    return omega[k] + width * np.array([-1, 0, 1])


def _scores(task: Task, cases: Sequence[Case], peaks: list[_Peak]) -> Any:
    """A function of x for the score of each peak, and then the user's objective on each plant."""
    groups = [[x for x in peaks if x.case == c] for c in range(len(cases))]

    def of_case(c: int, x: Any) -> Any:
        table = cases[c].table(np.ravel([peak.omega for peak in groups[c]]))
        names, K = [y.names for y in cases[c].transfers], task.structure.response(x, table.warped)
        logs, found = log_gains(names, table.weights, table.plants, [K] * len(names), FINE), []
        for g, goal in enumerate(task.cases[c].goals):
            values = logs[:, task.cases[c].column(goal)] - table.log_limits[g]
            own = goal.below(table.omega, values)[0] if isinstance(goal, Bandwidth) else values
            values, own, nodes = (jnp.reshape(y, (-1, 3)).T for y in (values, own, table.omega))
            height = jnp.log(summit(jnp.exp(own - constant(own[1])[None]), 2.0)) + constant(own[1])
            found += [(height, np.array([y.goal == g and not y.crossing for y in groups[c]]))]
            if isinstance(goal, Bandwidth):
                chosen = np.array([y.crossing for y in groups[c]])
                rise = jnp.where(values[2] > values[0], values[2] - values[0], 1) / 2
                place = jnp.where(chosen, np.log(BANDWIDTH_GAIN) - values[1], 0) / rise
                found += [(-jnp.log(nodes[1] + place * (nodes[2] - nodes[1])), chosen)]
        return sum(jnp.where(chosen, y, 0) for y, chosen in found)

    @jax.jit
    def scores(x: Any) -> Any:
        found = [of_case(c, x) for c, group in enumerate(groups) if group]
        costs = [task.cost(case, x)[None] for case in cases if task.function]
        return jnp.concatenate(found + costs)

    return scores
