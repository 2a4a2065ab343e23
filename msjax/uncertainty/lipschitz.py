"""How far the response must move when the parameters do, and where that is true.

This is Lemma 3 of the paper, on which the parameter bound of Theorem 5 rests. Its J is
`_real_jacobian` in real form, and σ_min(J(θ₀)) is `_margin`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from msjax._arrays import (
    epsilon,
    is_traced,
    local,
    namespace,
    outside_trace,
    real_dtype,
    scalar,
    take,
    to_device,
)
from msjax._batched import spectral_norm
from msjax._types import ParameterBounds, ParameterSelection, PyTree, Scalar
from msjax.fitting.bounds import box, free_indices, with_fixed
from msjax.frf.noise.whitener import to_reals
from msjax.models.jacobian import linearize, with_free
from msjax.models.model import Model, require_model, same_structure
from msjax.models.simulate import excited_response
from msjax.signals.conditions import dependence_threshold
from msjax.signals.multisine import Multisine, lines, zipper
from msjax.signals.pattern import masked

# The searches for the Lipschitz constant and for its radius try _RANDOM_STARTS random points or
# directions, from a fixed seed, and refine the best _REFINED_STARTS.
# Tried: for a model of 3 parameters, neither result changes from 1/16 to 16 times either number.
_RANDOM_STARTS, _REFINED_STARTS = 256, 8


def lipschitz_constant(
    model: Model,
    u: Multisine,
    beta: Scalar,
    *,
    bounds: ParameterBounds | None = None,
    fixed: ParameterSelection | None = None,
) -> Float[Array, ""]:
    """Compute β·σ_min(J), the least that the response moves for a unit change of the parameters.

    This is the constant in Lemma 3 of the paper, which is valid near `model`. J is `jacobian` at
    the lines of `u`.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The system, whose structure defines the parameters.
        u: The multisine, of which only the lines matter and, if it is zippered, their inputs.
        beta: The paper's β, between 0 and 1. A larger one gives a larger constant, which is valid
            in a smaller ball.
        bounds: A finite box, as for `fit`, for when the true parameters are unknown. The result is
            then the smallest over the box, and the arguments must be concrete. It is found by a
            search from many points, so it is an estimate from above and no certificate.
        fixed: The parameters that are known, as for `fit`.

    Returns:
        One number. Under a trace it is 0 if J lacks full column rank.

    Raises:
        ValueError: If J lacks full column rank, or `beta` is out of range.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> plant = ms.MatrixFraction.from_polynomials([2], [1, 1])
        >>> round(float(ms.lipschitz_constant(plant, u, beta=0.8)), 3)
        0.668
    """
    model = with_fixed(model, fixed)
    free, beta = _checked(model, u, fixed), _fraction(beta)
    if bounds is not None:
        return to_device(beta * _smallest_in_box(model, u, free, bounds))
    return to_device(beta * _margin(model, u, free))


def jacobian_condition(
    model: Model,
    estimate: Model,
    u: Multisine,
    beta: Scalar,
    *,
    fixed: ParameterSelection | None = None,
) -> Bool[Array, ""]:
    """Test whether ‖J(estimate) − J(model)‖ ≤ (1 − β)·σ_min(J(model)).

    This is the event that the paper's case study conditions on. Theorem 5 asks it of a whole ball
    around `model`. For that, compare ‖θ̂ − θ₀‖ with `lipschitz_radius`.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The true system.
        estimate: A model of the same structure.
        u: The multisine, of which only the lines matter and, if it is zippered, their inputs.
        beta: The paper's β, between 0 and 1. A larger one gives a larger constant, which is valid
            in a smaller ball.
        fixed: The parameters that are known, as for `fit`.

    Returns:
        One flag, which is false for an estimate that contains NaN.

    Raises:
        ValueError: If the two models differ in structure, or `beta` is out of range.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> plant = ms.MatrixFraction.from_polynomials([2], [1, 1])
        >>> print(ms.jacobian_condition(plant, plant.with_theta([1.02, 2]), u, beta=0.8))
        True
    """
    model = with_fixed(model, fixed)
    free, beta = _checked(model, u, fixed), _fraction(beta)
    require_model(estimate)
    if not same_structure(estimate, model):
        raise ValueError("estimate must have the structure of model: use model.with_theta(theta)")
    distance = outside_trace(_distance, take(estimate.theta, np.array(free)), model, u, free)
    return to_device(local(distance) <= (1 - beta) * _margin(model, u, free))


def lipschitz_radius(
    model: Model, u: Multisine, beta: float, *, fixed: ParameterSelection | None = None
) -> float:
    """Estimate the radius of the largest ball around a model that meets `jacobian_condition`.

    That is the ball of the paper's Lemma 3 and Theorem 5. The radius is the nearest violation that
    a search along many rays finds, so it is an estimate from above and no certificate.

    This is a workflow: it needs concrete values.

    Args:
        model: The true system.
        u: The multisine, of which only the lines matter and, if it is zippered, their inputs.
        beta: The paper's β, between 0 and 1. A larger one gives a larger constant, which is valid
            in a smaller ball.
        fixed: The parameters that are known, as for `fit`.

    Returns:
        The radius in the units of `theta`. It is infinite for a model that is linear in its
        parameters.

    Raises:
        ValueError: If the Jacobian lacks full column rank, or `beta` is out of range.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> plant = ms.MatrixFraction.from_polynomials([2], [1, 1])
        >>> round(ms.lipschitz_radius(plant, u, beta=0.8), 3)
        0.071
    """
    from scipy.optimize import brentq

    model = with_fixed(model, fixed)
    free = _checked(model, u, fixed)
    _require_concrete("lipschitz_radius", model, u, beta)
    limit = (1 - _fraction(beta)) * float(_margin(model, u, free))
    centre = take(model.theta, np.array(free))
    distance = _on_host(_distance, model, u, free)
    size = float(np.linalg.norm(centre)) or 1.0

    def crossing(direction: np.ndarray, beyond: float) -> float:
        """Where the ray first violates the condition; infinite if that is well `beyond`."""

        def excess(radius: float) -> float:
            return np.nan_to_num(distance(centre + radius * direction)[0] / limit, nan=2) - 1

        inner, outer = 0.0, beyond / 4 if beyond < np.inf else size * epsilon() ** 0.5
        while excess(outer) < 0:
            if outer >= min(2 * beyond, size * 1e8):
                return np.inf
            inner, outer = outer, (2 if beyond < np.inf else 16) * outer
        return brentq(excess, inner, outer, xtol=1e-300, rtol=epsilon() ** 0.5, disp=False)

    axes = np.eye(len(free))
    directions = np.concatenate(
        [axes, -axes, _generator().normal(size=(_RANDOM_STARTS, len(free)))]
    )
    best, rays = np.inf, []
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        rays.append((crossing(direction, best), direction))
        best = min(best, rays[-1][0])
    for radius, direction in sorted(rays, key=lambda ray: ray[0])[:_REFINED_STARTS]:
        # Turn the ray to the gradient where it meets the boundary, and repeat. At the nearest point
        # of the boundary the two are parallel.
        for _ in range(100 if radius < np.inf else 0):
            slope = distance(centre + radius * direction)[1]
            if not np.linalg.norm(slope) > 0:
                break
            direction, last = slope / np.linalg.norm(slope), radius
            radius = crossing(direction, last)
            best = min(best, radius)
            if radius >= last * (1 - epsilon() ** 0.5):
                break
    return float(best)


def _checked(model: Model, u: Multisine, fixed: ParameterSelection | None) -> tuple[int, ...]:
    """The indices of the free parameters, which must not outnumber the real values in the data."""
    response, free = excited_response(model, u), free_indices(model, fixed)
    d = response[0].size * (2 * len(u.omega) + (u.offset is not None))
    d //= 1 if zipper(u) is None else u.n_inputs
    if len(free) > d:
        raise ValueError(
            f"J cannot have full column rank, with {len(free)} parameters for {d} real values: "
            "excite more lines, or name some parameters in fixed="
        )
    return tuple(free.tolist())


def _fraction(beta: Scalar) -> Any:
    beta = scalar(beta, "beta")
    if not is_traced(beta) and not 0 < beta < 1:
        raise ValueError(f"beta must lie strictly between 0 and 1, but is {beta:g}")
    return namespace(beta).where((beta > 0) & (beta < 1), beta, np.nan)


def _require_concrete(name: str, *trees: PyTree) -> None:
    if is_traced(*trees):
        raise ValueError(f"{name} searches on the host: call it outside jit, vmap and grad")


def _margin(model: Model, u: Multisine, free: tuple[int, ...]) -> Any:
    """σ_min(J) at the model, which must be positive if it is concrete."""
    value = local(outside_trace(_smallest, take(model.theta, np.array(free)), model, u, free))
    if not is_traced(value) and not value > 0:
        raise ValueError(
            "J does not have full column rank: some parameters can change without changing the "
            "response, as in any state space or mode shape. Name enough of them in fixed="
        )
    return value


def _real_jacobian(model: Model, u: Multisine, free: tuple[int, ...]) -> Array:
    """A real matrix with the singular values of J, whose rows come in conjugate pairs."""
    omega, dc = lines(u), u.offset is not None
    weight = np.where(np.arange(len(omega)) < dc, 1, 2**0.5).astype(omega.dtype)
    slopes = linearize(model, omega, np.array(free))[1] * weight[None, :, None, None]
    if (pattern := zipper(u)) is not None:
        slopes = masked(slopes, pattern.mask, 0)
    return to_reals(slopes, dc).reshape(len(free), -1).T


@jax.jit(static_argnums=3)
def _smallest(values: Array, model: Model, u: Multisine, free: tuple[int, ...]) -> Array:
    """σ_min(J), as 1/‖R⁻¹‖, which stays accurate when the parameters differ widely in size."""
    matrix = _real_jacobian(with_free(model, np.array(free), values), u, free)
    factor = jnp.linalg.qr(matrix)[1]
    lost = jnp.abs(jnp.diagonal(factor)) <= dependence_threshold() * jnp.linalg.norm(matrix, axis=0)
    inverse = solve_triangular(factor, jnp.eye(len(free), dtype=factor.dtype))
    return jnp.where(lost.any(), 0, 1 / spectral_norm(inverse))


@jax.jit(static_argnums=3)
def _distance(values: Array, model: Model, u: Multisine, free: tuple[int, ...]) -> Array:
    """‖J(values) − J(model)‖, in the spectral norm."""
    moved = with_free(model, np.array(free), values)
    return spectral_norm(_real_jacobian(moved, u, free) - _real_jacobian(model, u, free))


@functools.cache
def _with_gradient(function: Callable) -> Callable:
    return jax.jit(jax.value_and_grad(function), static_argnums=3)


def _on_host(function: Callable, *rest: Any) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """`function(x, *rest)` and its gradient as a function of x in NumPy, for SciPy's searches."""

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = outside_trace(_with_gradient(function), x.astype(real_dtype()), *rest)
        return float(value), np.nan_to_num(np.asarray(slope, float), posinf=0, neginf=0)

    return evaluate


def _generator() -> np.random.Generator:
    return np.random.default_rng(0)


def _smallest_in_box(
    model: Model, u: Multisine, free: tuple[int, ...], bounds: ParameterBounds | None
) -> float:
    """The least σ_min(J) that local searches find from random points and corners of the box."""
    from scipy.optimize import minimize

    limits = box(model, bounds, np.array(free))
    _require_concrete("the minimum over a box", model, u, limits)
    if limits is None or not np.isfinite(limits).all():
        raise ValueError("bounds must be finite for every parameter that is not fixed")
    lower, width = np.asarray(limits[0]), np.asarray(limits[1] - limits[0])
    smallest = _on_host(_smallest, model, u, free)

    def objective(unit: np.ndarray) -> tuple[float, np.ndarray]:
        """log σ_min on the unit cube. A pole on a line, where J is not finite, is no minimum."""
        value, slope = smallest(lower + width * unit)
        if not 0 < value < np.inf:
            return (-1e3 if value == 0 else 1e3), 0 * unit
        return np.log(value), slope * width / value

    inside = _generator().uniform(size=(_RANDOM_STARTS, len(free)))
    starts = sorted(np.unique([*inside, *inside.round()], axis=0), key=lambda x: objective(x)[0])
    cube = [(0, 1)] * len(free)
    runs = [minimize(objective, x, jac=True, bounds=cube) for x in starts[:_REFINED_STARTS]]
    return smallest(lower + width * min(runs, key=lambda run: run.fun).x)[0]
