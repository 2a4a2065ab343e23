"""Compiling the loop over batches that one dispatch runs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from msjax.studies.reduction import DISPATCH_RUNS, can_reduce
from msjax.transforms.compiling import compile_for_throughput
from msjax.transforms.programs import Program

# Convention: a limit on memory, of 512 kB for a dispatch's results, unless its batches are large.
BUFFER_BYTES = 2**19


@dataclasses.dataclass(frozen=True)
class Batches:
    """A compiled loop over up to `capacity` batches of `size` runs on each device."""

    executable: Any
    prelude: Any  # the compiled work that all runs share, if too costly to repeat in each dispatch
    everywhere: NamedSharding
    size: int
    capacity: int
    n_devices: int

    def operands(self, key: jax.Array, constants: Sequence[Any]) -> list[jax.Array]:
        """What each dispatch of one study needs, on every device."""
        key_data, *values = jax.device_put([jax.random.key_data(key), *constants], self.everywhere)
        return [key_data, *(values if self.prelude is None else self.prelude(*values))]

    def __call__(self, operands: list[jax.Array], spans: Sequence[range]) -> list[jax.Array]:
        """Do one span of runs on each device. Leaves are (devices, capacity * size, ...)."""
        rows = [(span.start, len(span)) if span else (0, 0) for span in spans]
        return self.executable(np.array(rows, np.uint32), *operands)


def compile_batches(
    program: Program,
    key: jax.Array,
    size: int,
    width: int,
    devices: Sequence[jax.Device],
    quickly: bool,
) -> Batches:
    """Compile for one batch size and set of devices, whatever the constants and the runs."""
    kind = jax.random.key_impl(key)
    constants, values, results = program.signature
    result_bytes = sum(aval.size * aval.dtype.itemsize for aval in results)
    capacity = max(1, BUFFER_BYTES // (size * result_bytes))
    if can_reduce(size, devices[0]):
        capacity = max(1, DISPATCH_RUNS // size)
    on_cpu = devices[0].platform == "cpu"

    def loop(span: jax.Array, key_data: jax.Array, *given: jax.Array) -> list[jax.Array]:
        first, count = span[0, 0], span[0, 1].astype(jnp.int32)
        values = given if program.shares_much else program.shared(*given)

        def keyed(index: jax.Array) -> jax.Array:
            key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=kind), index)
            return jax.random.key_data(key)

        def step(i: jax.Array, buffers: list[jax.Array]) -> list[jax.Array]:
            # The spare lanes of the last batch repeat its last run, so one shape serves all.
            offsets = jnp.minimum(i * size + jnp.arange(size, dtype=jnp.int32), count - 1)
            keys = jax.vmap(keyed)(first + offsets.astype(jnp.uint32))
            leaves = program.batch(values, keys, width, on_cpu)
            return [
                jax.lax.dynamic_update_index_in_dim(buffer, leaf, i, 0)
                for buffer, leaf in zip(buffers, leaves, strict=True)
            ]

        buffers = [jnp.zeros((capacity, size, *aval.shape), aval.dtype) for aval in results]
        buffers = jax.lax.fori_loop(jnp.int32(0), (count + size - 1) // size, step, buffers)
        return [buffer.reshape(1, capacity * size, *buffer.shape[2:]) for buffer in buffers]

    operands = [jax.random.key_data(key), *(values if program.shares_much else constants)]
    mesh, whole, split = Mesh(np.array(devices), "runs"), PartitionSpec(), PartitionSpec("runs")
    specs = (split, *[whole] * len(operands))

    def compiled(function: Callable, avals: Sequence[Any], ins: tuple[Any, ...], out: Any) -> Any:
        if len(devices) > 1:
            # Under shard_map each device has its own loops, and never waits for another.
            function = jax.shard_map(
                function, mesh=mesh, in_specs=ins, out_specs=out, check_vma=False
            )
        arguments = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        if on_cpu:
            function = program.without_deadlock(function, arguments)
        inputs, output = [NamedSharding(mesh, spec) for spec in ins], NamedSharding(mesh, out)
        jitted = jax.jit(function, in_shardings=inputs, out_shardings=output)
        return compile_for_throughput(jitted.lower(*arguments), on_cpu, quickly=quickly)

    spans = jax.ShapeDtypeStruct((len(devices), 2), jnp.uint32)
    executable, prelude = compiled(loop, [spans, *operands], specs, split), None
    if program.shares_much:
        prelude = compiled(program.shared, constants, (whole,) * len(constants), whole)
    return Batches(executable, prelude, NamedSharding(mesh, whole), size, capacity, len(devices))
