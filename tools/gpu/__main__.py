"""Compile each kernel under `vmap` for an A100, and report what that GPU would run.

XLA needs only a description of the device. Nothing runs, so this says nothing about speed. It fails
if a kernel has a serial step or a host call, or needs more memory than a study would allow for it.
"""

import argparse
import os
import re
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
import numpy as np
from jax.experimental import topologies

from msjax.studies.sizing import GROUPS, Needs
from msjax.transforms import programs
from tools.gpu.serial import forbidden, serial_calls

LANES = 4096
# The A100 with 80 GB, from NVIDIA's data sheet and its table of compute capability 8.0.
DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


class Report(NamedTuple):
    seconds: float
    kernels: int
    serial_loops: int
    host_calls: list[str]
    compiled_bytes: int
    estimated_bytes: int


def a100() -> jax.Device:
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    text = f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info {{ major: 9 }}'
    found = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return found.devices[0]


def report(kernel: Callable, device: jax.Device) -> Report:
    """Compile a function of one number for `LANES` values of it, batched as a study is."""
    one = np.ones((), jax.dtypes.canonicalize_dtype(float))
    program, constants = programs.trace(lambda x: jax.tree.leaves(kernel(x)), one, lambda _: None)
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "x"), jax.P())
    lanes = jax.ShapeDtypeStruct((LANES,), one.dtype, sharding=sharding)
    started = time.perf_counter()
    needs = Needs.of(program)

    def batch(values: jax.Array) -> list[jax.Array]:
        width = LANES // GROUPS if needs.loop else LANES
        return program.batch(program.shared(*constants), values, width, False)

    lowered = jax.jit(batch).lower(lanes)
    compiled = lowered.compile()
    seconds = time.perf_counter() - started
    text, memory = compiled.as_text(), compiled.memory_analysis()
    calls = re.findall(r'custom_call_target="([^"]+)"', text)
    turns = map(int, re.findall(r'known_trip_count":\{"n":"(\d+)"', text))
    return Report(
        seconds,
        len(calls) + text.count(" fusion("),
        sum(n >= LANES for n in turns),
        sorted({*serial_calls(calls), *forbidden(lowered.as_text())}),
        memory.temp_size_in_bytes + memory.output_size_in_bytes,
        LANES * needs.memory(False),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("only", nargs="*", help="the names of some kernels; all by default")
    parser.add_argument("--bits", type=int, choices=[32, 64], help="one precision; both by default")
    args, device, failed = parser.parse_args(), a100(), []
    jax.default_backend = lambda: "gpu"  # msjax asks this to choose its forms.
    warnings.filterwarnings("ignore", "msjax was given float64")
    print(f"JAX {jax.__version__}, {LANES} lanes")
    print(f"{'':28}bits  compiling  kernels  serial loops  kB a lane  estimated  host calls")
    for bits in [args.bits] if args.bits else [64, 32]:
        jax.config.update("jax_enable_x64", bits == 64)
        sys.modules.pop("tests.kernels", None)  # Its models are made in the present precision.
        from tests.kernels import KERNELS, LARGE

        for name in args.only or KERNELS | LARGE:
            found = report((KERNELS | LARGE)[name], device)
            sizes = (x / LANES / 1e3 for x in (found.compiled_bytes, found.estimated_bytes))
            print(
                f"{name:28}{bits:4}{found.seconds:9.1f} s{found.kernels:9}{found.serial_loops:14}"
                f"{''.join(f'{x:11.2f}' for x in sizes)}  {', '.join(found.host_calls) or 'none'}",
                flush=True,
            )
            short = found.estimated_bytes < found.compiled_bytes
            failed += [name] * bool(found.serial_loops or found.host_calls or short)
            jax.clear_caches()
    sys.exit(f"not ready for a GPU: {', '.join(dict.fromkeys(failed))}" if failed else 0)


if __name__ == "__main__":
    main()
