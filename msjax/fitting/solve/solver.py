"""Levenberg-Marquardt on the normal equations, for tracers and for host arrays alike.

Near x the cost is V + 2gᵀδ + δᵀHδ, with g = Jᵀe and H = JᵀJ. A step solves (H + λD)·δ = −g, by
Levenberg (1944) and Marquardt (1963). D is the diagonal of H, which remembers its larger earlier
values as in Moré (1978), but here they halve at each accepted step. The decrement is
Δ = −(1 + λ)·gᵀδ, and the gain is the fall in V that the step brings.

Acceptance. A step is accepted if gain > 0. With r the squared rounding error of e, that of V is
about √(V·r), and ν is this with a margin. If Δ ≤ ν the gain is too small to be checked: the step
is *blind*, and is accepted if gain > −ν.

Damping, after Nielsen (1999). With ρ = gain / predicted gain, an accepted step multiplies λ by
max(0.1, 1 − (2ρ − 1)³). Rejected steps in a row multiply it by 4, 8, 16 and so on.

Stopping. The descent has converged if Δ ≤ tol·V + r, and then takes its last step unchecked. It
has also converged after three *setbacks*, which are blind steps that fail to lower Δ by a tenth.
It has stalled if λ > 10¹².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import chosen, dot, epsilon, if_any_lane, namespace, repeat_while
from msjax._linalg import diagonal, solve_positive
from msjax._types import AnyArray, PyTree, Scalar
from msjax.fitting.solve.log import log_step
from msjax.fitting.solve.status import Status


class Quadratic(NamedTuple):
    """A cost near a point: value + 2·gradientᵀδ + δᵀ·hessian·δ."""

    value: Any
    gradient: Any
    hessian: Any
    squares: Any  # the residual's sum of squares, which tolerances are relative to
    data_squares: Any  # the whitened data's sum of squares, which sets the rounding error
    extra: PyTree = None  # anything else that the caller wants to keep from the best point
    curvature: Any = None  # what the exact Hessian has beyond `hessian`, if that comes cheaply

    def rounding(self) -> AnyArray:
        """The squared rounding error of the residual."""
        return (8 * epsilon(self.value)) ** 2 * (self.data_squares + self.squares)


class Solution(NamedTuple):
    """Where a solver stopped."""

    x: Any
    local: Quadratic  # at the last point evaluated, which is `x` or one small step before it
    decrement: Any  # the fall in the cost that one more step predicts
    status: Any
    steps: Any


Bounds = tuple[AnyArray, AnyArray] | None


class _State(NamedTuple):
    x: AnyArray  # the best point so far
    local: Quadratic  # at x
    trial: AnyArray  # the next point to evaluate
    step: AnyArray  # the plain Gauss-Newton step from x
    predicted: AnyArray  # the fall in the cost that `local` predicts for `step`
    decrement: AnyArray  # Δ, the predicted fall in the cost without the damping and the bounds
    metric: AnyArray  # D, the diagonal that λ multiplies in (H + λD)·δ = −g
    damping: AnyArray  # λ, the Levenberg-Marquardt damping
    growth: AnyArray  # the factor on λ if the next step is rejected
    setbacks: AnyArray  # how many steps were too small for the cost to check, and did not cut Δ
    newton: AnyArray  # whether `step` used the exact Hessian
    patience: AnyArray  # how many more Newton steps may be rejected
    status: AnyArray
    steps: AnyArray


# Convention: the status of a descent that has not ended, which is no code of `Status`.
_RUNNING = -1
# The first value of the Levenberg-Marquardt damping λ. It is small since most fits start close to
# the optimum, where damping only costs steps. Tried on 8 starts: all 8 reach the optimum at this
# value and at twice it, 7 do at half, and 6 at 1000 times.
_INITIAL_DAMPING = 1e-6
# Once a step lowers the cost V by less than _SECANT_GAIN·V, Gauss-Newton has left its fast phase,
# and JᵀJ is corrected by a secant (BFGS) update. Tried on plants with little or no noise, or with
# repeated poles: no result changes from half to twice this value.
_SECANT_GAIN = 0.2
# If the exact Hessian is given, Newton's method takes over once a step lowers the cost V by less
# than _NEWTON_GAIN·V, until _NEWTON_FAILURES of its steps were rejected. Tried: 32 fits take 512
# steps in all. They take 489 and 619 at half and twice _NEWTON_GAIN, and 543 and 501 at half and
# twice _NEWTON_FAILURES. All converge.
_NEWTON_GAIN, _NEWTON_FAILURES = 0.5, 2
# ν, the least change of the cost V that is trusted, starts at about 64 times V's rounding error. If
# three steps without progress would end a descent at a decrement above _HARMLESS_DECREMENT·V, it
# gets three more, with ν lowered to that value but not below the rounding error. Tried on plants
# with little or no noise, or repeated poles: none changes from half to twice this value.
_HARMLESS_DECREMENT = 3e-5
# Convention: once ν has been lowered, the count of steps without progress (`setbacks`) restarts at
# _STRICT. So a count of _STRICT or more also records that ν was lowered.
_STRICT = 10


def levenberg_marquardt(
    evaluate: Callable[[Any], Quadratic],
    x: AnyArray,
    bounds: Bounds,
    max_steps: int | AnyArray,
    tol: Scalar,
    *,
    extra: PyTree = None,
    secant: bool = True,
    verbose: bool = False,
) -> Solution:
    """Minimise within `bounds`, until a step would lower the cost by less than `tol`·cost.

    Damping is relative to the diagonal of JᵀJ, so the path does not depend on the parameters'
    units, and never falls to zero, so redundant parameters do no harm. A tracer `x` gives one
    `while_loop` with one evaluation in it; a NumPy `x` runs at once, with no compilation.

    Args:
        extra: zeros in the shape of `Quadratic.extra`.
        secant: correct the Hessian by the last step, which is of no use if it is exact.
        verbose: print each step.
    """
    xp = namespace(x)
    x = x if bounds is None else xp.clip(x, *bounds)
    zero = xp.zeros((), x.dtype)
    state = _State(
        x=x,
        local=Quadratic(
            zero + np.inf, 0 * x, xp.zeros((len(x), len(x)), x.dtype), zero, zero, extra
        ),
        trial=x,
        step=0 * x,
        predicted=zero + 1,
        decrement=zero + np.inf,
        metric=0 * x,
        damping=zero + _INITIAL_DAMPING,
        growth=zero + 4,
        setbacks=zero,
        newton=xp.asarray(False),
        patience=zero + _NEWTON_FAILURES,
        status=xp.asarray(_RUNNING, np.int32),
        steps=xp.asarray(-1, np.int32),
    )

    def advance(state: _State) -> _State:
        local = evaluate(state.trial)
        new = _advance(state, local, bounds, max_steps, tol, secant)
        if verbose:
            columns = {"decrement": new.decrement, "damping": new.damping}
            rejected = new.local.value != local.value
            log_step(state.status == _RUNNING, new.steps, local.value, rejected, **columns)
        return new

    with np.errstate(all="ignore"):
        state = repeat_while(lambda s: s.status == _RUNNING, advance, state)
    x = xp.where(state.status == Status.CONVERGED.value, state.trial, state.x)
    x = xp.where(state.status == Status.NOT_FINITE.value, np.nan, x)
    return Solution(x, state.local, state.decrement, state.status, state.steps)


def _advance(
    state: _State, new: Quadratic, bounds: Bounds, max_steps: Any, tol: Scalar, secant: bool
) -> _State:
    """Accept or reject the trial point, then propose the next one."""
    xp, eps = namespace(new, state), epsilon(state.x)
    gain, curvature = state.local.value - new.value, new.curvature
    new = new._replace(curvature=None)
    # `noise` is ν, the least change of the cost that can be told from rounding. A step whose
    # decrement is below ν is `blind`, and is accepted unless the cost rises by ν. Its gradient is
    # still sound, and refusing such steps at random would make the result jitter with the data.
    rounding, squares = state.local.rounding(), state.local.squares
    least_noise, rest = xp.sqrt(squares * rounding), 64 * rounding + eps**0.67 * squares
    narrow = xp.clip(_HARMLESS_DECREMENT * squares, least_noise, 64 * least_noise) + rest
    strict = state.setbacks >= _STRICT
    noise = xp.where(strict, narrow, 64 * least_noise + rest)
    blind = state.decrement <= noise
    accept = (gain > xp.where(blind, -noise, 0)) & xp.isfinite(diagonal(new.hessian).sum())
    x = xp.where(accept, state.trial, state.x)
    local = chosen(accept, new, state.local)

    # `ratio` is ρ, the actual fall in the cost over the predicted one. It is rounded to eighths, so
    # that the cost's rounding error does not affect the path.
    ratio = xp.where(blind, 0.5, xp.round(8 * xp.clip(gain / state.predicted, 0, 1)) / 8)
    # A small damping λ lets rounding errors push x along redundant directions. So λ may fall below
    # its initial value only while it changes the predicted fall in the cost by over 0.1 %
    # (`hindered`), and never below ε^0.75.
    hindered = xp.abs(state.predicted - state.decrement) > 1e-3 * state.decrement
    least = xp.where(
        hindered, eps**0.75, xp.minimum(state.damping, max(_INITIAL_DAMPING, eps**0.75))
    )
    # A step too small for the cost to check (`blind`) gives no ratio to adapt λ by. If λ still
    # shortens such a step, λ is divided by 100, so that the next decrement shows all that is left.
    hiding = blind & hindered & (state.damping > 2 * least)
    easing = xp.where(hiding, 0.01, xp.maximum(0.1, 1 - (2 * ratio - 1) ** 3))
    eased = xp.maximum(state.damping * easing, least)
    damping = xp.where(accept, eased, state.damping * state.growth)
    growth = xp.where(accept, 4, 2 * state.growth)
    # The damping term is λ·`metric`. That is the Hessian's diagonal, but it may only halve at each
    # accepted step, so that a parameter that has lost its effect stays damped and cannot run off.
    metric = xp.maximum(diagonal(local.hessian), xp.where(accept, 0.5, 1.0) * state.metric)

    model, newton, patience = local, state.newton, state.patience
    if curvature is not None:
        patience = patience - (state.newton & ~accept)
        newton = accept & (gain < _NEWTON_GAIN * new.squares) & (patience > 0)
        model = local._replace(hessian=local.hessian + xp.where(newton, curvature, 0))
    trial, decrement = propose(x, model, damping * xp.where(metric > 0, metric, 1), bounds)
    decrement = decrement * (1 + damping)
    step = trial - x
    predicted = -(step * (2 * local.gradient + (model.hessian * step[None]).sum(axis=1))).sum()
    near = accept & ~newton & ~state.newton & (gain < _SECANT_GAIN * new.squares)
    if secant:
        trial = _extrapolated(state, x, step, local.gradient, near, bounds, trial)

    # Newton's method converges faster than linearly, so after a step with the decrement Δ, less
    # than Δ·rate is left, with rate = Δ / previous Δ. That is then what must be below tol·V. Other
    # kinds of step have no such bound, and get rate = 1.
    steady = newton & state.newton
    steady &= (decrement < state.decrement) & (decrement < eps**0.5 * local.squares)
    rate = xp.where(steady, decrement / state.decrement, 1)
    arrived = decrement * rate <= tol * local.squares + rate * local.rounding()
    setbacks = state.setbacks + (blind & ~(accept & (hiding | (decrement < 0.9 * state.decrement))))
    setbacks = xp.where(~strict & (setbacks >= 3) & (decrement > narrow), _STRICT, setbacks)
    at_floor = (setbacks >= xp.where(setbacks >= _STRICT, _STRICT + 3, 3)) & ~arrived
    status = xp.where(state.steps + 1 >= max_steps, Status.MAX_STEPS.value, _RUNNING)
    status = xp.where(damping > 1e12, Status.STALLED.value, status)
    status = xp.where(arrived | at_floor, Status.CONVERGED.value, status)
    status = xp.where(xp.isfinite(local.value), status, Status.NOT_FINITE.value)
    trial = xp.where(at_floor, x, trial)
    return _State(
        x, local, trial, step, predicted, decrement, metric, damping, growth, setbacks, newton,
        patience, status.astype(np.int32), state.steps + np.int32(1),
    )  # fmt: skip


def _extrapolated(
    state: _State,
    x: AnyArray,
    step: AnyArray,
    gradient: AnyArray,
    near: AnyArray,
    bounds: Bounds,
    plain: AnyArray,
) -> AnyArray:
    """The trial point after one BFGS update of JᵀJ, by the curvature that the last step met.

    The update is that of Broyden, Fletcher, Goldfarb and Shanno (1970). It is made if that
    curvature is within a factor of 10 of the predicted one.

    With a residual that is not small Gauss-Newton converges only linearly, and this halves its
    steps. The inverse of JᵀJ is only ever applied through the last two plain steps, so redundant
    directions, along which it is huge, gain no motion.
    """
    xp = namespace(plain, state)
    taken, change, turn = x - state.x, gradient - state.local.gradient, step - state.step
    curvature = (taken * change).sum()
    usable = near & (curvature > 0.1 * state.predicted) & (curvature < 10 * state.predicted)
    curvature = xp.where(usable, curvature, np.inf)
    share = (taken * gradient).sum() / curvature
    step = step - share * turn
    moved = xp.where(usable, x + step - ((step * change).sum() / curvature + share) * taken, plain)
    if bounds is None:
        return moved
    return xp.where((plain <= bounds[0]) | (plain >= bounds[1]), plain, xp.clip(moved, *bounds))


def propose(
    x: AnyArray, local: Quadratic, damping: AnyArray, bounds: Bounds
) -> tuple[AnyArray, AnyArray]:
    """The point after one damped Gauss-Newton step, and the decrease that the step aims at."""
    xp = namespace(x, local, damping)
    identity = np.eye(len(x), dtype=bool)
    matrix, gradient = local.hessian + xp.where(identity, damping[None], 0), local.gradient
    if bounds is None:
        step = solve_positive(matrix, -gradient)
        return x + step, -(gradient * step).sum()

    def step_with(active: AnyArray, moves: AnyArray) -> AnyArray:
        reduced = xp.where(active[:, None] | active[None, :], identity, matrix)
        return solve_positive(reduced, xp.where(active, moves, -gradient - dot(matrix, moves)))

    lower, upper = bounds
    active = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
    step = step_with(active, 0 * x)
    # Parameters that would cross a bound stop on it, and the others make up for that.
    clipped = xp.clip(x + step, lower, upper)
    crossed = clipped != x + step

    def again() -> Any:
        rest = step_with(active | crossed, xp.where(active | crossed, clipped - x, 0))
        moved = xp.where(active | crossed, clipped, xp.clip(x + rest, lower, upper))
        return xp.where(crossed.any(), moved, clipped)

    return if_any_lane(crossed.any(), again, lambda: clipped), -(gradient * step).sum()
