"""A model at any complex s, and its limit at zero."""

from typing import Any

import numpy as np
from jaxtyping import Array

from msjax._arrays import is_traced, local, namespace, numeric, to_device
from msjax._pytree import over_stack
from msjax._types import ArrayLike
from msjax.models.algebra.origin import limit_at_zero
from msjax.models.model import HasModel, Model, model_kernel, value_at


def evaluated(system: Model | HasModel, s: ArrayLike) -> Array:
    """See `Operators.__call__`."""
    model, s = _refreshed(system), numeric(s, "s", dtype=complex)
    values = _values(model, s)
    if is_traced(s) or s.all():
        return values
    # A part may have a pole at zero that the whole has not, as an integrator in a loop has.
    xp, limit = namespace(values), local(_dc_gain(model))
    limit = limit.reshape(*limit.shape[:-2], *(1,) * s.ndim, *limit.shape[-2:])
    at_zero = (s == 0).reshape(*(1,) * model._depth, *s.shape, 1, 1)
    return to_device(xp.where(at_zero, limit, local(values)))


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
    with np.errstate(all="ignore"):
        return over_stack(limit_at_zero, model, model._depth)
