"""A model at any complex s, and its limit at zero."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, epsilon, namespace, numeric
from msjax._pytree import over_stack
from msjax._types import ArrayLike
from msjax.models.model import HasModel, Model, model_kernel, value_at

# An entry has a pole at zero if it grows by the factor _GROWTH when a tiny s is halved, and a zero
# if it falls by as much.
# Derived: sⁿ changes by that for |n| > 0.14, which includes the √s of diffusion.
_GROWTH = 1.1


def evaluated(system: Model | HasModel, s: ArrayLike) -> Array:
    """See `Operators.__call__`."""
    return _values(_refreshed(system), numeric(s, "s", dtype=complex))


def dc_gain(system: Model | HasModel) -> Array:
    """See `Operators.dc_gain`."""
    return _dc_gain(_refreshed(system))


def _refreshed(system: Any) -> Model:
    model = system.model if isinstance(system, HasModel) else system
    model._refresh()
    return model


@model_kernel()
def _values(model: Model, s: Array) -> Array:
    def one(model: Model) -> Array:
        values = value_at(model, s.ravel())
        return values.reshape(*s.shape, *values.shape[1:])

    return over_stack(one, model, model._depth)


@model_kernel()
def _dc_gain(model: Model) -> Array:
    def one(model: Model) -> Array:
        xp, leaves = namespace(model), constant(jax.tree.leaves(model))
        size = xp.stack([xp.abs(x).max(initial=0) for x in leaves]).max()
        # At the first pair of points, s is below any rate and 1/s³ is still finite. A dense A that
        # is singular absorbs so small an s, and then needs the second pair.
        tiny = xp.asarray(1e-30 if epsilon(size) < 1e-10 else 1e-11, size.dtype)
        least = xp.stack([tiny, epsilon(size) ** 0.5 * size])
        points = (least[:, None] * np.array([[1, 2]], np.int8)).ravel()
        values = value_at(model, points + 0j).real.reshape(2, 2, *model._shape())
        near, far = xp.where(xp.isfinite(values[0]).all(), values[0], values[1])
        infinite = xp.where(near > 0, np.inf, -np.inf)
        finite = xp.where(_GROWTH * xp.abs(near) < xp.abs(far), 0, 2 * near - far)
        finite = constant(finite) + (near - constant(near))
        return xp.where(xp.abs(near) > _GROWTH * xp.abs(far), infinite, finite)

    return over_stack(one, model, model._depth)
