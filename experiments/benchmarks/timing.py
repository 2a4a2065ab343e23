"""Each contender has a process of its own, so it compiles, and its peak memory is its own."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from experiments import mirror


def isolated(function, *args):
    """The result, the wall time from the process's start, and its peak memory in MB."""
    started = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(_in_child, function, *args).result()
        return result, time.perf_counter() - started, peak


def _in_child(function, *args):
    import jax

    jax.config.update("jax_enable_x64", True)
    return function(*args), mirror.peak_megabytes()


def timed(run):
    """The answer, the first call's time, and the least of the later ones."""
    times = []
    # At least one warm call, and more of them for as long as they are quick.
    while len(times) < 2 or (sum(times[1:]) < 6 and len(times) < 30):
        started = time.perf_counter()
        answer = np.asarray(run())
        times.append(time.perf_counter() - started)
    return answer, times[0], min(times[1:])


def time_contender(row, name):
    from experiments.benchmarks.rows import ROWS

    return timed((ROWS[row].ours | ROWS[row].peers)[name](ROWS[row].problem()))


def time_pair(name):
    from experiments.benchmarks.scaling import PAIRS

    return [timed(make())[2] for make in PAIRS[name]]


def score_mirror():
    return mirror.identify()[1]
