"""Sharing compiled code among all the points and studies that do the same operations."""

import dataclasses
import functools
import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np

from msjax.studies import hosts
from msjax.studies.batches import Batches, compile_batches
from msjax.studies.layout import Layout
from msjax.studies.records import Stack
from msjax.studies.reduction import can_reduce
from msjax.studies.schedule import results_in_order
from msjax.studies.sizing import Needs, batch_size_for, group_width, thread_count
from msjax.studies.tally import Tally
from msjax.studies.trial import trace
from msjax.transforms.fingerprint import Fingerprint, array_digest
from msjax.transforms.programs import Program, merged

# Compiled code outlives its study, and the MAX_PROGRAMS programs that were used last are kept.
# Convention: a limit on the memory of a process that runs many different studies.
MAX_PROGRAMS = 64
# A study of large runs is compiled quickly, into slower code, if it has at most _SHORT_STUDY runs.
# Derived: that saves about 10 s, and costs a traced `identify` about 1 ms a run.
_SHORT_STUDY = 8192


@dataclasses.dataclass
class _Compiled:
    """What outlives a study. A trace does not, since it may refer to the caller's arrays."""

    needs: Needs
    batches: dict[Any, Batches] = dataclasses.field(default_factory=dict)


_compiled: OrderedDict[Fingerprint, _Compiled] = OrderedDict()
_lock = threading.Lock()


def _batches(
    program: Program,
    key: jax.Array,
    n_runs: int,
    batch_size: int | None,
    devices: Sequence[jax.Device],
) -> tuple[Batches, int]:
    """The compiled loop and the number of threads to run it on, alike in every process."""
    with _lock:
        known = _compiled.pop(program.fingerprint, None) or _Compiled(Needs.of(program))
        _compiled[program.fingerprint] = known
        while len(_compiled) > MAX_PROGRAMS:
            _compiled.popitem(last=False)
    threads = 1 if program.needs_one_thread else thread_count(devices)
    share = math.ceil(n_runs / (len(devices) * jax.process_count()))
    if batch_size is None:
        share = math.ceil(share / threads)
        batch_size = batch_size_for(known.needs, devices, threads, share)
    # A short study gets a smaller batch. Powers of two let similar studies share a compilation.
    size, threads = hosts.smallest(min(batch_size, 1 << (share - 1).bit_length()), threads)
    quickly = size <= 2 and n_runs <= _SHORT_STUDY
    options = (size, tuple(devices), key.dtype, quickly)
    if options not in known.batches:
        width = group_width(known.needs, size, devices[0].platform == "cpu")
        known.batches[options] = compile_batches(program, key, size, width, devices, quickly)
    return known.batches[options], threads


@dataclasses.dataclass(frozen=True)
class Job:
    """The trial at one point of a sweep, or the whole of a plain study."""

    program: Program
    constants: list[Any]
    layout: Layout

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the operations and their numbers. It does not cover what a callback does."""
        parts = [self.program.fingerprint.digest, *map(array_digest, self.constants)]
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def results(
        self,
        runs: range,
        *,
        key: jax.Array,
        n_runs: int,
        batch_size: int | None,
        devices: Sequence[jax.Device],
    ) -> Generator[list[np.ndarray], None, None]:
        """Yield the leaves and the failures of consecutive blocks of `runs`, out of `n_runs`."""
        batches, threads = _batches(self.program, key, n_runs, batch_size, devices)
        return results_in_order(batches, batches.operands(key, self.constants), runs, threads)

    def fill(
        self,
        record: Stack | Tally,
        *,
        key: jax.Array,
        batch_size: int | None,
        devices: Sequence[jax.Device],
    ) -> Generator[None, None, None]:
        """Do the runs that `record` lacks, and yield whenever it has grown."""
        batches, threads = _batches(self.program, key, record.n_runs, batch_size, devices)
        operands = batches.operands(key, self.constants)
        while record.done < record.n_runs:
            runs, grid = range(record.done, record.n_runs), None
            add: Callable[[list[np.ndarray], np.ndarray], None] = record.add
            if isinstance(record, Tally) and can_reduce(batches.size, devices[0]):
                if record.moments.count:
                    grid, add = record.moments.grid, record.add_reduced
                else:
                    # The host places the histogram by the first block of successful runs. Until it
                    # has one, the number of runs doubles.
                    runs = runs[: max(record.block.shape[1], record.done)]
            with closing(results_in_order(batches, operands, runs, threads, grid)) as blocks:
                for *block, failures in blocks:
                    add(block, failures)
                    yield


def jobs_of(
    trial: Callable, points: Sequence[Mapping[str, object]], failed: Callable | None, key: jax.Array
) -> list[Job]:
    """Trace the trial at each point. Points that differ only in numbers share one program."""
    programs: dict[Fingerprint, Program] = {}
    jobs: list[Job] = []
    for index, point in enumerate(points):
        try:
            program, constants, layout = trace(trial, point, failed, key)
        except Exception as error:
            if point:
                error.add_note(f"The trial was at point {index} of the sweep: {point!r:.200}")
            raise
        program = programs.setdefault(program.fingerprint, program)
        if jobs and jobs[-1].program is program:
            # One copy of a large array that the trial closes over serves all the points.
            constants = list(map(_shared, jobs[-1].constants, constants))
        jobs.append(Job(program, constants, layout))
    joined = merged(list(programs.values()))
    for index, job in enumerate(jobs):
        if job.program in joined:
            common, inner = joined[job.program]
            jobs[index] = Job(common, inner + job.constants, job.layout)
    return jobs


def _shared(old: Any, new: Any) -> Any:
    """`old` if both are NumPy arrays with the same bytes, and otherwise `new`."""
    on_host = isinstance(old, np.ndarray) and isinstance(new, np.ndarray)
    return old if on_host and old.tobytes() == new.tobytes() else new
