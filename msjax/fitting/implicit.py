"""Derivatives of a minimiser, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msjax._arrays import matmul
from msjax.fitting.gauge import gauge_of
from msjax.fitting.objective import Objective
from msjax.fitting.solver import Bounds, Solution, Status

# The share of a penalty's curvature that must survive for it to count as fixing a direction.
_UNCANCELLED = 1e-3


class _Optimum(NamedTuple):
    """What the derivatives take as constant."""

    x: Array
    converged: Array
    information: Array  # the data's JᵀJ
    penalty: Array | None  # half its Hessian


def differentiable(solution: Solution, objective: Objective, bounds: Bounds) -> Array:
    """`solution.x`, which moves as the minimiser does when the objective or the bounds change."""
    x, information, penalty = jax.lax.stop_gradient(solution.x), solution.hessian, None
    if objective.penalty is not None:
        information = jax.lax.stop_gradient(objective).quadratic(x, penalized=False).hessian
        penalty = solution.hessian - information
    optimum = _Optimum(x, solution.status == Status.CONVERGED.value, information, penalty)
    # The user's response or penalty may close over traced values, which must become arguments.
    closed = jax.make_jaxpr(objective.value)(x)

    def value(x: Array, captured: list[Any]) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, captured, x)[0]

    return _minimizer(value, jax.lax.stop_gradient(optimum), bounds, list(closed.consts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimizer(value: Callable[..., Array], optimum: _Optimum, bounds: Bounds, args: Any) -> Array:
    return optimum.x


@_minimizer.defjvp
def _(value: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Keep the gradient at zero in the free directions: H δx + ∂(gradient) = 0."""
    (optimum, bounds, args), (_, moved_bounds, moved_args) = primals, tangents
    # Through the rule itself, so that higher derivatives see the minimiser move too.
    x = _minimizer(value, *primals)
    gradient = jax.grad(value)
    # The exact Hessian: JᵀJ alone is off by the residual's curvature.
    hessian = jax.jacfwd(gradient)(x, args)
    _, push = jax.jvp(lambda a: gradient(x, a), (args,), (moved_args,))
    held, forced = jnp.zeros(len(x), bool), jnp.zeros_like(x)
    if bounds is not None:
        low, high = optimum.x <= bounds[0], optimum.x >= bounds[1]
        held = low | high
        forced = jnp.where(low, moved_bounds[0], jnp.where(high, moved_bounds[1], 0))
        push = push + matmul(hessian, forced)
    along, null = _slice(*jax.lax.stop_gradient((optimum, hessian)), held)
    identity = jnp.eye(len(x), dtype=x.dtype)
    reduced = jnp.where(optimum.converged, matmul(matmul(along.T, hessian), along) + null, identity)
    response = -matmul(along, jnp.linalg.solve(reduced, along.T))
    response = jnp.where(optimum.converged, response, identity)
    return x, _spoiled(matmul(response, push) + forced, ~optimum.converged)


def _slice(optimum: _Optimum, hessian: Array, held: Array) -> tuple[Array, Array]:
    """Columns that span the directions in which the optimum is strict; the projector on the rest.

    The null space comes from JᵀJ, which has it to rounding. The exact Hessian has it only as
    closely as the solver converged.
    """
    unit, null, _, threshold = gauge_of(
        jnp.where(held[:, None] | held[None, :], 0, optimum.information)
    )
    unit = unit * ~held
    if optimum.penalty is not None:
        # A penalty may fix what the data leave open. If it depends on the response alone it does
        # not, and the residual's curvature cancels its own.
        open_ = unit[:, None] * null
        values, vectors = jnp.linalg.eigh(matmul(matmul(open_.T, hessian / 2), open_))
        own = jnp.abs(unit[:, None] * matmul(optimum.penalty, open_)).max()
        null = null - matmul(vectors * (values > threshold + _UNCANCELLED * own)[None], vectors.T)
    return unit[:, None] * (jnp.eye(len(unit), dtype=unit.dtype) - null), null


def _spoiled(tangent: Array, failed: Array) -> Array:
    """NaN if `failed`, in either mode of autodiff, except that zero stays zero.

    So a lane that the loss masks out adds nothing to the gradient of what the lanes share. A
    product with NaN would; a linear solve is the one operation whose transpose can be dictated.
    """

    def spoil(_: Any, vector: Array) -> Array:
        return jnp.where(failed & (vector != 0).any(), jnp.nan, vector)

    return jax.lax.custom_linear_solve(lambda vector: vector, tangent, spoil, symmetric=True)
