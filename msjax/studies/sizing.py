"""Choosing how many threads a study has, how many runs a batch, and how many lanes a group."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from msjax._linalg import core_count
from msjax.transforms.programs import Program

# Each pair is (bytes of cache, most lanes), and a CPU steps the most lanes that either allows.
# Lanes share the fixed cost of an operation while they fit in the cache. Tried, as a timing of a
# small fit that gets 128 lanes: with half as many the study takes 1.04 times as long, and with
# twice as many 1.17 times.
CPU_BATCHES = ((3 * 2**18, 256), (2**22, 2))
# The most lanes in a batch on an accelerator. Derived, but never timed on one: it is the largest
# power of two below the 108 × 2048 threads that an A100 runs at once.
ACCELERATOR_LANES = 2**17
# A batch with a loop has up to GROUPS groups of lanes; see transforms/groups.py. Tried, as a timing
# of four studies of fits: with twice as many, none changes by more than 10 %.
GROUPS = 8
# On a CPU a batch gets groups only if each thread then has _LEAST_BATCHES batches to do.
# Derived: the spare lanes of the last batch then add at most a quarter to the work.
_LEAST_BATCHES = 4
# On an accelerator the loop of a group works on at least _GROUP_BYTES. Derived, but never timed on
# one: an A100 reads 64 MB in 30 µs, which is several times what it takes to launch a kernel.
_GROUP_BYTES = 2**26
# Convention: limits on memory. All batches in progress use at most CPU_BUDGET_BYTES, or 1 GB, on a
# CPU, and ACCELERATOR_SHARE · (the device's memory) on an accelerator.
CPU_BUDGET_BYTES = 2**30
ACCELERATOR_SHARE = 0.5
# On an accelerator a run is allowed ACCELERATOR_MARGIN times the memory that its trace shows.
# Tried, by `make gpu`: compiled for an A100, no kernel has needed over 3.3 times that.
ACCELERATOR_MARGIN = 4


class Needs(NamedTuple):
    """The bytes that each run adds to a batch."""

    run: int
    loop: int  # within its largest loop of unknown length, or 0 if it has none
    result: int  # in double precision

    @staticmethod
    def of(program: Program) -> "Needs":
        results = program.signature.results
        result = sum(x.size * (16 if x.dtype.kind == "c" else 8) for x in results)
        return Needs(program.bytes_per_run(), program.bytes_per_step(), result)

    def memory(self, on_cpu: bool) -> int:
        """All that a run is allowed. Its result is also in a buffer and in three arrays of a
        summary, and each process gathers the results of all."""
        work = self.run if on_cpu else math.ceil(ACCELERATOR_MARGIN * self.run)
        return work + self.result * (4 + jax.process_count())


def thread_count(devices: Sequence[jax.Device]) -> int:
    """How many dispatches to have under way at once."""
    if devices[0].platform != "cpu":
        return 2  # one computes while the results of the other travel to the host
    # XLA runs the small operations of a batch on one core, so each core gets its own dispatch.
    return max(1, core_count() // len(devices))


def batch_size_for(needs: Needs, devices: Sequence[jax.Device], threads: int, n_runs: int) -> int:
    """A power of two within the budget, for `n_runs` on each thread.

    It is large on an accelerator. On a CPU it fits the cache, or its groups do.
    """
    on_cpu = devices[0].platform == "cpu"
    if on_cpu:
        budget, lanes = CPU_BUDGET_BYTES // len(devices), _in_cache(needs.run)
        grouped = GROUPS * _cpu_width(needs)
        if needs.loop and lanes > 1 and n_runs >= _LEAST_BATCHES * grouped:
            lanes = grouped
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", CPU_BUDGET_BYTES)
        budget, lanes = int(ACCELERATOR_SHARE * memory), ACCELERATOR_LANES
    return _rounded_down(min(lanes, budget // (threads * needs.memory(on_cpu))))


def group_width(needs: Needs, size: int, on_cpu: bool) -> int:
    """How many of a batch's `size` lanes step together in a loop."""
    if not needs.loop:
        return size
    width = _cpu_width(needs) if on_cpu else max(size // GROUPS, _GROUP_BYTES // needs.loop)
    return size if 2 * width > size else _rounded_down(width)


def _cpu_width(needs: Needs) -> int:
    # The work outside the loop is done on a whole batch, which should not leave the cache too far.
    return min(_in_cache(needs.loop or needs.run), 4 * _in_cache(needs.run))


def _in_cache(size: int) -> int:
    return _rounded_down(max(min(room // size, most) for room, most in CPU_BATCHES))


def _rounded_down(lanes: int) -> int:
    return 1 << (max(lanes, 1).bit_length() - 1)
