"""Derivatives of a minimiser, by the implicit function theorem.

At the optimum z the gradient g(z, a) of the cost is zero in every free direction, whatever the data
a are. So H·δz = −(∂g/∂a)·δa, where H is the exact Hessian. JᵀJ in its place would be off by the
curvature of the residual.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msjax._arrays import constant, epsilon, matmul
from msjax._types import PyTree
from msjax.fitting.solve.problem import Problem
from msjax.fitting.solve.redundancy import gauge_of
from msjax.fitting.solve.solver import Solution
from msjax.fitting.solve.status import Status
from msjax.transforms.tracing import with_captured


class _Point(NamedTuple):
    """What the derivatives take as constant."""

    z: Array
    active: Array  # the entries of x that lie on a bound
    converged: Array
    anchor: PyTree  # JᵀJ or the singular directions of J, from `Problem.anchor`


def differentiable(problem: Problem, solution: Solution) -> Array:
    """The variables z at the solution, with the derivatives of the minimiser."""
    solution, frozen = constant((solution, problem))
    z, n = jnp.asarray(frozen.variables(solution)), len(solution.x)
    active, limit = jnp.zeros(n, bool), None
    if (bounds := problem.bounds()) is not None:
        low, high = z[:n] <= bounds[0], z[:n] >= bounds[1]
        active, limit = low | high, jnp.where(low, bounds[0], jnp.where(high, bounds[1], 0))
        limit = jnp.pad(limit, (0, len(z) - n))
    converged = solution.status == Status.CONVERGED.value
    point = constant(_Point(z, active, converged, frozen.anchor(z, active)))
    # The user's response or penalty may close over traced values, which must become arguments.
    cost, captured = with_captured(lambda z, problem: problem.cost(z), z, problem)
    return _minimiser(cost, point, limit, (problem, *captured))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimiser(
    cost: Callable[..., Array], point: _Point, limit: Array | None, args: tuple
) -> Array:
    """The z that minimises `cost(z, *args)`. The first of `args` is the problem."""
    return point.z


@_minimiser.defjvp
def _(cost: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    ((_, active, converged, anchor), _, args), (_, forced, moved_args) = primals, tangents
    # z is taken from `_minimiser`, and not from `primals`, so that higher derivatives also account
    # for how z moves with the data.
    z = _minimiser(cost, *primals)

    def gradient(z: Array, *args: Any) -> Array:
        return jax.grad(cost)(z, *args) / 2

    if forced is None:
        push = jax.jvp(functools.partial(gradient, z), args, moved_args)[1]
    else:
        # A variable on a bound moves with that bound, by `forced`. That changes the gradient by the
        # other variables, just as a change of the data does.
        push = jax.jvp(gradient, (z, *args), (forced, *moved_args))[1]
    hessian, information, idle, size, axes, reduce, expand = args[0].curvature(
        lambda z: cost(z, *args), z, active, anchor
    )
    change = reduce(push)
    if axes is not None:
        # The matrices are in coordinates along `axes.directions`, in which the columns of J are
        # orthonormal or zero. Variables that cannot move are left out already, so no mask or
        # scaling is needed.
        ones, converged = jnp.ones_like(change), converged & ~axes.lost
        inverse = _negated_inverse(hessian, information, ones < 0, converged, ones)
        change = matmul(axes.directions, matmul(inverse, matmul(change, axes.directions)))
    elif len(change):
        change = matmul(_negated_inverse(hessian, information, idle, converged, size), change)
    change = expand(push, change)
    return z, _spoiled(change if forced is None else change + forced, ~converged)


def _negated_inverse(
    hessian: Array, information: Array, active: Array, converged: Array, size: Array | None
) -> Array:
    """−`hessian`⁻¹ in the directions in which the optimum is strict, and zero in the others."""
    along, null = _slice(*jax.lax.stop_gradient((information, hessian, size)), active)
    identity = jnp.eye(len(active), dtype=hessian.dtype)
    reduced = jnp.where(converged, matmul(matmul(along.T, hessian), along) + null, identity)
    return jnp.where(converged, -matmul(along, jnp.linalg.solve(reduced, along.T)), identity)


def _slice(
    information: Array, hessian: Array, size: Array | None, active: Array
) -> tuple[Array, Array]:
    """Columns that span the directions in which the optimum is strict; the projector on the rest.

    Only a direction in the null space of JᵀJ can be redundant, but not each one is. A penalty may
    fix it, or the residual's curvature may, as when a zero at infinity mimics a delay.
    """
    information = jnp.where(active[:, None] | active[None, :], 0, information)
    unit, null, _, threshold, _ = gauge_of(information, size)
    unit = unit * ~active
    curvature = (hessian - information) * unit[:, None] * unit[None, :]
    values, vectors = jnp.linalg.eigh(matmul(matmul(null, curvature), null))
    # A direction in the null space of JᵀJ counts as determined only if its curvature is well above
    # zero. The solver leaves a small gradient, which gives even a redundant direction a little
    # curvature.
    strict = jnp.abs(values) > threshold + epsilon(unit) ** (1 / 3) * jnp.abs(curvature).max()
    null = null - matmul(vectors * strict[None], vectors.T)
    return unit[:, None] * (jnp.eye(len(unit), dtype=unit.dtype) - null), null


def _spoiled(tangent: Array, failed: Array) -> Array:
    """NaN if `failed`, in either mode of autodiff, except that zero stays zero.

    So a lane that the loss masks out adds nothing to the gradient of what the lanes share. A
    product with NaN would; a linear solve is the one operation whose transpose can be dictated.
    """

    def spoil(_: object, vector: Array) -> Array:
        return jnp.where(failed & (vector != 0).any(), jnp.nan, vector)

    return jax.lax.custom_linear_solve(lambda vector: vector, tangent, spoil, symmetric=True)
