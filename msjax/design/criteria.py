"""What a design is to make small, for each of the models that the plant may be."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from msjax._arrays import count, dot, is_traced, matmul, to_host
from msjax._linalg import diagonal
from msjax._types import KeyLike, ParameterSelection, PyTree, Scalar
from msjax.design.rig import Excite, Rig, plant_of
from msjax.fitting.bounds import free_indices, intact, with_constraints, with_fixed
from msjax.fitting.errors.directions import principal_axes
from msjax.fitting.errors.spread import spread_of
from msjax.fitting.result.fit import Fit
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.models.model import Model
from msjax.uncertainty.propagation import sample_models

Criterion: TypeAlias = str | Callable[[Array], Scalar]
Goal: TypeAlias = Callable[[Model], PyTree]


class Case(NamedTuple):
    """A criterion of the information F about one model, in coordinates along `axes`.

    Attributes:
        axes: (free parameters, rank) directions that the first design determines to unit variance.
        weights: W (k, rank) if the criterion is the trace of W·F⁻¹·Wᵀ, and otherwise None.
        loss: the criterion as a JAX function of F.
    """

    rig: Rig
    axes: np.ndarray
    weights: np.ndarray | None
    loss: Callable[[Array], Array]


def unknowns(
    system: System | Loop, excite: Excite, fixed: ParameterSelection | None
) -> tuple[Rig, np.ndarray]:
    """The rig, and the indices of the parameters that a fit to the experiment would estimate."""
    rig, plant = Rig.of(system, excite), plant_of(system)
    if (model := with_fixed(rig.model, fixed)) is not rig.model:
        rig = rig.with_model(model)
    free, _, pinned = with_constraints(intact(model), free_indices(model, fixed), None)
    if pinned is not None and not is_traced(pinned):
        free = free[~np.asarray(pinned)]
    if isinstance(plant, Fit) and fixed is None and not is_traced(plant):
        free = free[(np.asarray(plant.std) != 0)[free]]
    if not len(free):
        raise ValueError("the fit has no uncertainty to reduce: pass its model")
    return rig, free


def plausible(system: System | Loop, rig: Rig, n_models: int, key: KeyLike) -> list[Rig]:
    """The rig and, for a fit, those of drawn models. Any whose loop is unstable is left out."""
    plant, n_models = plant_of(system), count(n_models, "n_models")
    if not isinstance(plant, Fit) or n_models == 1:
        return [rig]
    drawn, shift = sample_models(key, plant, n_models - 1), rig.model.theta - plant.model.theta
    thetas = [np.asarray(drawn[k].theta + shift) for k in range(n_models - 1)]
    rigs = [rig.with_model(rig.model.with_theta(x)) for x in thetas if np.isfinite(x).all()]
    return [rig, *(x for x in rigs if x.loop is None or x.loop.stable)]


def slopes_of_goal(goal: Goal) -> Callable[[Model], np.ndarray]:
    """A function of the model that gives (values, n_theta), with complex values as two parts."""
    if not callable(goal):
        raise ValueError("goal must be a function of the model, such as lambda m: m.dc_gain()")

    @jax.jit
    def slopes(model: Model) -> Array:
        def values(theta: Array) -> Array:
            flat = ravel_pytree(goal(model.with_theta(theta)))[0]
            return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat

        return jax.jacrev(values)(model.theta)

    return lambda model: np.asarray(slopes(model), float)


def case_of(rig: Rig, free: np.ndarray, information: Any, criterion: Any) -> Case | None:
    """`criterion` is a `Criterion`, or the goal's slopes. None if those are of no use."""
    spread, whole = spread_of(to_host(information)), np.eye(len(rig.model.theta))[:, free]
    axes = principal_axes(spread)
    weights: Any
    if isinstance(criterion, np.ndarray):
        if not np.isfinite(criterion).all() or not criterion[:, free].any():
            return None
        determined, weights = np.isfinite(spread.std(criterion[:, free])).all(), criterion[:, free]
    else:
        determined = spread.rank == len(free) or (spread.rank and criterion not in ("A", "E"))
        weights = np.eye(len(free)) if criterion == "A" else None
    if not determined:
        raise ValueError(
            f"the experiment determines only {spread.rank} combinations of the {len(free)} "
            'parameters, so this criterion is infinite: add lines, pass fixed, or use "D" or a '
            "goal that does not depend on the state basis"
        )
    weights = None if weights is None else np.linalg.qr(dot(weights, axes), "r")

    def loss(information: Array) -> Array:
        if weights is not None:
            return (weights.T * jnp.linalg.solve(information, weights.T)).sum()
        if criterion == "D":  # det(covariance)^(1/p) for p parameters scales like a variance.
            return jnp.exp(-2 * jnp.log(diagonal(jnp.linalg.cholesky(information))).mean())
        covariance = matmul(whole @ axes, jnp.linalg.solve(information, (whole @ axes).T))
        if criterion == "E":
            return jnp.linalg.eigvalsh(covariance)[-1]
        value = jnp.asarray(criterion(covariance))
        if value.shape or value.dtype.kind != "f":
            raise ValueError(f"criterion(covariance) must return one real number, not {value.aval}")
        return value

    return Case(rig, axes, weights, loss)


def require_useful(case: Case | None) -> Case:
    if case is None:
        raise ValueError(
            "the goal's derivative is zero or not finite at this model: it must be a smooth JAX "
            "function of the parameters that are estimated"
        )
    return case
