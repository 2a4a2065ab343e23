"""Derivatives of a minimiser, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msjax._arrays import matmul
from msjax.fitting.gauge import gauge_of
from msjax.fitting.objective import Objective
from msjax.fitting.solver import Bounds, Solution, Status


def differentiable(solution: Solution, objective: Objective, bounds: Bounds) -> Array:
    """`solution.x`, which moves as the minimiser does when the objective or the bounds change."""
    # The user's response or penalty may close over values that are being differentiated.
    value, captured = jax.closure_convert(lambda x, o: o.value(x), solution.x, objective)
    return _minimizer(value, jax.lax.stop_gradient(solution), bounds, (objective, *captured))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimizer(value: Callable[..., Array], solution: Solution, bounds: Bounds, args: Any) -> Array:
    return solution.x


@_minimizer.defjvp
def _(value: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Keep the gradient at zero in the free directions: H δx + ∂(gradient) = 0."""
    (solution, bounds, args), (_, moved_bounds, moved_args) = primals, tangents
    # Through the rule itself, so that higher derivatives see the minimiser move too.
    x = _minimizer(value, *primals)
    gradient = jax.grad(value)
    # The exact Hessian: JᵀJ alone is off by the residual's curvature.
    hessian = jax.jacfwd(gradient)(x, *args)
    _, push = jax.jvp(lambda *a: gradient(x, *a), args, moved_args)
    identity = jnp.eye(len(x), dtype=x.dtype)
    held, forced = jnp.zeros(len(x), bool), jnp.zeros_like(x)
    if bounds is not None:
        low, high = solution.x <= bounds[0], solution.x >= bounds[1]
        held = low | high
        forced = jnp.where(low, moved_bounds[0], jnp.where(high, moved_bounds[1], 0))
        push = push + matmul(hessian, forced)
    information = jnp.where(held[:, None] | held[None, :], 0, solution.hessian)
    unit, null, _, _ = gauge_of(information)
    along = unit[:, None] * (identity - null) * ~held[:, None]
    reduced = matmul(matmul(along.T, hessian), along) + null
    response = -matmul(along, jnp.linalg.solve(reduced, along.T))
    trusted = jnp.where(solution.status == Status.CONVERGED.value, 1, jnp.nan).astype(x.dtype)
    return x, (matmul(response, push) + forced) * trusted
