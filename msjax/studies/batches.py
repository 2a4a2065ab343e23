"""Choosing the batch size, and compiling the loop over batches that one dispatch runs."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msjax.studies.lapack import serial_lapack
from msjax.studies.trial import Program

# A CPU batch is the largest that any of these (bytes, lanes) allows. Fits ran up to twice as fast
# in 128 kB as in the whole second-level cache, but filling the vector registers is worth that
# cache. More than 256 lanes only make a loop wait longer for its slowest run.
CPU_BATCHES = ((2**17, 256), (2**20, 8), (2**30, 2))
ACCELERATOR_LANES = 2**17
# What all batches in progress may use: so much on a CPU, this share of an accelerator's memory.
CPU_BUDGET_BYTES = 2**30
ACCELERATOR_SHARE = 0.5
# The results of a dispatch fill a buffer of about this size, and at least one batch.
BUFFER_BYTES = 2**19


def thread_count(devices: Sequence[jax.Device]) -> int:
    """How many dispatches to have under way at once."""
    if devices[0].platform != "cpu":
        return 2  # one computes while the results of the other travel to the host
    # XLA runs the small operations of a batch on one core, so each core gets its own dispatch.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // len(devices))


def default_batch_size(bytes_per_run: int, devices: Sequence[jax.Device], threads: int) -> int:
    """A power of two: cache-sized on a CPU, large on an accelerator, and within the budget."""
    if devices[0].platform == "cpu":
        budget = CPU_BUDGET_BYTES // len(devices)
        lanes = max(min(room // bytes_per_run, most) for room, most in CPU_BATCHES)
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", CPU_BUDGET_BYTES)
        budget, lanes = int(ACCELERATOR_SHARE * memory), ACCELERATOR_LANES
    lanes = max(1, min(lanes, budget // (threads * bytes_per_run)))
    return 1 << (lanes.bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class Batches:
    """A compiled loop over up to `capacity` batches of `size` runs on each device."""

    executable: Any
    size: int
    capacity: int
    n_devices: int

    def __call__(self, key_data: np.ndarray, spans: Sequence[range]) -> list[np.ndarray]:
        """Do one span of runs on each device. Leaves are (devices, capacity * size, ...)."""
        rows = [(span.start, len(span)) if span else (0, 0) for span in spans]
        return [np.asarray(x) for x in self.executable(key_data, np.array(rows, np.uint32))]


def compile_batches(
    program: Program, key: jax.Array, size: int, devices: Sequence[jax.Device]
) -> Batches:
    """Compile once for each batch size and set of devices, whatever the number of runs."""
    options = (size, tuple(devices), key.dtype)
    if options not in program.executables:
        program.executables[options] = _compile(program, key, size, devices)
    return program.executables[options]


def _compile(program: Program, key: jax.Array, size: int, devices: Sequence[jax.Device]) -> Batches:
    kind, key_data = jax.random.key_impl(key), jax.random.key_data(key)
    results: list[Any] = list(program.jaxpr.out_avals)
    result_bytes = sum(aval.size * aval.dtype.itemsize for aval in results)
    capacity = max(1, BUFFER_BYTES // (size * result_bytes))

    def run(key_data: jax.Array, index: jax.Array) -> list[jax.Array]:
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=kind), index)
        return core.jaxpr_as_fun(program.jaxpr)(jax.random.key_data(key))

    def loop(key_data: jax.Array, span: jax.Array) -> list[jax.Array]:
        first, count = span[0, 0], span[0, 1].astype(jnp.int32)

        def step(i: jax.Array, buffers: list[jax.Array]) -> list[jax.Array]:
            # The spare lanes of the last batch repeat its last run, so one shape serves all.
            offsets = jnp.minimum(i * size + jnp.arange(size, dtype=jnp.int32), count - 1)
            leaves = jax.vmap(run, (None, 0))(key_data, first + offsets.astype(jnp.uint32))
            return [
                jax.lax.dynamic_update_index_in_dim(buffer, leaf, i, 0)
                for buffer, leaf in zip(buffers, leaves, strict=True)
            ]

        buffers = [jnp.zeros((capacity, size, *aval.shape), aval.dtype) for aval in results]
        buffers = jax.lax.fori_loop(jnp.int32(0), (count + size - 1) // size, step, buffers)
        return [buffer.reshape(1, capacity * size, *buffer.shape[2:]) for buffer in buffers]

    function: Any = loop
    mesh, specs = Mesh(np.array(devices), "runs"), (PartitionSpec(), PartitionSpec("runs"))
    whole, split = (NamedSharding(mesh, spec) for spec in specs)
    if len(devices) > 1:
        # Under shard_map each device has its own loops, and never waits for another.
        function = jax.shard_map(
            loop, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )
    arguments = (
        jax.ShapeDtypeStruct(key_data.shape, key_data.dtype),
        jax.ShapeDtypeStruct((len(devices), 2), jnp.uint32),
    )
    if devices[0].platform == "cpu":
        function = core.jaxpr_as_fun(serial_lapack(jax.make_jaxpr(function)(*arguments)))
    lowered = jax.jit(function, in_shardings=(whole, split), out_shardings=split).lower(*arguments)
    return Batches(lowered.compile(), size, capacity, len(devices))
