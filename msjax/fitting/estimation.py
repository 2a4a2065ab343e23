"""From any `Problem` to its `Fit`: the descent, the derivative of its end, and the covariance."""

from typing import Any

import jax

from msjax._arrays import constant, is_traced, to_device, to_host
from msjax._linalg import on_one_thread
from msjax._pytree import replace
from msjax._types import Optimizer, Scalar
from msjax.fitting.errors.choice import Errors, chosen_spread, widened_for_delay
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.result.fit import Fit
from msjax.fitting.solve.descent import descend
from msjax.fitting.solve.implicit import differentiable
from msjax.fitting.solve.problem import Problem, minimise
from msjax.fitting.solve.solver import Solution
from msjax.fitting.solve.status import Status
from msjax.fitting.task import Task
from msjax.transforms.compiling import kernel


def estimate(problem: Problem, task: Task) -> Fit | None:
    """The fit, or None if it is concrete and the cost is not finite at the start."""
    with_residual = task.errors.kind != "noise"
    concrete = not is_traced(problem, task.tol, task.scatter)
    if concrete and task.optimizer is None and problem.runs_on_host():
        with on_one_thread():
            problem = to_host(problem).settled(lambda x, tol: minimise(x, task.max_steps, tol))
            solution = minimise(problem, task.max_steps, task.tol, task.verbose)
            if solution.status == Status.NOT_FINITE:
                return None
            return to_device(fit_at(problem, solution, task.errors, task.scatter))
    ending = _, status, _ = _solved(
        problem, task.optimizer, task.max_steps, task.tol, task.verbose, with_residual
    )
    if is_traced(ending, task.scatter):
        return _compiled_with_errors(*ending, task.errors, task.scatter)
    if status == Status.NOT_FINITE.value:
        return None
    # The standard errors are computed in NumPy, so that the sandwich formula, which most fits do
    # not need, is not compiled.
    with on_one_thread():
        return to_device(_with_errors(*to_host(ending), task.errors, task.scatter))


def fit_at(problem: Problem, solution: Solution, errors: Errors, scatter: Any) -> Fit:
    """The result of a descent that has been made already, as by the search."""
    optimum = _optimum(problem, solution, errors.kind != "noise")
    return _with_errors(optimum, solution.status, solution.steps, errors, scatter)


@kernel("optimizer", "max_steps", "verbose", "with_residual")
def _solved(
    problem: Problem,
    optimizer: Optimizer | None,
    max_steps: int,
    tol: Scalar,
    verbose: bool,
    with_residual: bool,
) -> tuple[Optimum, Any, Any]:
    """The optimum, the status and the number of steps."""

    def solve(problem: Problem, tol: Scalar, verbose: bool = False) -> Solution:
        if optimizer is None:
            return minimise(constant(problem), max_steps, tol, verbose)
        return descend(constant(problem).prepared(), optimizer, max_steps, tol, verbose)

    problem = problem.settled(solve)
    solution = solve(problem, tol, verbose)
    return _optimum(problem, solution, with_residual), solution.status, solution.steps


def _optimum(problem: Problem, solution: Solution, with_residual: bool) -> Optimum:
    """What a traced program does not use of the result is never computed."""
    z = differentiable(problem, solution) if is_traced(solution) else problem.variables(solution)
    return problem.optimum(z, solution, with_residual)


def _with_errors(optimum: Optimum, status: Any, steps: Any, errors: Errors, scatter: Any) -> Fit:
    model, cost, dof, n_y = optimum.model, optimum.cost, optimum.dof, optimum.n_outputs
    spread, robust = chosen_spread(errors, optimum, scatter)
    for slope, curvature in optimum.delays:
        spread = widened_for_delay(spread, slope, curvature)
    spread = spread.dense() if optimum.multiply_out else spread
    cost = cost if optimum.cost_unit is None else cost * optimum.cost_unit
    fit = Fit(
        model, cost, status, steps, dof, optimum.noise_cov, spread, errors.level, n_y, errors.exact
    )
    return replace(fit, robust=robust)


_compiled_with_errors = jax.jit(_with_errors, static_argnames="errors")
