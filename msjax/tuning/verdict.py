"""What the search has achieved, in numbers and in words."""

from typing import NamedTuple

import numpy as np

from msjax._text import in_both_units
from msjax.loops.digital import measured_of
from msjax.loops.loop import doubts_of
from msjax.loops.robust.peaks import BANDWIDTH_GAIN
from msjax.tuning.cases import Case
from msjax.tuning.descent import Point, Task
from msjax.tuning.inspection import Inspection
from msjax.tuning.result import LimitCheck, described
from msjax.tuning.starts import span_of

# Convention: nothing holds a bandwidth back if it is _FAR times the plant's fastest feature, and no
# gain has come within the factor _BINDING of its limit.
_FAR, _BINDING = 10.0, 0.99
# Derived: the verdict's gains are too high by up to 10⁻⁸, so a gain at its limit passes.
_ROUNDING = 1e-8
# Below its first line an FRF keeps its real part, which is sound if |Im G| ≤ _MOST_LAG·|G| there.
# Derived: the gain of a pure delay is then 5 % too low, and that of a lag 10 %.
_MOST_LAG = 0.3


class Verdict(NamedTuple):
    """The fields of `Tuned` that judge it, and whether the user must be warned."""

    value: float
    met: bool
    checks: tuple[LimitCheck, ...]
    message: str
    alarming: bool = True


def verdict_of(task: Task, point: Point | None, objective: str, settled: bool) -> Verdict:
    """`point` is None if no stable loop was found."""
    worst = 0.0 if objective == "bandwidth" else np.inf
    if point is None:
        message = (
            "The limits are NOT met: no controller of this structure was found that makes the "
            "loop stable. Give it more states or a derivative, or start from one that works."
        )
        return Verdict(worst, False, (), message)
    each = list(zip(task.cases, point.inspections, strict=True))
    checks = tuple(x for k, (case, found) in enumerate(each) for x in _checks(k, case, found))
    value = _figure(point.highest["objective"], objective)
    if objective == "bandwidth":
        value = min(_bandwidth(case, found) for case, found in each)
    if broken := [x for x in checks if not x.gain <= x.limit * (1 + _ROUNDING)]:
        unstable = [x for x in broken if x.name == "robustness"]
        clauses = "; ".join(described(x, len(each)) for x in unstable or broken)
        message = (
            f"The limits are NOT met: {clauses}. Loosen them, give the controller more states, or "
            "raise restarts and max_steps."
        )
        if task.cases[0].plant._shape()[0] > 1:
            message += " The limits add up the outputs, so scale those to be of one size."
        return Verdict(worst if unstable else value, False, checks, message)
    if doubts := [x for case in task.cases for x in _doubts(case, task, point)]:
        message = f"The limits are NOT met for sure, since the FRF shows too little. {doubts[0]}"
        return Verdict(value, False, checks, message)
    message = "The loop is stable and meets its limits."
    free = point.highest["limit"] < np.log(_BINDING)
    if objective == "bandwidth" and free and value > _FAR * span_of(task.cases)[1]:
        message += (
            f" But none of them holds the bandwidth back, and {in_both_units(value)} is only where "
            "the search stopped. Limit KS, or give the plant its delay."
        )
        return Verdict(value, True, checks, message)
    message += " It was still improving: a higher max_steps may give more." * (not settled)
    return Verdict(value, True, checks, message, alarming=False)


def _doubts(case: Case, task: Task, point: Point) -> list[str]:
    """What an FRF leaves open. The search would otherwise profit from its blind spots."""
    if (measured := measured_of(case.template._closed)) is None:
        return []
    loop = case.loop(task.structure.model(point.x))
    found, lowest = doubts_of(loop), float(measured.lines[0])
    seen = np.asarray(measured.values[0])
    lagging = np.linalg.norm(seen.imag) > _MOST_LAG * np.linalg.norm(seen)
    if lagging and not len(measured._poles()) and 0 < loop.bandwidth < lowest:
        found.append(
            f"The bandwidth lies below the first line, at {in_both_units(lowest)}, where the plant "
            "already lags. Measure lower lines, or tune on a fitted model."
        )
    return found


def standing(point: Point, objective: str) -> str:
    """The best point so far, in a few words."""
    score = point.highest[point.stage]
    if point.stage != "objective":
        return f"{100 * np.expm1(min(score, 99)):.3g} % above a limit"
    return f"{objective} {_figure(score, objective):.4g}"


def _figure(score: float, objective: str) -> float:
    if objective == "objective":
        return score
    return np.exp(-score if objective == "bandwidth" else score)


def _bandwidth(case: Case, found: Inspection) -> float:
    k = next(k for k, goal in enumerate(case.goals) if goal.role == "objective")
    below = found.logs[0, case.column(case.goals[k])] < np.log(BANDWIDTH_GAIN)
    return float(np.exp(-found.scores[k][-1])) if below else 0.0


def _checks(plant: int, case: Case, found: Inspection) -> list[LimitCheck]:
    checks = []
    for goal, scores in zip(case.goals, found.scores, strict=True):
        if goal.role != "objective":
            k = int(scores.argmax())
            logs = [found.logs[k, case.column(goal)], goal.log_limit(found.omega[[k]])[0]]
            with np.errstate(over="ignore"):
                gain, limit = np.exp(logs).tolist()
            name = goal.transfer.names[0]
            checks.append(LimitCheck(name, plant, float(found.omega[k]), gain, limit))
    return checks
