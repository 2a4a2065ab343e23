"""The first and a later eager call of the kernels that every script uses."""

import time

import jax
import numpy as np

import msjax as ms


def first_and_warm(leakage):
    """{kernel: (first, warm)} in seconds, for order 3 on 30 lines. Call it in a new process."""
    plant = ms.TransferFunction([1, 3, 8], np.polymul([1, 0.6, 4], [1, 2]))
    u, dt = ms.design_multisine(0.2 * np.arange(1, 31)), 0.157 if leakage else np.pi / 20
    jax.jit(lambda x: x + 1)(1.0)  # The compiler's own start is no kernel's.
    found, times = {}, {}
    calls = {
        "simulate": lambda: ms.simulate(plant, u, dt, 2000, noise_cov=0.1, key=0),
        "estimate_frf": lambda: ms.estimate_frf(u, found["simulate"], dt),
        "fit": lambda: ms.fit(found["estimate_frf"], plant),
    }
    for name, call in calls.items():
        seconds = []
        for _ in range(10):
            started = time.perf_counter()
            found[name] = jax.block_until_ready(call())
            seconds.append(time.perf_counter() - started)
        times[name] = seconds[0], min(seconds[1:])
    return times


def printed_loop():
    """The first and a warm time in seconds. Call it in a new process."""
    plant, seconds = ms.TransferFunction([4], [1, 0.8, 4], delay=0.05), []
    for _ in range(5):
        started = time.perf_counter()
        str(ms.Loop(plant, ms.TransferFunction([0.1, 0.2], [1, 0])))
        seconds.append(time.perf_counter() - started)
    return seconds[0], min(seconds[1:])
