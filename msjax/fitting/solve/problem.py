"""What the solver, the implicit derivative and the covariance need to know of a fit."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msjax._arrays import matmul, namespace
from msjax._types import AnyArray, PyTree, Scalar
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.solve.redundancy import Axes
from msjax.fitting.solve.solver import Bounds, Quadratic, Solution, levenberg_marquardt
from msjax.fitting.solve.status import Status
from msjax.fitting.task import Task
from msjax.models.model import Model

# Up to _MOST_FORWARD_PARAMETERS parameters, the Hessian is found by forward-mode autodiff applied
# twice, which carries p² derivatives of each value.
# Convention: a limit on memory. At p = 48 those of each real value take 18 kB in float64.
_MOST_FORWARD_PARAMETERS = 48


class Curvature(NamedTuple):
    """The second derivatives of half the cost at the optimum, by x.

    Attributes:
        hessian: the exact Hessian, with any eliminated variables following x.
        information: its Gauss-Newton part JᵀJ, whose null space contains the gauge.
        idle: the entries of x that cannot move, such as those on a bound.
        size: the diagonal that sets the rounding error of `information`, if it is not its own.
        axes: if given, both matrices are in the coordinates along `axes.directions`.
        reduce: turns a gradient by z into the gradient by x.
        expand: gives the change of z, from that gradient by z and the change of x.
    """

    hessian: Array
    information: Array
    idle: Array
    size: Array | None = None
    axes: Axes | None = None
    reduce: Callable[[Array], Array] = lambda gradient: gradient
    expand: Callable[[Array, Array], Array] = lambda gradient, change: change


class Problem:
    """A cost to minimise, and the way from its minimum to a model. A subclass is a `@pytree`.

    The solver moves the variables x. The vector z is x followed by any variables that the problem
    eliminates, and so is x itself in most problems. The optimum can be differentiated by the
    problem's leaves, and by whatever `cost` closes over.

    A subclass defines the members that raise `NotImplementedError` here. The others have defaults.
    """

    # `name` is the route's name in `fit(route=...)`. `merit` is the reason that `Fit.route` gives
    # if nothing spoke against a faster route.
    name: ClassVar[str]
    merit: ClassVar[str]

    # `routes.choose` picks a route by the next three methods, and `pose` then sets up its problem.

    @classmethod
    def is_for(cls, model: Model) -> bool:
        """Whether the model's structure is of the kind that this problem is made for."""
        return True

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        """A clause that says why it cannot do the task, or None if it can."""
        return None

    @classmethod
    def drawback(cls, task: Task) -> str | None:
        """A clause that says why a later kind would do the task better, or None."""
        return None

    @classmethod
    def pose(cls, task: Task) -> Self:
        """The problem for a task that has no `obstacle`."""
        raise NotImplementedError

    def runs_on_host(self) -> bool:
        """Whether it runs in NumPy when nothing is traced, so that nothing is compiled."""
        return False

    def settled(self, solve: Callable[["Problem", Scalar], Solution]) -> Self:
        """The problem with its final weights, if those take descents to find.

        `solve` descends a problem to a tolerance.
        """
        return self

    # The solver uses the methods from `start` to `variables`.

    def start(self) -> AnyArray:
        """The first x."""
        raise NotImplementedError

    def bounds(self) -> Bounds:
        """The lower and the upper limits on x."""
        return None

    def quadratic(self, x: AnyArray) -> Quadratic:
        """The quadratic model of the cost at x."""
        raise NotImplementedError

    def prepared(self) -> Self:
        """The problem for one descent, with the work done that each step would repeat."""
        return self

    def blank_extra(self) -> PyTree:
        """Zeros in the shapes of `Quadratic.extra`."""
        return None

    def takes_secant_steps(self) -> bool:
        """Whether the solver should correct JᵀJ by the curvature that its last step met."""
        return True

    def refined(self, solution: Solution, max_steps: Any, tol: Scalar, verbose: bool) -> Solution:
        """The solution after any further descent that JᵀJ has too few digits for."""
        return solution

    def variables(self, solution: Solution) -> AnyArray:
        """z where the solver stopped."""
        return solution.x

    # The derivative of the optimum, in implicit.py, uses `cost`, `anchor` and `curvature`.

    def cost(self, z: Array) -> Array:
        """The cost, in a form that autodiff can differentiate by z and by the data."""
        raise NotImplementedError

    def anchor(self, z: Array, active: Array) -> PyTree:
        """What `curvature` takes as constant: here JᵀJ, or else the `Axes` of J.

        Args:
            active: which entries of x lie on a bound.
        """
        return self.quadratic(z).hessian

    def curvature(
        self, cost: Callable[[Array], Array], z: Array, active: Array, anchor: PyTree
    ) -> Curvature:
        """The exact Hessian, here by autodiff.

        It is called inside a derivative rule, where a user's function may no longer be called. So
        it gets `cost`, which stands for the method of that name.
        """
        if not isinstance(anchor, Axes):
            return Curvature(jax.jacfwd(jax.grad(cost))(z) / 2, anchor, active)

        def half(y: Array) -> Array:
            return cost(z + matmul(anchor.directions, y)) / 2

        # Forward mode is used unless there are too many parameters. Reverse mode forms derivatives
        # by z first, and so gets the curvature of a weakly determined direction as a difference of
        # large terms, which loses digits.
        inner = jax.jacfwd if len(z) <= _MOST_FORWARD_PARAMETERS else jax.jacrev
        hessian = jax.jacfwd(inner(half))(jnp.zeros_like(z))
        return Curvature(hessian, jnp.diag(anchor.kept.astype(z.dtype)), active, axes=anchor)

    # The covariance and the `Fit` are made from what `optimum` returns.

    def optimum(self, z: AnyArray, solution: Solution, with_residual: bool) -> Optimum:
        """The model at z with its cost and (JᵀJ)⁻¹, and the linearised residual if it is wanted."""
        raise NotImplementedError


def minimise(problem: Problem, max_steps: Any, tol: Scalar, verbose: bool = False) -> Solution:
    """Descend from the problem's start by Levenberg-Marquardt."""
    problem = problem.prepared()
    if not len(x := problem.start()):
        # Every variable has been eliminated, so one evaluation is the whole fit.
        local, converged = problem.quadratic(x), namespace(x).int32(Status.CONVERGED)
        return Solution(x, local, 0 * local.value, converged, 0 * converged)
    solution = levenberg_marquardt(
        problem.quadratic, x, problem.bounds(), max_steps, tol,
        extra=problem.blank_extra(), secant=problem.takes_secant_steps(), verbose=verbose,
    )  # fmt: skip
    return problem.refined(solution, max_steps, tol, verbose)
