"""A model from its entries, each with its own delay."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import is_traced, local, namespace, numeric
from msjax._labels import Labels, require_same_order
from msjax._types import ArrayLike
from msjax.models.algebra.arithmetic import wired_up
from msjax.models.algebra.operations import System, continuous, gain_of
from msjax.models.algebra.polynomials import apart_at_zero, at_zero, monic, padded
from msjax.models.algebra.wiring import OUTSIDE, link
from msjax.models.model import Model
from msjax.models.transfer_function import TransferFunction


class _Placed(NamedTuple):
    model: Any
    rows: tuple[int, ...]
    columns: tuple[int, ...]


def block(entries: Sequence[Sequence[System | ArrayLike]]) -> Model:
    """Put models together as the entries or the blocks of a matrix, each with its own delay.

    Transfer functions in one row or column share their integrators, and all their poles if they
    have the same denominator. So a full PI controller has one integrator for each channel. This
    needs denominators that are not traced.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        entries: A list of rows. Each entry is a model, a fit, one number or a matrix. 0 stands for
            a block of zeros of any size.

    Returns:
        A `StateSpace` if the delays can be put at the inputs or at the outputs. Otherwise it is a
        model that keeps each delay exactly.

    Raises:
        ValueError: If the rows differ in length, or the blocks of a row or column in size.

    Examples:
        >>> lag = ms.TransferFunction([2], [5, 1], delay=1.0)
        >>> column = ms.block([[lag, 0], [lag * lag, -1]])
        >>> print(column.dc_gain())
        [[ 2.  0.]
         [ 4. -1.]]
    """
    rows = entries if isinstance(entries, list | tuple) else ()
    if not rows or not all(
        isinstance(x, list | tuple) and 0 < len(x) == len(rows[0]) for x in rows
    ):
        raise ValueError("entries must be a list of rows of one length, such as [[G, 0], [0, H]]")
    grid = [[_model(x) for x in continuous(*row)] for row in rows]
    sides = grid, [list(column) for column in zip(*grid, strict=True)]
    for lines, side in zip(sides, ("outputs", "inputs"), strict=True):
        for line in lines:
            for first, second in itertools.combinations([x for x in line if x is not None], 2):
                require_same_order(getattr(first, side), getattr(second, side))
    outputs, inputs = (_places(lines, axis) for axis, lines in enumerate(sides))
    placed = [
        _Placed(x, outputs[i], inputs[j])
        for i, row in enumerate(grid)
        for j, x in enumerate(row)
        if x is not None
    ]
    shape = outputs[-1][-1] + 1, inputs[-1][-1] + 1
    parts = _merged(placed) or [_Placed(gain_of(0.0), (0,), (0,))]
    links = []
    for k, (_, own_rows, own_columns) in enumerate(parts):
        links.append(link(OUTSIDE, own_columns, k, range(len(own_columns))))
        links.append(link(k, range(len(own_rows)), OUTSIDE, own_rows))
    return wired_up([x.model for x in parts], shape, links, _labels(*sides))


def _model(entry: Any) -> Model | None:
    if isinstance(entry, Model):
        return entry
    gain = gain_of(entry)
    values = numeric(entry, "an entry")
    return None if not values.ndim and not is_traced(values) and values == 0 else gain


def _places(lines: Sequence[Sequence[Model | None]], axis: int) -> list[tuple[int, ...]]:
    """The channels of each row or column of blocks."""
    places: list[tuple[int, ...]] = []
    for k, line in enumerate(lines):
        sizes = {x._shape()[axis] for x in line if x is not None} or {1}
        if len(sizes) > 1:
            name, side = [("row", "outputs"), ("column", "inputs")][axis]
            raise ValueError(
                f"the blocks in {name} {k} have {' and '.join(map(str, sorted(sizes)))} {side}: "
                "they must be alike, so write a gain among larger blocks as a matrix"
            )
        start = sum(map(len, places))
        places.append(tuple(range(start, start + sizes.pop())))
    return places


def _merged(placed: list[_Placed]) -> list[_Placed]:
    """The parts, with single entries that have the same poles made into one row or column."""

    def is_simple(x: _Placed) -> bool:
        single = isinstance(x.model, TransferFunction) and x.model.num.shape[:-1] == (1, 1)
        return single and not is_traced(x.model.den)

    def shares_integrator(x: _Placed) -> bool:
        near = (y.model.den for y in simple if y.rows == x.rows or y.columns == x.columns)
        own = x.model.den
        return bool(at_zero(own)) and any(at_zero(y) and monic(y) != monic(own) for y in near)

    simple, found = [*filter(is_simple, placed)], [x for x in placed if not is_simple(x)]
    groups: dict[Hashable, list[_Placed]] = collections.defaultdict(list)
    for x in simple:
        for part in apart_at_zero(x.model) if shares_integrator(x) else [x.model]:
            only_at_zero = 0 < at_zero(part.den) == len(part.den) - 1
            groups[only_at_zero or monic(part.den)].append(x._replace(model=part))
    for group in groups.values():
        by_row = len({x.rows for x in group}) <= len({x.columns for x in group})
        for line in dict.fromkeys(x.rows if by_row else x.columns for x in group):
            found.append(
                _line([x for x in group if line == (x.rows if by_row else x.columns)], by_row)
            )
    return found


def _line(entries: list[_Placed], is_row: bool) -> _Placed:
    """One transfer function for entries whose denominators differ at most by a power of s."""
    models = [x.model for x in entries]
    xp, den = namespace(models), max((np.asarray(x.den) for x in models), key=len)
    nums = [
        xp.pad(local(x.num)[0, 0] * (den[0] / np.asarray(x.den)[0]), (0, len(den) - len(x.den)))
        for x in models
    ]
    shape = (1, -1) if is_row else (-1, 1)
    num = xp.stack([padded(x, max(map(len, nums))) for x in nums])
    delay = None
    if any(x.delay is not None for x in models):
        delay = xp.stack([0.0 if x.delay is None else local(x.delay) for x in models]).reshape(
            shape
        )
    rows, columns = (tuple(dict.fromkeys(x[k][0] for x in entries)) for k in (1, 2))
    return _Placed(TransferFunction(num.reshape(*shape, num.shape[1]), den, delay), rows, columns)


def _labels(rows: Sequence[Sequence[Any]], columns: Sequence[Sequence[Any]]) -> Labels:
    """Those of the blocks, on a side where every block has some and no name comes twice."""
    found = {}
    for side, lines in (("output", rows), ("input", columns)):
        for key in (f"{side}s", f"{side}_units"):
            texts = [getattr(Labels.of(*line), key) for line in lines]
            joined = sum(texts, ()) if all(texts) else None
            distinct = key.endswith("units") or len(set(joined or ())) == len(joined or ())
            found[key] = joined if distinct else None
    return Labels(**found)
