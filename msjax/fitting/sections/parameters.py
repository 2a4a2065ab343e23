"""The parameters of a sum of sections as vectors: the linear ones, and the others, x."""

from typing import Any

import numpy as np

from msjax._arrays import namespace
from msjax._pytree import replace
from msjax.models.sections import Sections


def width(model: Sections) -> int:
    """The entries of x for each section: p, q and B. With one input C takes up any change of B."""
    v = model.inputs.shape[2]
    return 2 + 2 * v * (v > 1)


def nonlinear(model: Sections, *, mask: bool = False) -> Any:
    """x, or with `mask` which of its entries are parameters."""
    xp, (n, _, v) = namespace(model), model.inputs.shape
    rows = [model.moving, xp.repeat(model.driven, v, axis=1)] if mask else [model.den, model.inputs]
    flat = xp.concatenate([rows[0], rows[1].reshape(n, 2 * v)], axis=1)[:, : width(model)].ravel()
    if model.delay is None:
        return flat
    return xp.concatenate([flat, np.ones(model.delay.size, bool) if mask else model.delay.ravel()])


def with_nonlinear(model: Sections, x: Any) -> Sections:
    n, w = len(model.den), width(model)
    rows = x[: n * w].reshape(n, w)
    return replace(
        model,
        den=rows[:, :2],
        inputs=rows[:, 2:].reshape(model.inputs.shape) if w > 2 else model.inputs,
        delay=None if model.delay is None else x[n * w :].reshape(model.delay.shape),
    )


def linear(model: Sections, groups: int, *, mask: bool = False) -> Any:
    """(groups, m): the gains and the feedthrough, or with `mask` which of them are parameters."""
    xp, (outputs, v) = namespace(model), model.direct.shape
    if mask:
        used = xp.concatenate([model.used.ravel(), xp.broadcast_to(model.has_direct, (v,))])
        return xp.repeat(used, outputs // groups)[None]
    rows = xp.concatenate([model.gains.reshape(-1, outputs), model.direct.T])
    return rows.reshape(len(rows), groups, -1).swapaxes(0, 1).reshape(groups, -1)


def with_linear(model: Sections, values: Any) -> Sections:
    outputs, v = model.direct.shape
    rows = values.reshape(len(values), -1, outputs // len(values)).swapaxes(0, 1)
    rows = rows.reshape(-1, outputs)
    return replace(model, gains=rows[:-v].reshape(model.gains.shape), direct=rows[-v:].T)
