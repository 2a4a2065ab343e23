"""Sharing runs among threads, devices and processes, and returning their results in order."""

import math
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from msjax.studies.batches import Batches
from msjax.studies.hosts import gather
from msjax.studies.moments import Grid
from msjax.studies.reduction import reduced

# The least and the most seconds that a dispatch is planned to take.
# Convention: the least is long beside the overhead of a call, and the most lets the progress bar,
# the checkpoint and Ctrl-C act four times a second.
DISPATCH_SECONDS = (0.002, 0.25)


def results_in_order(
    batches: Batches, operands: list[jax.Array], runs: range, threads: int, grid: Grid | None = None
) -> Generator[list[np.ndarray], None, None]:
    """Yield the leaves of consecutive blocks of `runs`, alike in every process.

    Timing decides only how many batches a dispatch does. A run keeps its lane in its batch, so
    timing changes no bit of a result. With a `grid` each block is `reduced` on its device instead,
    and all dispatches have one length.
    """
    n_devices = batches.n_devices * jax.process_count()

    def by_process(spans: list[range], process: int) -> list[range]:
        return spans[process * batches.n_devices : (process + 1) * batches.n_devices]

    def work(spans: list[range]) -> list[np.ndarray]:
        start = time.perf_counter()
        own = by_process(spans, jax.process_index())
        results = batches(operands, own)
        leaves = (
            [*map(np.asarray, results)]
            if grid is None
            else reduced(results, [*map(len, own)], grid)
        )
        return [np.array(time.perf_counter() - start), *leaves]

    pending: deque[tuple[list[range], Future]] = deque()
    seconds_per_batch = math.inf
    pool = ThreadPoolExecutor(threads, thread_name_prefix="monte_carlo")
    try:
        while runs or pending:
            # Keep two dispatches queued for each thread, so that none waits while the caller
            # handles results.
            while runs and len(pending) < 2 * threads:
                share = len(runs) / (batches.size * n_devices * threads)
                count = _batch_count(share, seconds_per_batch) if grid is None else math.inf
                length = batches.size * int(min(count, batches.capacity))
                spans = [runs[i * length : (i + 1) * length] for i in range(n_devices)]
                pending.append((spans, pool.submit(work, spans)))
                runs = runs[n_devices * length :]
            spans, future = pending.popleft()
            everyone = gather(future.result())
            # Take the longest time of any process, so that all of them plan the same dispatches.
            seconds = max(float(part[0]) for part in everyone)
            seconds_per_batch = max(seconds, 1e-6) / math.ceil(len(spans[0]) / batches.size)
            for process, (_, *leaves, failed) in enumerate(everyone):
                for device, span in enumerate(by_process(spans, process)):
                    if span:
                        real = slice(len(span)) if grid is None else ...
                        yield [*(x[device, real] for x in leaves), failed[device, : len(span)]]
    finally:
        pool.shutdown(cancel_futures=True)


def _batch_count(share: float, seconds_per_batch: float) -> int:
    """The batches in the next dispatch: half of a thread's `share` of those that remain.

    Dispatches thus shrink, and all threads finish together. This is the factoring of Hummel,
    Schonberg and Flynn (1992), kept within `DISPATCH_SECONDS`.
    """
    shortest, longest = (seconds / seconds_per_batch for seconds in DISPATCH_SECONDS)
    return max(1, math.ceil(min(max(share / 2, shortest), longest, share)))
