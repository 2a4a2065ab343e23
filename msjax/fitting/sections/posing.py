"""Which calls of `fit` can be done by sections, and how they are put in those terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msjax._arrays import constant, host_where_concrete, is_traced, namespace, to_host
from msjax._pytree import replace
from msjax.fitting.bounds import within
from msjax.fitting.cost import channels
from msjax.fitting.sections.parameters import limits
from msjax.fitting.sections.structures import Form, from_public
from msjax.fitting.sections.target import Target, Units, target_of
from msjax.fitting.task import Task
from msjax.frf.frf import FRF
from msjax.models.blocks import block_basis
from msjax.models.modal import Modal
from msjax.models.sections import Sections
from msjax.models.state_space import StateSpace

# Up to this order a caller's own state space is fitted densely, where any two real poles can merge
# into a complex pair. Tried on 12 poor starts: at order 4, 11 reach the optimum by the dense route,
# and 12 if sections are tried first. At order 6, 3 do densely and 10 with sections first.
_MOST_DENSE_STATES = 4


def obstacle(task: Task) -> str | None:
    """See `Problem.obstacle`."""
    model: Any = task.model
    if varying := task.varying_weights():
        return varying
    if task.penalty is not None or task.optimizer is not None:
        return "an optimiser is given" if task.penalty is None else "a penalty is given"
    if model._constraints is None and isinstance(model, Modal):
        return "the modal model did not come from identify"
    moving, direct, delays = _roles(task)
    if (fixed := ~moving & ~direct & ~delays).any():
        return f"{task.fields[fixed][0]} has fixed entries"
    for part in (direct, delays):
        if len(set(moving[part])) > 1:
            return f"only a part of {task.fields[part][0]} is fixed"
    if is_traced(task.limits):
        return "the bounds are traced"
    if task.limits is not None:
        bounded = np.isfinite(np.array(task.limits)).any(axis=0) & ~delays[task.free]
        if bounded.any():
            return f"{task.fields[task.free][bounded][0]} has bounds"
    if model._constraints is None and is_traced(model.A, model.B):
        return "A or B is traced, in a model that did not come from identify"
    if model._constraints is None and _basis(model) is None:
        return "no well-conditioned basis makes A block diagonal"
    return None


def drawback(task: Task) -> str | None:
    """See `Problem.drawback`."""
    model = task.model
    if (
        isinstance(model, StateSpace)
        and model._constraints is None
        and len(model.A) <= _MOST_DENSE_STATES
    ):
        return f"the model has no more than {_MOST_DENSE_STATES} states"
    return None


def as_sections(
    task: Task, in_units: Callable[[Any, Sections], tuple[Sections, Target, Units]]
) -> tuple[Sections, Target, tuple[Any, Any], Units, Form]:
    """The start, the data and the bounds in normalised units, and the way back.

    `in_units` takes the data and the start to those units.
    """
    model = host_where_concrete(task.model)
    assert isinstance(model, StateSpace | Modal)
    constraints, basis, modal = model._constraints, None, isinstance(model, Modal)
    if constraints is None:
        T: Any = _basis(model)
        basis = T, np.linalg.inv(T)
    moving, direct, delays = _roles(task)
    start, shape = from_public(model, basis), channels(task.data)
    has_direct = np.bool_(moving[direct].any()) & (constraints is None or (start.direct != 0).any())
    start, target, units = in_units(task.data, replace(start, has_direct=has_direct))
    given = {str(name): getattr(model, name) for name in np.unique(task.fields[~moving])}
    if "delay" in given:
        target, start = target.with_delay(start.delay), replace(start, delay=None)
    n = int(moving[delays].sum())
    low, high = np.full(n, -np.inf if constraints is None else 0.0), np.full(n, np.inf)
    if task.limits is not None and n:
        low, high = within((low, high), to_host((task.limits[0][-n:], task.limits[1][-n:])))
    stable = constraints is not None and constraints.stable
    lower, upper = limits(constant(start), stable, modal=modal)
    xp, kept = namespace(lower, units.omega), len(lower) - n
    lower, upper = (
        xp.concatenate([x[:kept], y * units.omega]) for x, y in [(lower, low), (upper, high)]
    )
    order = len(model.A) if isinstance(model, StateSpace) else 2 * len(start.den)
    form = Form(constraints, basis, given, type(model), shape, order, bool(direct.any()))
    return start, target, (lower, upper), units, form


def on_frf(frf: FRF, start: Sections) -> tuple[Sections, Target, Units]:
    target, units = target_of(frf, mixed=start.delay is None or len(start.delay) == 1)
    return units.normalized(start), target, units


def _roles(task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flags over `theta`: which entries are free, are the feedthrough, and are delays."""
    moving = np.isin(np.arange(len(task.fields)), task.free)
    return moving, np.isin(task.fields, ("D", "feedthrough")), task.fields == "delay"


def _basis(model: Any) -> np.ndarray | None:
    return block_basis(*to_host((model.A, model.B)))
