"""From the arguments of `tune` to a structure and a case for each plant."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from msjax._arrays import concrete, constant, count, host_where_concrete, scalar
from msjax._labels import Labels
from msjax.fitting.bounds import box, free_indices, with_fixed
from msjax.frf.frf import FRF
from msjax.loops.digital import measured_of
from msjax.loops.loop import Loop
from msjax.models.algebra.connection import has_delay, has_derivative, members_of
from msjax.models.algebra.operations import gain_of, system_of
from msjax.models.model import HasModel, Model, require_model, response_of, unconstrained
from msjax.models.sampled.discretize import discretize
from msjax.models.sampled.system import DiscreteSystem
from msjax.tuning.cases import Case, response_at
from msjax.tuning.goals import IDLE, Bandwidth, Goal, Shape, Transfer, fixed, shapes_of
from msjax.tuning.starts import span_of
from msjax.tuning.structures import HEADROOM, Own, Pid, States, Structure
from msjax.uncertainty.cover import Cover

# Above an FRF's last line the loop's gain must stay below _UNMEASURED_GAIN, since nothing is known
# of its phase there. Derived: aliases can make it π²/4 times as large, which is then still below 1.
_UNMEASURED_GAIN = 0.4
# Convention: a tuned derivative filter is at most _FASTEST_FILTER times as fast as the plant's
# fastest feature.
_FASTEST_FILTER = 100.0


def plants_of(plant: Any) -> list[Any]:
    """Each plant of a list or of a stack."""
    found: list[Any] = []
    for x in (
        plant
        if isinstance(plant, list | tuple) and not isinstance(plant, DiscreteSystem)
        else [plant]
    ):
        if not isinstance(x, Model | HasModel | FRF | DiscreteSystem):
            raise ValueError(
                f"the plant must be a model, a fit, a cover, an FRF or a list of them, but got a "
                f"{type(x).__name__}. Convert another library's with from_control or from_scipy"
            )
        found += list(x) if getattr(x, "_depth", 0) else [x]  # type: ignore[arg-type]
    if len(shapes := {x._shape() for x in found}) != 1:
        raise ValueError(
            f"one controller cannot serve plants with (outputs, inputs) = {sorted(shapes)}: give "
            "one or more plants with the same channels"
        )
    return found


def loop_of(plant: Any, controller: Any, options: dict[str, Any]) -> Loop:
    """The numbers of poles among the `options` apply only to an FRF."""
    kept = {k: v for k, v in options.items() if isinstance(plant, FRF) or k in ("latency", "hold")}
    return Loop(plant, controller, **kept)


def cases_of(plants: Sequence[Any], goals: Sequence[Goal], dt: Any, options: dict) -> list[Case]:
    """A case for each plant, with the user's goals and those that the plant itself calls for."""
    (n_y, n_u), cases = plants[0]._shape(), []
    nothing: Any = gain_of(np.zeros((n_u, n_y)))
    nothing = nothing if dt is None else discretize(nothing, dt, "tustin")
    for plant in plants:
        with warnings.catch_warnings(action="ignore"):
            template, own = host_where_concrete(loop_of(plant, nothing, options)), list(goals)
        if isinstance(plant, Cover):
            own.append(Goal(Transfer(("robustness",)), "robustness"))
        if measured := measured_of(template._closed):
            last = float(constant(measured.lines)[-1])
            if dt is None or last < np.pi / float(constant(dt)):
                limit = lambda omega, last=last: np.where(omega >= last, _UNMEASURED_GAIN, np.inf)  # noqa: E731
                own.append(Goal(Transfer(("L",)), "limit", Shape(limit, "")))
        cases.append(Case(template, tuple(own)))
    for goal in goals:
        _require_fitting(goal, n_y, n_u, any(isinstance(x, Cover) for x in plants))
    return cases


def _require_fitting(goal: Goal, n_y: int, n_u: int, covered: bool) -> None:
    names = goal.transfer.names
    if isinstance(goal, Bandwidth) and n_y > n_u:
        raise ValueError(
            f"with {n_y} outputs and {n_u} inputs S has a singular value of at least 1, so there "
            "is no bandwidth: pick as many outputs as inputs, as in plant[0, :], or give weights"
        )
    if "GS" in names and len(names) > 1 and (covered or n_y != n_u):
        raise ValueError(
            "GS has another input than the other transfers, and can be stacked with them only for "
            "a square plant without a cover: put it among the limits"
        )
    for name, weight in zip(names, goal.transfer.weights, strict=True):
        rows = n_u if name in ("KS", "K") else n_y
        if weight and (shape := weight.at(np.ones(1)).shape[1:]) != (1, 1) and shape[1] != rows:
            raise ValueError(f"{weight.what} has {shape[1]} inputs, but must have 1 or {rows}")


def without_derivatives(case: Case) -> Case:
    return Case(concrete(case.template, "tune"), tuple(map(fixed, case.goals)))


def with_slopes(case: Case, structure: Structure, x: np.ndarray, omega: float) -> Case:
    """The case whose bandwidth knows how fast S falls at a frequency below all features."""
    table = case.table(omega * np.array([1, 2]))
    loop = table.plants.response @ response_at(structure, x, table.warped)
    least = np.linalg.svd(np.eye(loop.shape[1])[None] + loop, compute_uv=False)[:, -1]
    slope = max(round(np.log2(least[0] / least[1])), 0)
    goals = (
        dataclasses.replace(g, integrators=slope) if isinstance(g, Bandwidth) else g
        for g in case.goals
    )
    return Case(case.template, tuple(goals))


def structure_of(controller: Any, cases: Sequence[Case], **options: Any) -> Structure:
    """`options` are the keywords of `tune` that describe a structure."""
    if isinstance(controller, DiscreteSystem):
        raise ValueError("give the controller's structure in continuous time, and its period as dt")
    if isinstance(controller, str) and controller.lower() in ("pi", "pid"):
        kind, allowed = (
            controller.lower(),
            {"diagonal", *["derivative_filter"] * (len(controller) == 3)},
        )
    elif isinstance(controller, int | np.integer):
        kind, allowed = "a number of states", {"integral", "stable_controller"}
    elif isinstance(controller, Model):
        kind, allowed = "a model", {"fixed", "bounds"}
    else:
        raise ValueError(
            f'controller must be "pi", "pid", a number of states or a model, but is '
            f"{controller!r:.60}"
        )
    given = [k for k, v in options.items() if v is not None and not (k == "diagonal" and not v)]
    if stray := [x for x in given if x not in allowed]:
        raise ValueError(f"{stray[0]} does not apply if the controller is {kind}: leave it out")
    if isinstance(controller, Model):
        return _own(controller, cases[0], options["fixed"], options["bounds"])
    if isinstance(controller, str):
        if _limits_the_gain(cases[0], span_of(cases)[0] / HEADROOM):
            raise ValueError(
                "an integrator has no finite gain at zero frequency, so K cannot keep that limit: "
                "limit KS, or give a limit that rises as 1/ω"
            )
        return _pid(kind == "pid", cases, bool(options["diagonal"]), options["derivative_filter"])
    order = count(controller, "the number of states", minimum=0)
    return _states(order, cases, options["integral"], options["stable_controller"])


def _own(model: Model, case: Case, held: Any, bounds: Any) -> Own:
    require_model(model)
    start = concrete(unconstrained(with_fixed(model, held)), "tune")
    with warnings.catch_warnings(action="ignore"):
        Loop(case.template.plant, start)  # It raises if the channels do not match.
    plain = system_of(start)
    if case.dt is not None and (has_delay(plain) or any(map(has_derivative, members_of(plain)))):
        raise ValueError(
            "a digital controller is tuned with no delay and no derivative without a filter: give "
            "the delay as latency, or the derivative a filter"
        )
    free = free_indices(start, held)
    low, high = np.asarray(box(start, bounds or (None, None), free))
    # No delay is negative.
    is_delay = np.array([start.parameter_names[k].startswith("delay") for k in free])
    return Own(start, np.where(is_delay, np.maximum(low, 0), low), high, tuple(free.tolist()))


def _pid(derivative: bool, cases: Sequence[Case], diagonal: bool, seconds: Any) -> Pid:
    (n_y, n_u), dt = cases[0].plant._shape(), cases[0].dt
    if diagonal and n_y != n_u:
        raise ValueError(
            f"a diagonal controller pairs each output with one input, but there are {n_y} and "
            f"{n_u}: pick the pairs, as in plant[[0, 2], :]"
        )
    # A faster digital filter would have its pole at z < 0, and ring.
    least = 1 / (_FASTEST_FILTER * span_of(cases)[1]) if dt is None else dt / 2
    if seconds is not None:
        least = scalar(concrete(seconds, "tune"), "derivative_filter", positive=True)
    return Pid(np.float64(least), (n_u, n_y), diagonal, derivative, derivative and seconds is None)


def _states(order: int, cases: Sequence[Case], integral: Any, stable: Any) -> States:
    (n_y, n_u), (low, high), goals = cases[0].plant._shape(), span_of(cases), cases[0].goals
    for shape in (x for goal in goals for x in shapes_of(goal)):
        if isinstance(shape.given, Model) and shape.given._is_rational():
            sizes = abs(np.asarray(shape.given.poles()))
            low, high = sizes[sizes > 0].min(initial=low), sizes.max(initial=high)
    weighted = any(x.role == "objective" and not isinstance(x, Bandwidth) for x in goals)
    if integral is None:
        integral = n_y <= min(order, n_u) and _needs_integrators(cases[0], low / HEADROOM, weighted)
    if integral and not n_y <= min(order, n_u):
        raise ValueError(
            f"integral action on {n_y} outputs takes {n_y} states and as many inputs of the plant, "
            f"but there are {order} and {n_u}: give more states, or integral=False"
        )
    # The factor keeps these frequencies off an undamped pole at either end.
    omega: Any = 0.77 * np.geomspace(*span_of(cases), 16)
    response = response_of(cases[0].plant, omega)
    units = np.exp(np.log(np.linalg.norm(response, axis=2) + 1e-300).mean(axis=0))
    units = np.where(units > 1e-200, units, 1)
    return States(
        np.float64(low / HEADROOM),
        np.float64(high * HEADROOM),
        units,
        (n_u, n_y),
        order,
        bool(integral),
        not weighted if stable is None else bool(stable),
    )


def _limits_the_gain(case: Case, omega: Any) -> bool:
    """Whether a limit on K is finite and level at this low frequency."""
    goals = (x for x in case.goals if x.limit and x.transfer.names == ("K",))
    logs = (x.log_limit(omega * np.array([1.0, 2.0])) for x in goals)
    return any(abs(low - high) < 0.1 and low < -IDLE for low, high in logs)


def _needs_integrators(case: Case, omega: Any, weighted: bool) -> bool:
    """Whether S should vanish at zero frequency, and would not without integrators."""
    if _limits_the_gain(case, omega):
        return False
    omega = omega * np.array([1.0, 2.0])

    def slope(values: Any) -> int:
        least = np.linalg.svd(values, compute_uv=False)[:, -1]
        return round(np.nan_to_num(np.log2(least[1] / least[0]), posinf=0, neginf=0))

    wanted = [0 if weighted else 1]
    for goal in case.goals:
        if goal.limit and goal.transfer.names == ("S",):
            wanted.append(round(np.diff(goal.log_limit(omega))[0] / np.log(2)))
        pairs = zip(*goal.transfer, strict=True)
        wanted += [-slope(weight.at(omega)) for name, weight in pairs if weight and name == "S"]
    # A plant with a zero at the origin would cancel them.
    return 0 <= -slope(response_of(case.plant, omega)) < max(wanted)


def labels_of(plants: Sequence[Any], controller: Any) -> Labels:
    """Those of the user's model, or else the plants' with inputs and outputs exchanged."""
    return Labels.of(
        controller if isinstance(controller, Model) else None, Labels.of(*plants).transposed()
    )
