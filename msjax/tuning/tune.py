"""Tuning a controller."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from msjax._arrays import count, is_traced, scalar, to_device
from msjax._linalg import on_one_thread
from msjax._progress import running_note
from msjax._pytree import replace
from msjax._types import ArrayLike, ParameterBounds, ParameterSelection, Scalar
from msjax.frf.frf import FRF
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.models.model import Model
from msjax.models.sampled.discretize import discretize
from msjax.tuning import posing
from msjax.tuning.derivative import with_derivatives
from msjax.tuning.descent import Task, point_at
from msjax.tuning.goals import goals_of, varies
from msjax.tuning.inspection import EXACT, FINE, ROUGH
from msjax.tuning.result import Tuned
from msjax.tuning.search import best_of
from msjax.tuning.starts import span_of, starts_of
from msjax.tuning.structures import HEADROOM, Pid, States
from msjax.tuning.verdict import standing, verdict_of

# A limit or a weight: a number, a model, or a function of the frequencies in rad/s.
Shaped: TypeAlias = ArrayLike | System | Callable[[np.ndarray], ArrayLike]


def tune(
    plant: System | FRF | Sequence[System | FRF],
    controller: str | int | Model,
    limits: Mapping[str, Shaped] | None = None,
    objective: str | Mapping[str, Shaped] | Callable[[Loop], Scalar] = "bandwidth",
    dt: Scalar | None = None,
    latency: Scalar = 0.0,
    hold: bool | None = None,
    *,
    diagonal: bool = False,
    derivative_filter: float | None = None,
    integral: bool | None = None,
    stable_controller: bool | None = None,
    fixed: ParameterSelection | None = None,
    bounds: ParameterBounds | None = None,
    unstable_poles: int = 0,
    rigid_body: int = 0,
    integrators: int = 0,
    restarts: int = 2,
    max_steps: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Tune a controller of a given structure, within limits that hold at all frequencies.

    The loop is u = K·(r − y), with the sensitivity S = (I + G·K)⁻¹ and T = I − S. The tuner finds a
    start that makes it stable, then meets the limits, and then improves the objective. On a cover
    all of that holds for every plant in its set. The search is local, and repeatable.

    If the limits cannot be met it warns, and the result has `met` false and breaks them least.

    This is a workflow: it needs concrete values. Under `grad` outside `jit`, the result has first
    derivatives by the plant, the limits and the weights, from the conditions of the optimum.

    Args:
        plant: A model, a fit, a `Cover`, an `FRF`, or a list or a stack that one controller must
            serve.
        controller: "pi", "pid", a number of states, or a model that gives the structure and the
            start, such as a `GreyBox`.
        limits: A limit on the largest singular value of any of "S", "T", "KS", "GS" and "K". Each
            is one number, a model whose gain is the limit, or a function of a vector of frequencies
            in rad/s, which may return infinity. The default is {"S": 2.0} for the bandwidth, and
            else none.
        objective: "bandwidth" raises the first frequency at which S reaches 1/√2, with S falling
            at least as √ω below it. Weights such as {"S": W1, "KS": W2} lower the H∞ norm of the
            stack of W1·S and W2·KS; each is like a limit, or a matrix of such. A JAX function of
            the `Loop` is minimised. With several plants the worst one counts.
        dt: The controller's sampling period in seconds, if it is to be digital.
        latency: With `dt`, the seconds from each sample to its command.
        hold: With `dt`, False if the plant contains the hold already; see `Loop`.
        diagonal: For "pi" and "pid", pair output k with input k alone.
        derivative_filter: For "pid", the filter's time constant in seconds. By default it is tuned.
        integral: For a number of states, whether one for each output is an integrator. By default
            they are, unless the plant integrates or weights are given that need none.
        stable_controller: For a number of states, whether the others must stay stable, if a stable
            start exists. By default they must, unless the objective is weights.
        fixed: For a model, the parameters to leave alone: names, indices or a mask of the shape of
            `theta`, as for `fit`.
        bounds: For a model, (lower, upper) or such pairs by name, as for `fit`.
        unstable_poles: For an FRF, the number of the plant's poles in the right half plane.
        rigid_body: For an FRF, the number of its double poles at zero.
        integrators: For an FRF, the number of its single poles at zero.
        restarts: How many further starts race against the first.
        max_steps: The most steps of the optimiser, for all starts together.
        seed: For the random parts of the starts.
        progress: Whether to show how it is going. By default on terminals and in notebooks.

    Returns:
        The controller, its loops, the objective's value, and whether the limits are met.

    Raises:
        ValueError: If the channels do not match, an option does not apply to the structure, a limit
            is not positive, or the call is under `jit` or `vmap`.

    Examples:
        >>> plant = ms.TransferFunction([1], [1, 1], delay=0.5)
        >>> tuned = ms.tune(plant, "pi", limits={"S": 1.6})
        >>> print(tuned.met, round(float(tuned.value), 1))
        True 0.9
    """
    plants, goals = posing.plants_of(plant), goals_of(limits, objective)
    dt = None if dt is None else scalar(dt, "dt", positive=True)
    if dt is None and (hold not in (None, True) or is_traced(latency) or latency):
        raise ValueError("latency and hold belong to a digital controller: give its period as dt")
    poles = {"unstable_poles": unstable_poles, "rigid_body": rigid_body, "integrators": integrators}
    if any(poles.values()) and not any(isinstance(x, FRF) for x in plants):
        raise ValueError("a model knows its own poles: give their numbers only with an FRF")
    n_starts, steps = 1 + count(restarts, "restarts", minimum=0), count(max_steps, "max_steps")
    options = {"latency": latency, "hold": None if dt is None else hold, **poles}
    rng = np.random.default_rng(count(seed, "seed", minimum=0))
    function = objective if callable(objective) else None
    name = "objective" if function else "bandwidth" if isinstance(objective, str) else "H∞ norm"
    traced = is_traced(plants, dt, latency) or any(map(varies, goals))
    if traced and not jax.config.values["jax_enable_x64"]:
        raise ValueError('the derivative of tune needs jax.config.update("jax_enable_x64", True)')

    # The optimiser needs double precision, whatever the precision of the result.
    with jax.enable_x64(True), on_one_thread(), running_note(progress, "Tuning") as note:
        given = posing.cases_of(plants, goals, dt, options)
        cases = [*map(posing.without_derivatives, given)]
        structure = posing.structure_of(
            controller,
            cases,
            diagonal=diagonal,
            derivative_filter=derivative_filter,
            integral=integral,
            stable_controller=stable_controller,
            fixed=fixed,
            bounds=bounds,
        )
        task, starts = _started(Task(structure, cases, function), n_starts, rng, stable_controller)
        points = [x for x in (point_at(task, x, ROUGH) for x in starts) if x is not None]
        x, point, settled = starts[0], None, True
        if points:
            descent = best_of(task, points, steps, lambda x: note(standing(x, name)))
            x, settled = descent.best.x, descent.settled
            point = point_at(task, x, EXACT)
        value, met, checks, message, alarming = verdict_of(task, point, name, settled)
        if traced:
            if point is None or not met:
                raise ValueError(f"tune has no derivative here. {message}")
            x, change = with_derivatives(task, given, point_at(task, x, FINE) or point)
            value = value + change * {"bandwidth": -value, "objective": 1}.get(name, value)

    x, structure = (x if traced else to_device(x)), task.structure
    model = to_device(structure.model(x if traced else np.asarray(x)))
    model = model._labelled(posing.labels_of(plants, controller))
    digital = None if dt is None else discretize(model, dt, "tustin")
    loops = tuple(posing.loop_of(x, digital or model, options) for x in plants)
    gains = None
    if isinstance(structure, Pid):
        every = structure.gains(x if traced else np.asarray(x))._asdict()
        gains = to_device(dict(list(every.items())[: 4 if structure.derivative else 2]))
    if alarming:
        warnings.warn(message, stacklevel=2)
    figure: Any = to_device(value)
    return Tuned(model, digital, loops, figure, gains, met, checks, message, name)


def _started(task: Task, n: int, rng: Any, stable: bool | None) -> tuple[Task, list[np.ndarray]]:
    """The starts, and the task as they show it: some plants need an unstable controller."""
    structure, (starts, found) = task.structure, starts_of(task, n, rng)
    if not found and isinstance(structure, States) and structure.stable and stable is None:
        task = Task(replace(structure, stable=False), task.cases, task.function)
        starts, _ = starts_of(task, n, rng)
    lowest = span_of(task.cases)[0] / HEADROOM**2
    cases = [posing.with_slopes(x, task.structure, starts[0], lowest) for x in task.cases]
    return Task(task.structure, cases, task.function), starts
