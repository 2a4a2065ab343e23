"""Rounds of SLSQP on the goals at a few frequencies, each checked at all frequencies.

This is the exchange method for a semi-infinite program; see Hettich and Kortanek (1993). A round
works in coordinates in which a unit step changes the closed loop by about its own size.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from msjax._linalg import solve_stack
from msjax.loops.loop import Loop
from msjax.loops.panels import wrapped
from msjax.tuning.cases import Case, Gains, Table, by_parameters, poles_at, response_at
from msjax.tuning.goals import IDLE, Bandwidth, Scores
from msjax.tuning.inspection import Inspection, inspected, nodes_of
from msjax.tuning.structures import Structure

# Convention: the optimiser aims MARGIN below each limit, in the logarithm of the gain, so that what
# it misses between its nodes leaves the limit intact.
MARGIN = 1e-4
# Convention: stability on a whole cover is sought until its radius could grow by 1/_ROOM.
_ROOM = 0.8
# A round ends once the phase of the characteristic function has changed by _COARSE more at one node
# than at the next, and a step beyond _BLIND is refused. Derived: at π a turn could not be counted.
_COARSE, _BLIND = 1.0, 2.0
# Convention: a step is refused too if it breaks a limit by _OVERSHOOT more, in the logarithm.
_OVERSHOOT = 0.25
# Scores within _CLOSE of counting are constraints of their own, up to _MOST_ROWS of them. Of the
# others, the highest in each run of _GROUP nodes is one.
# Tried: no result moves by 1 % from half to twice any of these values.
_CLOSE, _MOST_ROWS, _GROUP = 0.3, 300, 8


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A structure, the plants with their goals, and the user's own objective if there is one."""

    structure: Structure
    cases: Sequence[Case]
    function: Callable[[Loop], Any] | None

    def cost(self, case: Case, x: Any) -> Any:
        """The user's objective."""
        assert self.function is not None
        return jax.numpy.asarray(self.function(case.loop(self.structure.model(x))), float).reshape(
            ()
        )

    @functools.cached_property
    def _costs(self) -> list[Callable[[Any], Any]]:
        cases = self.cases if self.function else []
        return [jax.jit(jax.value_and_grad(functools.partial(self.cost, x))) for x in cases]

    def costs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's objective on each plant, and its gradients."""
        found = [function(x) for function in self._costs]
        return np.array([v for v, _ in found]), np.reshape([g for _, g in found], (-1, len(x)))


class Point(NamedTuple):
    """Parameters that make every loop stable, with what they achieve at all frequencies."""

    x: np.ndarray
    inspections: list[Inspection]
    highest: dict[str, float]  # the highest score of each role

    @property
    def stage(self) -> str:
        """The first role that is not yet served."""
        return next((x for x in ("robustness", "limit") if self.highest[x] > 0), "objective")

    @property
    def rank(self) -> tuple[int, float]:
        """The lower, the better."""
        return -["robustness", "limit", "objective"].index(self.stage), self.highest[self.stage]


def point_at(task: Task, x: np.ndarray, squarings: int) -> Point | None:
    """None unless every loop is stable."""
    inspections, highest = [], dict.fromkeys(("robustness", "limit", "objective"), -np.inf)
    for case in task.cases:
        if (found := inspected(case, task.structure, x, squarings)) is None:
            return None
        inspections.append(found)
        for goal, scores in zip(case.goals, found.scores, strict=True):
            highest[goal.role] = max(highest[goal.role], scores.max())
    if task.function:
        highest["objective"] = np.nan_to_num(task.costs(x)[0].max(), nan=np.inf, posinf=np.inf)
    return Point(x, inspections, highest)


def metric_of(structure: Structure, x: np.ndarray, tables: Sequence[Table]) -> np.ndarray:
    """The mean of ‖S·G·δK‖², which is the relative change of S, as a quadratic form in δx."""
    metric = np.zeros((len(x), len(x)))
    for table in tables:
        K, G = response_at(structure, x, table.warped), table.plants.response
        (n, n_u, n_y), SG = K.shape, solve_stack(np.eye(G.shape[1])[None] + G @ K, G)
        # Each entry of S·G·δK, in its real and its imaginary part, is a cotangent of K.
        entries = np.einsum("lik,jm->ijlkm", SG, np.eye(n_y)).reshape(-1, n_u, n_y)
        omega = np.tile(table.warped, 2 * n_y**2)
        rows = by_parameters(structure, x, omega, np.r_[entries, 1j * entries])
        rows = rows[np.isfinite(rows).all(axis=1)]
        metric += rows.T @ rows / (n * len(tables))
    return metric


def basis_of(metric: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Columns that are orthonormal in a metric, and that move no parameter far beyond its reach."""
    metric = metric + np.diag(1 / reach**2)
    size = np.sqrt(np.diag(metric))
    # A parameter with no effect and no known size stays where it is.
    size = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(metric / np.outer(size, size))
    return vectors / np.sqrt(np.maximum(values, 0) + 1e-8)[None] / size[:, None]


def bound_rows(structure: Structure, x: np.ndarray, basis: np.ndarray) -> tuple[Any, Any]:
    """A and b for which the bounds on x + basis·z are A·z + b ≥ 0."""
    low, high = structure.box()
    rows, room = np.r_[basis, -basis], np.r_[x - low, high - x]
    size = np.linalg.norm(rows, axis=1)
    kept = np.isfinite(room) & (size > 0)
    return rows[kept] / size[kept, None], room[kept] / size[kept]


class _Trial(NamedTuple):
    """The scores at the nodes for one x."""

    gains: list[Gains]
    scores: list[Scores]
    values: np.ndarray  # all scores end to end, and then the user's objective on each plant
    cost_slopes: np.ndarray
    phases: list[np.ndarray]  # of each loop's characteristic function


class Outcome(NamedTuple):
    """How a round ended."""

    x: np.ndarray
    price: float  # the objective's gain for a unit of slack in all limits
    steps: int
    converged: bool


class Round:
    """SLSQP from a point: minimise t, which bounds the scores of the role of this `stage`."""

    def __init__(
        self, task: Task, point: Point, stage: str, squarings: int, extra: Sequence[np.ndarray]
    ) -> None:
        self.task, self.x, self.stage, self.squarings = task, point.x, stage, squarings
        self.tables = [
            case.table(nodes_of(case, found, more))
            for case, found, more in zip(task.cases, point.inspections, extra, strict=True)
        ]
        roles = {stage, "limit"} if stage == "objective" else {stage}
        self.watched = [
            (c, g, goal)
            for c, case in enumerate(task.cases)
            for g, goal in enumerate(case.goals)
            if goal.role in roles
        ]
        self.uses_function = task.function is not None and stage == "objective"
        self.first = first = self._trial(point.x)
        sizes = [len(x.values) for x in first.scores]
        owner = np.repeat(np.arange(len(sizes) + 1), [*sizes, len(first.cost_slopes)])
        self.aimed = np.array([goal.role == stage for *_, goal in self.watched] + [True])[owner]
        self.origin = first.values[self.aimed].max()
        gaps = np.where(self.aimed, self.origin, 0) - first.values
        single = (gaps <= min(_CLOSE, np.sort(gaps)[:_MOST_ROWS][-1])) | (owner == len(sizes))
        starts = single | np.r_[True, single[:-1] | (np.diff(owner) > 0)]
        self.starts = np.flatnonzero(starts | (np.arange(len(gaps)) % _GROUP == 0))

        rows = self._slopes(point.x, first, np.arange(sum(sizes)))
        counted = [not isinstance(goal, Bandwidth) for *_, goal in self.watched]
        rows *= (np.exp(-np.maximum(gaps[: len(rows)], 0)) * np.repeat(counted, sizes))[:, None]
        metric = metric_of(task.structure, point.x, self.tables) + rows.T @ rows / max(
            sizes, default=1
        )
        self.basis = basis_of(metric, task.structure.reach(point.x))
        self.unit = 1.0
        if self.uses_function:
            slope = np.linalg.norm(first.cost_slopes @ self.basis, axis=1).max()
            self.unit = max(slope / 4, 1e-3 * abs(self.origin)) or 1.0

    def _trial(self, x: np.ndarray) -> _Trial:
        task, poles = self.task, np.asarray(poles_at(self.task.structure, x))
        each = list(zip(task.cases, self.tables, strict=True))
        gains = [case.gains(task.structure, x, table, self.squarings) for case, table in each]
        scores = [
            goal.scores(
                self.tables[c].omega,
                gains[c].logs[:, task.cases[c].column(goal)],
                self.tables[c].log_limits[g],
            )
            for c, g, goal in self.watched
        ]
        costs, slopes = (
            task.costs(x) if self.uses_function else (np.zeros(0), np.zeros((0, len(x))))
        )
        phases = [
            found.difference.imag + np.angle(1j * table.warped[:, None] - poles[None]).sum(axis=1)
            for found, table in zip(gains, self.tables, strict=True)
        ]
        values = np.concatenate([*(x.values for x in scores), costs])
        return _Trial(gains, scores, values, slopes, phases)

    def _slopes(self, x: np.ndarray, trial: _Trial, rows: np.ndarray) -> np.ndarray:
        """(rows, parameters): the gradients of some of the `values`."""
        factors: Any
        omega, cotangents, factors = [np.zeros((0, 2))], [], [np.zeros((0, 2))]
        for (c, _, goal), scores in zip(self.watched, trial.scores, strict=True):
            omega.append(self.tables[c].warped[scores.nodes])
            cotangents.append(trial.gains[c].slopes[scores.nodes, self.task.cases[c].column(goal)])
            factors.append(scores.slopes)
        factors, found = np.concatenate(factors), np.zeros((len(rows), len(x)))
        own = rows >= len(factors)
        found[own] = trial.cost_slopes[rows[own] - len(factors)]
        row, side = np.nonzero(factors[rows[~own]])
        if len(row):
            at = rows[row], side
            slopes = by_parameters(
                self.task.structure, x, np.concatenate(omega)[at], np.concatenate(cotangents)[at]
            )
            np.add.at(found, row, slopes * factors[at][:, None])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _twist(self, trial: _Trial) -> float:
        """The largest change of phase between nodes since the start; infinite if a root has
        crossed the axis, which by Nyquist's criterion changes the whole turn."""
        twist = 0.0
        for new, old in zip(trial.phases, self.first.phases, strict=True):
            turns = wrapped(np.diff(new - old, prepend=0))
            crossed = not abs(turns.sum()) < np.pi / 2 or not np.isfinite(trial.values).all()
            twist = max(twist, np.inf if crossed else float(abs(turns).max()))
        return twist

    def run(self, steps: int, scale: float) -> Outcome:
        """Take at most `steps` steps, of which the first is about `scale` long."""
        from scipy.optimize import minimize

        basis, (low, high) = self.basis * scale, self.task.structure.box()
        bounds, room = bound_rows(self.task.structure, self.x, basis)
        aimed, ends = self.aimed[self.starts], np.r_[self.starts[1:], len(self.aimed)]
        members = np.minimum(self.starts[:, None] + np.arange(_GROUP)[None], ends[:, None] - 1)
        offset, unit = np.where(aimed, self.origin, -MARGIN), np.where(aimed, self.unit, 1)
        floor = {"robustness": np.log(_ROOM), "limit": -2 * MARGIN}.get(self.stage, -np.inf)
        most = self.first.values[~self.aimed].max(initial=0) + _OVERSHOOT
        visited, twists = [], []

        @functools.lru_cache(2)
        def at(z: bytes) -> tuple[np.ndarray, _Trial, float, np.ndarray]:
            x = np.clip(self.x + basis @ np.frombuffer(z), low, high)
            trial = self._trial(x)
            values = (trial.values[members].max(axis=1) - offset) / unit
            twist = self._twist(trial) if values[~aimed].max(initial=0) < most else np.inf
            return x, trial, twist, values

        def slack(v: np.ndarray) -> np.ndarray:
            _, _, twist, values = at(v[:-1].tobytes())
            values = values if twist < _BLIND else np.full(len(values), -IDLE)
            return np.r_[scale * v[-1] * aimed - values, bounds @ v[:-1] + room]

        def slopes(v: np.ndarray) -> np.ndarray:
            # SLSQP asks for slopes only at the points that its line search has accepted.
            x, trial, _, _ = at(v[:-1].tobytes())
            note(v)
            rows = self.starts + np.nan_to_num(trial.values[members]).argmax(axis=1)
            found = self._slopes(x, trial, rows) @ basis / unit[:, None]
            return np.block([[-found, scale * aimed[:, None]], [bounds, 0 * room[:, None]]])

        def note(v: np.ndarray) -> None:
            x, _, twist, values = at(v[:-1].tobytes())
            if twist < _BLIND:
                visited.append((x, values[aimed].max(), values[~aimed].max(initial=0)))
            twists.append(twist)

        def stop_if_coarse(_: np.ndarray) -> None:
            if twists[-1] > _COARSE:
                raise StopIteration

        last = np.eye(len(basis.T) + 1)[-1]
        result = minimize(
            lambda v: v[-1],
            0 * last,
            jac=lambda _: last,
            method="SLSQP",
            bounds=[(None, None)] * len(basis.T)
            + [((floor - self.origin) / scale if floor > -np.inf else None, None)],
            constraints={"type": "ineq", "fun": slack, "jac": slopes},
            callback=stop_if_coarse,
            options={"maxiter": steps, "ftol": 1e-7},
        )
        note(result.x)
        price = np.nan_to_num(result.multipliers[: len(aimed)][~aimed].sum()) * scale
        price = float(np.clip(price, 1, 1e3))
        x = min(visited, key=lambda x: x[1] + 2 * price * x[2])[0] if visited else self.x
        return Outcome(x, price, result.nit, result.status == 0)
