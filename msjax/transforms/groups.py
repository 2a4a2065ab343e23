"""A batched loop that stops working on the lanes that have ended.

Under `vmap` a `while_loop` steps all lanes until the slowest has ended. Here the lanes wait in a
pool, and a group of them steps at a time. Once most of a group has ended, the rest go back to the
pool, where they meet the slow lanes of other groups. The loop's body is compiled only once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from msjax._batched import scattered

# While other lanes wait, a group steps until at most 1/_LEFT_OVER of its lanes are running.
# Tried, as a timing of four studies of fits: at half this value, the one with the most uneven runs
# takes 0.85 times as long, and the others up to 1.08 times. At twice, none changes by 10 %.
_LEFT_OVER = 4

Arrays = list[jax.Array]


def in_groups(
    advance: Callable[[Arrays, Arrays, jax.Array, Any], tuple[Arrays, jax.Array]],
    fixed: Arrays,
    state: Arrays,
    running: jax.Array,
    width: int,
) -> Arrays:
    """The final state of all lanes. Every array has the lanes first.

    Args:
        advance: takes a group's `fixed`, `state` and `running`, and a number. It steps until no
            more than that many lanes are running, and returns the new `state` and `running`.
        fixed: the loop's constants that differ between lanes.
        width: the number of lanes in a group.
    """
    constants = _packed(fixed)

    def visit(pool: Arrays) -> Arrays:
        waiting = _unpacked(pool, [running, *state])[0]
        # These are the first lanes that wait. If they are too few, ended ones fill the group.
        lanes = lax.top_k(waiting.astype(np.float32), width)[1]
        flags, *own = _unpacked([x[lanes] for x in pool], [running, *state])
        enough = jnp.where(waiting.sum() > width, width // _LEFT_OVER, 0)
        own, flags = advance(_unpacked([x[lanes] for x in constants], fixed), own, flags, enough)
        new = _packed([flags, *own])
        return [scattered(x, lanes, y) for x, y in zip(pool, new, strict=True)]

    def any_running(pool: Arrays) -> jax.Array:
        return _unpacked(pool, [running, *state])[0].any()

    pool = lax.while_loop(any_running, visit, _packed([running, *state]))
    return _unpacked(pool, [running, *state])[1:]


def _packed(arrays: Sequence[jax.Array]) -> Arrays:
    """One table for each type, with a row for each lane, so that few operations move a group."""
    types = dict.fromkeys(x.dtype for x in arrays)
    flat = [x.reshape(len(x), math.prod(x.shape[1:])) for x in arrays]
    return [jnp.concatenate([x for x in flat if x.dtype == dtype], axis=1) for dtype in types]


def _unpacked(tables: Arrays, like: Sequence[jax.Array]) -> Arrays:
    """The inverse of `_packed`, for any number of rows."""
    by_type, used, arrays = {x.dtype: x for x in tables}, {x.dtype: 0 for x in tables}, []
    for x in like:
        table, start = by_type[x.dtype], used[x.dtype]
        used[x.dtype] += math.prod(x.shape[1:])
        arrays.append(table[:, start : used[x.dtype]].reshape(len(table), *x.shape[1:]))
    return arrays
