"""A fit in the poles, input shapes and delays of a sum of sections, with the gains eliminated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, dot, epsilon, is_traced, namespace
from msjax._linalg import cholesky, diagonal, ridge
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray, PyTree
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.sections import posing
from msjax.fitting.sections.covariance import optimum_of
from msjax.fitting.sections.gauge import axes_for, gauge_penalty, with_gauge_fixed
from msjax.fitting.sections.normal import Normal, local
from msjax.fitting.sections.parameters import linear, nonlinear, with_linear, with_nonlinear
from msjax.fitting.sections.structures import Form
from msjax.fitting.sections.target import Target, Units
from msjax.fitting.solve.problem import Curvature, Problem
from msjax.fitting.solve.solver import Bounds, Quadratic, Solution
from msjax.fitting.solve.status import Status
from msjax.fitting.task import Task
from msjax.models.modal import Modal
from msjax.models.model import Model
from msjax.models.sections import Sections
from msjax.models.state_space import StateSpace

# Once cost < _CLEAN · Σ|data|², the linear parameters C and D are eliminated by QR, not from JᵀJ.
# Derived: _CLEAN ≈ √ε, where a difference of squares has lost half of float64's digits.
_CLEAN = 1e-8


class Eliminated(NamedTuple):
    """What the solver keeps of its best point, as `Quadratic.extra`."""

    x: Any
    linear: Any  # the best C and D for that x
    root: Any  # see `Normal`
    normal: Normal | None  # the normal equations at x; kept only on the host, where that is free


@dataclasses.dataclass(eq=False)
class _Memory:
    """What a descent on the host remembers from step to step."""

    is_clean: bool = False
    gauge_penalty: np.ndarray | None = None


@pytree
class SectionProblem(Problem):
    """The cost of `model` on `target`. x is its `nonlinear` parameters, and z adds the `linear`.

    Attributes:
        model: the start. Its feedthrough is a given if it is no parameter.
        limits: the bounds on x.
        units, form: the way back to a public model. A search needs them only at its end.
        newton: whether a step uses the exact Hessian wherever that is positive definite. It costs
            more, but converges quadratically even where the residual is large, as on real data.
        data_squares: the cost of the zero model, once `prepared`.
    """

    name = "sections"
    merit = "the model is a sum of sections, whose gains can be eliminated"

    model: Sections
    target: Target
    limits: tuple[Any, Any]
    units: Units | None = None
    form: Form | None = None
    newton: bool = static(default=True)
    data_squares: Any = None
    memory: _Memory | None = static(default=None)

    @classmethod
    def is_for(cls, model: Model) -> bool:
        return isinstance(model, StateSpace | Modal)

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        return posing.obstacle(task)

    @classmethod
    def drawback(cls, task: Task) -> str | None:
        return posing.drawback(task)

    @classmethod
    def pose(cls, task: Task) -> Self:
        return cls(*posing.as_sections(task, posing.on_frf))

    def runs_on_host(self) -> bool:
        return True

    def prepared(self) -> Self:
        memory = None if is_traced(self.model, self.target) else _Memory()
        target = self.target.prepared(self.model)
        return replace(self, target=target, data_squares=target.squares(), memory=memory)

    def start(self) -> Any:
        # Adding a traced zero makes x traced if the data are, since the solver chooses between
        # NumPy and JAX by x alone.
        x = nonlinear(self.model)
        return x + 0 * self.data_squares if is_traced(self.data_squares) else x

    def bounds(self) -> Bounds:
        return constant(self.limits)

    def blank_extra(self) -> Eliminated:
        (n_matrices, _), x = self.target.weights.groups(self.target.shape), nonlinear(self.model)
        values = linear(self.model, self._n_groups)
        root = namespace(x, self.target).zeros((n_matrices, *values.shape[1:] * 2), x.dtype)
        return Eliminated(x, values, root, None)

    def takes_secant_steps(self) -> bool:
        return not self.newton

    def quadratic(self, x: AnyArray) -> Quadratic:
        memory = self.memory or _Memory()
        xp = jnp if self.memory is None else np
        at, cost, normal, exact = local(
            with_nonlinear(self.model, x), self.target, curved=self.newton, precise=memory.is_clean
        )
        if xp is np and not memory.is_clean and cost < _CLEAN * self.data_squares:
            memory.is_clean = True
            return self.quadratic(x)
        if memory.gauge_penalty is None:
            # The penalty keeps steps from changing the state basis, which has no effect on the
            # cost. Any such penalty will do, so the host computes it once and reuses it.
            metric = xp.maximum(diagonal(normal.hessian), 0) + epsilon(x) ** 0.5 * normal.size
            memory.gauge_penalty = gauge_penalty(at, metric)
        extra = memory.gauge_penalty + xp.diag(xp.where(normal.size > 0, ridge(x) * normal.size, 1))
        hessian, gradient, pulled = normal.hessian + extra, normal.gradient, normal.pulled
        if exact is not None:
            lower, upper = self.limits
            active = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
            curved = xp.where(active[:, None] | active[None], 0, exact.hessian + extra)
            curved = curved + xp.diag(active * diagonal(hessian))
            hessian = xp.where(xp.isfinite(cholesky(curved)).all(), curved, hessian)
        # One more Gauss-Newton step of the linear parameters corrects them for rounding, and for
        # the small term that was added to the diagonal of their normal equations.
        better = linear(at, self._n_groups) - normal.unscaled(pulled)
        cost = xp.maximum(cost - (pulled**2).sum(), epsilon(x) * cost)
        kept = Eliminated(x, better, normal.root, normal if xp is np else None)
        return Quadratic(cost, gradient, hessian, cost, self.data_squares, kept)

    def variables(self, solution: Solution) -> Any:
        x, values = solution.local.extra[:2]
        return namespace(x, values).concatenate([x, values.ravel()])

    def cost(self, z: Array) -> Array:
        return self.target.cost(self.model_at(z))

    def anchor(self, z: Array, active: Array) -> None:
        return None

    def curvature(
        self, cost: Callable[[Array], Array], z: Array, active: Array, anchor: PyTree
    ) -> Curvature:
        """The exact Hessian from the sums that give JᵀJ, so that it costs about one step."""
        at, _, normal, exact = local(self.model_at(z), self.target, solve=False, curved=True)
        assert exact is not None
        n, used = len(active), linear(at, self._n_groups, mask=True)

        def parts(gradient: Array) -> tuple[Array, Array]:
            return exact.eliminated(gradient[:n], gradient[n:].reshape(self._n_groups, -1) * used)

        def expand(gradient: Array, change: Array) -> Array:
            pulled = parts(gradient)[1] + dot(change[None, None], exact.coupling)[:, 0]
            return jnp.concatenate([change, (-exact.unscaled(pulled) * used).ravel()])

        def reduce(gradient: Array) -> Array:
            return parts(gradient)[0]

        idle = active | ~nonlinear(at, mask=True)
        if (axes := axes_for(normal, at, idle)) is None:
            hessian = exact.hessian + constant(gauge_penalty(at, normal.size))
            information = with_gauge_fixed(normal, at)
            return Curvature(hessian, information, idle, normal.size, None, reduce, expand)
        rows = dot(axes.directions.T, normal.columns)
        information = dot(rows, rows.T)
        hessian = information + dot(dot(axes.directions.T, exact.bend), axes.directions)
        return Curvature(hessian, information, idle, None, axes, reduce, expand)

    def optimum(self, z: AnyArray, solution: Solution, with_residual: bool) -> Optimum:
        assert self.units is not None and self.form is not None
        if is_traced(z):
            z = z * jnp.where(solution.status == Status.NOT_FINITE.value, jnp.nan, 1)
        model = self.model_at(z)
        normal = solution.local.extra.normal or local(model, self.target, solve=False).normal
        return optimum_of(model, normal, self.target, self.units, self.form, with_residual)

    def model_at(self, z: AnyArray) -> Sections:
        start, n = constant(self.model), len(self.limits[0])
        model = with_linear(with_nonlinear(start, z[:n]), z[n:].reshape(self._n_groups, -1))
        direct = namespace(self.model, z).where(model.has_direct, model.direct, self.model.direct)
        return replace(model, direct=direct)

    @property
    def _n_groups(self) -> int:
        """The number of groups of outputs that no weight connects."""
        return self.model.direct.size // self.target.weights.groups(self.target.shape)[1]
