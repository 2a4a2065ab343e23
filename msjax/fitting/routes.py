"""Which kind of `Problem` does a fit, and why. Nothing else decides that."""

import dataclasses
from typing import Any

import numpy as np

from msjax._arrays import is_traced
from msjax.fitting.dense.moments import MomentProblem
from msjax.fitting.dense.problem import DenseProblem
from msjax.fitting.result.fit import Fit
from msjax.fitting.result.route import Route
from msjax.fitting.result.summary import SIGNIFICANCE
from msjax.fitting.sections.problem import SectionProblem
from msjax.fitting.solve.problem import Problem
from msjax.fitting.task import Task
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.dense import RecordProblem
from msjax.fitting.timed.sections import RecordSections

# The routes are listed from the fastest to the slowest. The last can do every fit.
KINDS: list[type[Problem]] = [
    SectionProblem,
    MomentProblem,
    DenseProblem,
]

_ON_RECORDS: dict[type[Problem], type[Problem]] = {
    SectionProblem: RecordSections,
    DenseProblem: RecordProblem,
}

# A fitted pole p has moved far if no starting pole lies within _STRAY_DISTANCE·|p| of it.
# Tried: with half to twice this value, 10 of 12 fits from poor starts reach the optimum. With 16
# times this value, 8 do.
_STRAY_DISTANCE = 0.2
# A doubtful fit by sections is repeated densely only if A has at most _MOST_RETRIED_ENTRIES
# entries, since for n states that work grows with n⁶. Tried: at 6 states, the dense fit rescues 1
# of 12 fits from poor starts. Larger models are untried.
_MOST_RETRIED_ENTRIES = 12**2


def choose(task: Task, wanted: str = "auto") -> Route:
    """The route that was asked for, or else the fastest that can do the task."""
    if wanted != "auto":
        kind = kind_named(wanted)
        structure = f"it is not made for this {type(task.model).__name__}"
        if obstacle := kind.obstacle(task) if kind.is_for(task.model) else structure:
            raise ValueError(
                f'route="{wanted}" is ruled out because {obstacle}: leave route out, or change that'
            )
        return Route(wanted, "it was asked for")
    reason = None
    for kind in (kind for kind in KINDS if kind.is_for(task.model)):
        if not (against := kind.drawback(task) or kind.obstacle(task)):
            break
        reason = reason or f"{against}, which speaks against {kind.name}"
    return Route(kind.name, reason or kind.merit)


def restart(task: Task, route: Route, found: Fit) -> Task | None:
    """The task of going on from a fit by sections, if its poles have strayed from the start.

    Sections keep each pole in its block of A. So a caller's own state space can end where two real
    poles of different blocks have met and cannot turn complex. A restart makes new blocks.
    """
    if route.name != SectionProblem.name or not _has_strayed(task.model, found):
        return None
    again = dataclasses.replace(
        task, model=found.model, max_steps=task.max_steps - int(found.steps)
    )
    return again if again.max_steps > 0 and SectionProblem.obstacle(again) is None else None


def second_choice(task: Task, first: Route, found: Fit | None) -> Route | None:
    """The route to try as well, if the first choice gave a doubtful fit or none."""
    if first.name != SectionProblem.name:
        return None
    if found is None:
        return Route(DenseProblem.name, "the cost by sections was not finite")
    if not _has_strayed(task.model, found) or (task.fields == "A").sum() > _MOST_RETRIED_ENTRIES:
        return None
    # Records have no test of the cost, but their errors turn robust if more than noise is left.
    passed = ~found.robust if task.errors.from_residual else found.p_value > SIGNIFICANCE
    if found.converged and passed:
        return None
    return Route(
        DenseProblem.name, "a fit by sections moved the poles far and left more than noise"
    )


def posed(route: Route, task: Task) -> Problem:
    """The problem of a route, in its form for records if the task has those."""
    kind = kind_named(route.name)
    return (_ON_RECORDS[kind] if isinstance(task.data, Collection) else kind).pose(task)


def kind_named(name: object) -> type[Problem]:
    for kind in KINDS:
        if kind.name == name:
            return kind
    names = ", ".join(f'"{kind.name}"' for kind in KINDS)
    raise ValueError(f'route must be "auto" or one of {names}, but is {name!r}')


def _has_strayed(start: Any, found: Any) -> bool:
    """Whether a concrete fit of a caller's own state space has a pole far from all of the start."""
    if start._constraints is not None or is_traced(found):
        return False
    before, after = (np.linalg.eigvals(np.asarray(model.A)) for model in (start, found.model))
    distance = abs(after[:, None] - before[None]).min(axis=1)
    return bool((distance > _STRAY_DISTANCE * abs(after)).any())
