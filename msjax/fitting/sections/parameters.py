"""The parameters of a sum of sections as vectors: the linear ones, and the others, x."""

from typing import Any

import numpy as np

from msjax._arrays import namespace
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.models.sections import LEAST_COEFFICIENT, Sections

# Every pole has |p| ≤ FARTHEST·ω at the highest line.
# Derived: a pole that far away differs from a constant by 0.1 % within the band.
FARTHEST = 1e3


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


def limits(
    model: Sections, stable: bool, *, modal: bool = False, slowest: float = 0.0
) -> tuple[Any, Any]:
    """Bounds on x that keep the poles finite, the delays causal and, if asked, the model stable.

    A pole near zero is kept from decaying more slowly than at the rate `slowest`.
    """
    xp, reach = namespace(model), FARTHEST / model.scale
    high = xp.stack([xp.where(model.paired, reach**2, reach), 2 * reach], axis=1)
    high = xp.maximum(high, xp.abs(model.den))
    least = xp.where(model.den > 0, xp.minimum(model.den, LEAST_COEFFICIENT), LEAST_COEFFICIENT)
    # A mode has a real natural frequency even if it is unstable.
    low = xp.where(np.array([[stable or modal, stable]]), least, -high)
    widths = xp.where(model.least_width > 0, model.least_width, low[:, 1])
    low = xp.stack([low[:, 0], widths], axis=1)
    if slowest:
        rate, paired = slowest / model.scale, model.paired
        near = ~paired | (abs(model.poles()).min(axis=1) < 2 * np.pi * slowest)
        floor = xp.stack([rate ** (1 + paired), rate * (1 + paired) * near], axis=1)
        low = xp.maximum(low, floor)

    def filled(den: AnyArray, rest: float, delay: float) -> Any:
        den = xp.where(model.moving, den, rest)
        rows = [den, np.full((len(den), width(model) - 2), rest, den.dtype)]
        delays = np.full(0 if model.delay is None else model.delay.size, delay, den.dtype)
        return xp.concatenate([xp.concatenate(rows, axis=1).ravel(), delays])

    return filled(low, -np.inf, 0.0), filled(high, np.inf, np.inf)
