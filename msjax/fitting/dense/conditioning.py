"""Fits whose JᵀJ has too few digits: in single precision, or with polynomials of high degree.

They are continued, differentiated and inverted along the singular directions of J itself.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import chosen, dot, namespace, real_dtype
from msjax._types import Scalar
from msjax.fitting.solve.redundancy import Axes, axes_of
from msjax.fitting.solve.solver import Quadratic, Solution, levenberg_marquardt
from msjax.fitting.solve.status import Status
from msjax.models.model import Model

if TYPE_CHECKING:
    from msjax.fitting.dense.problem import DenseProblem

# A fit uses the singular directions of J always in float32, and in float64 too if the model has
# polynomials of a degree n > _HIGH_DEGREE.
# Derived, roughly: over one decade of frequency the powers up to sⁿ span 10ⁿ. JᵀJ squares that, and
# so keeps 16 − 2n digits, which is 4 at n = 6.
_HIGH_DEGREE = 6


def needs_care(model: Model) -> bool:
    return real_dtype() == np.float32 or model._degree() > _HIGH_DEGREE


def axes_at(problem: "DenseProblem", x: Array, excluded: Array | None) -> Axes:
    """The axes of the parameters that are not `excluded`."""
    xp = namespace(problem, x)
    moving = xp.ones((len(x), 1), bool) if excluded is None else ~excluded[:, None]
    redundancy = problem.model._redundancy(np.array(problem.free))
    # A fit on the host is in float64, but may tell apart only what its stored result can.
    axes = axes_of((problem.columns_with_prior(x)[0] * moving).astype(real_dtype()), redundancy)
    return axes._replace(directions=axes.directions * moving)


def continued(
    problem: "DenseProblem", first: Solution, max_steps: int, tol: Scalar, verbose: bool
) -> Solution:
    """The solution after a second descent, in which the weak directions count as the strong do."""
    xp = namespace(problem, first)
    bounds = problem.bounds()
    axes = axes_at(problem, first.x, bounds and (first.x <= bounds[0]) | (first.x >= bounds[1]))
    directions = axes.directions * axes.kept[None]

    def along(y: Array) -> Quadratic:
        """The quadratic model by y at x = first.x + directions · y, from J and not from JᵀJ."""
        x = first.x + dot(directions, y)
        local, (columns, error) = problem.quadratic(x), problem.columns_with_prior(x)
        rows = dot(directions.T, columns)
        gradient, hessian = dot(rows, error), dot(rows, rows.T)
        if problem.penalty is not None:
            bend = jax.hessian(problem.penalty_at)(x)
            gradient += dot(jax.grad(problem.penalty_at)(x), directions) / 2
            hessian += dot(dot(directions.T, bend), directions) / 2
        inside = True if bounds is None else ((x >= bounds[0]) & (x <= bounds[1])).all()
        value = xp.where(inside, local.value, np.inf)
        return local._replace(value=value, gradient=gradient, hessian=hessian, curvature=None)

    steps_left = max_steps - first.steps
    second = levenberg_marquardt(along, 0 * first.x, None, steps_left, tol, verbose=verbose)
    x = first.x + dot(directions, second.x)
    moved = first._replace(
        x=x if bounds is None else xp.clip(x, *bounds),
        status=second.status,
        steps=first.steps + second.steps,
    )
    # The second descent is used only if it stayed finite and the first did not run out of steps,
    # since only the first can free a parameter from its bound.
    usable = (second.status != Status.NOT_FINITE.value) & (first.status != Status.MAX_STEPS.value)
    return chosen(usable, moved, first)
