"""Picking out parameters by name, to bound them or fix them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from msjax._arrays import host_where_concrete, is_traced, namespace, numeric, put, take
from msjax._types import AnyArray, ParameterBounds, ParameterSelection
from msjax.models.blocks import is_aligned
from msjax.models.model import Model, flat_theta, unconstrained
from msjax.models.state_space import StateSpace

M = TypeVar("M", bound=Model)


def free_indices(model: Model, fixed: ParameterSelection | None) -> np.ndarray:
    """The indices into `theta` that are not `fixed`: names, indices or a Boolean mask."""
    names = model.parameter_names
    is_fixed = np.zeros(len(names), bool)
    fixed = list(fixed) if isinstance(fixed, Mapping) else fixed
    if is_traced(fixed):
        raise ValueError("fixed sets the size of the problem and cannot be traced")
    if isinstance(fixed, str | int | np.integer):
        fixed = [fixed]
    items = [] if fixed is None else list(fixed)
    if items and np.asarray(items).dtype == bool:
        if len(items) != len(names):
            raise ValueError(f"fixed has {len(items)} flags, but there are {len(names)} parameters")
        is_fixed[:] = items
    else:
        for item in items:
            is_fixed[named(names, item)] = True
    if is_fixed.all():
        raise ValueError("every parameter is fixed, so there is nothing to fit; use ml_cost")
    return np.flatnonzero(~is_fixed)


def with_fixed(model: M, fixed: ParameterSelection | None) -> M:
    """The model with any values that `fixed` gives, as a dict. None or a flag keeps a value."""
    if not isinstance(fixed, Mapping):
        return model
    theta = given = flat_theta(model)
    for name, value in fixed.items():
        where = named(model.parameter_names, name)
        if value is None or isinstance(value, bool | np.bool_):
            continue
        values = numeric(value, f"the fixed value of {name}").reshape(-1)
        if len(values) not in (1, len(where)):
            raise ValueError(f"fixed has {len(values)} values for the {len(where)} of {name}")
        theta = put(theta, where, namespace(values).broadcast_to(values, where.shape))
    return model if theta is given else model.with_theta(theta)


def box(
    model: Model, bounds: ParameterBounds | None, free: np.ndarray
) -> tuple[AnyArray, AnyArray] | None:
    """Lower and upper limits on the free parameters, from (lower, upper) or {name: (lo, hi)}."""
    if bounds is None:
        return None
    names = model.parameter_names
    everything = np.arange(len(names))
    limits = [np.full(len(names), -np.inf), np.full(len(names), np.inf)]
    by_name: Mapping[Any, Any] = bounds if isinstance(bounds, Mapping) else {None: bounds}
    for name, pair in by_name.items():
        where = everything if name is None else named(names, name)
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError("bounds must be (lower, upper), or a dict of such pairs by name")
        for side, given in enumerate(pair):
            if given is None:
                continue
            values = numeric(given, "bounds", finite=False).reshape(-1)
            if len(values) not in (1, len(where)):
                raise ValueError(f"bounds has {len(values)} values for {len(where)} parameters")
            values = namespace(values).broadcast_to(values, where.shape)
            limits[side] = put(limits[side], where, values)
    if not is_traced(limits) and not (limits[0] <= limits[1]).all():
        name = names[int(np.argmin(limits[0] <= limits[1]))]
        raise ValueError(f"the lower bound on {name} is NaN or above the upper bound")
    return take(limits[0], free), take(limits[1], free)


def intact(model: Model) -> Model:
    """The model, without its constraints if `with_theta` has undone the blocks of A."""
    if model._constraints is None or not isinstance(model, StateSpace) or is_traced(model.A):
        return model
    return model if is_aligned(np.asarray(model.A)) else unconstrained(model)


def with_constraints(model: Model, free: np.ndarray, limits: Any) -> tuple[np.ndarray, Any, Any]:
    """The free parameters and their limits once the model's own constraints are added.

    Limits that leave no room for a constraint replace it. Returns also which parameters are
    pinned, since that may depend on traced values.
    """
    if model._constraints is None:
        return free, limits, None
    kept = np.ones(len(free), bool)
    if isinstance(model, StateSpace):
        row, column = np.divmod(free, len(model.A))
        kept = (row >= len(model.A)) | (row // 2 == column // 2)
        if limits is not None and not is_traced(limits):
            kept |= (np.asarray(limits[0]) > 0) | (np.asarray(limits[1]) < 0)
    low, high = (
        take(flat_theta(x), free[kept]) for x in host_where_concrete(model)._constraint_limits()
    )
    pinned = low == high
    if limits is not None:
        low, high = within((low, high), (limits[0][kept], limits[1][kept]))
        pinned = pinned & (low == high)
    return free[kept], (low, high), pinned


def within(own: tuple[Any, Any], limits: tuple[Any, Any]) -> tuple[Any, Any]:
    """The intersection of the `own` limits and the user's, or the latter where it is empty."""
    xp = namespace(own, limits)
    low, high = xp.maximum(own[0], limits[0]), xp.minimum(own[1], limits[1])
    return xp.where(low > high, limits[0], low), xp.where(low > high, limits[1], high)


def named(names: tuple[str, ...], item: str | int) -> np.ndarray:
    """The indices that a name, a prefix such as "A", or an index stands for."""
    if not isinstance(item, str):
        if not -len(names) <= item < len(names):
            raise ValueError(f"there is no parameter {item}: the model has {len(names)}")
        return np.array([int(item) % len(names)])
    name = item.replace(" ", "")
    prefixes = (f"{name}[", f"{name}.", name.removesuffix("]") + ",")
    found = [i for i, n in enumerate(names) if n == name or n.startswith(prefixes)]
    if not found:
        known = ", ".join(dict.fromkeys(n.split("[")[0] for n in names))
        raise ValueError(f"the model has no parameter {item!r}; it has {known}")
    return np.array(found)
