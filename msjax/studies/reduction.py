"""Reducing the results of a dispatch to their statistics, on the device that made them.

Only these travel to the host and between processes. They are made in float64 whatever the study's
precision, by the same formulas as on the host.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msjax.studies.moments import Grid, Statistics, statistics_of
from msjax.studies.tally import RECENT_RUNS

# A summary is reduced on the device if a batch has at least LEAST_RUNS runs.
# Derived: each component's fine histogram is as large as 2048 of its values, so that smaller
# batches would send no less than their results. By default only an accelerator has such batches.
LEAST_RUNS = 4096
# Such a dispatch has DISPATCH_RUNS runs, or one batch if that has more.
# Derived: it then sends at most an eighth of what its results would take.
DISPATCH_RUNS = 2**14


def can_reduce(batch_size: int, device: jax.Device) -> bool:
    """Whether it pays, and the device has float64."""
    return batch_size >= LEAST_RUNS and device.platform in ("cpu", "gpu")


def reduced(leaves: Sequence[jax.Array], counts: Sequence[int], grid: Grid) -> list[np.ndarray]:
    """For each device: its last runs, its `Statistics`, and its runs' failure flags.

    Args:
        leaves: (devices, room, ...) each, the failure flags last.
        counts: how many of each device's runs are real.
    """
    parts = []
    with jax.enable_x64(True):
        for k, count in enumerate(counts):
            own = [
                next(x.data for x in leaf.addressable_shards if (x.index[0].start or 0) == k)
                for leaf in leaves
            ]
            parts.append([*reduce_runs(own, count, grid), own[-1]])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


@jax.jit
def reduce_runs(leaves: Sequence[jax.Array], count: Any, grid: Grid) -> list[jax.Array]:
    """The components of the last RECENT_RUNS runs, and the `Statistics` of the successful ones."""
    *results, failed = (leaf[0] for leaf in leaves)
    values = jnp.concatenate([_columns(x).astype(np.float64) for x in results], axis=1).T
    sound = ~failed & (jnp.arange(len(failed)) < count)
    recent = jax.lax.dynamic_slice_in_dim(
        values, jnp.maximum(count - RECENT_RUNS, 0), RECENT_RUNS, 1
    )
    found: Statistics = statistics_of(values, grid, sound)
    return [x[None] for x in (recent, *found)]


def _columns(leaf: jax.Array) -> jax.Array:
    """`layout.real_columns` on the device."""
    parts = jnp.stack([leaf.real, leaf.imag], axis=-1) if jnp.iscomplexobj(leaf) else leaf
    return parts.reshape(len(leaf), parts.size // len(leaf))
