"""How the time grows with ten times the work, and the memory of a very long study."""

import dataclasses
from functools import partial

import numpy as np

import msjax as ms
from experiments.benchmarks import fits, frfs, problems


def _runs(n):
    return fits.with_msjax(dataclasses.replace(problems.case_study(), n_runs=n))


def _frf(problem, **size):
    return frfs.with_estimate_frf(problem(**size))


PAIRS = {
    "samples, whole periods": [partial(_frf, frfs.periodic, n_periods=n) for n in (4, 40)],
    "samples, with leakage": [partial(_frf, frfs.leaky, n_samples=n) for n in (10**5, 10**6)],
    "lines, whole periods": [
        partial(_frf, frfs.periodic, n_periods=4, n_lines=n) for n in (300, 3000)
    ],
    "runs": [partial(_runs, n) for n in (10**5, 10**6)],
}


def long_study(n_runs=10**8):
    """The paper's first case, summarised. Returns the median of â₁, which should be 1."""
    plant = ms.MatrixFraction([1.0], [2.0])
    u = ms.Multisine(2**-0.5, 1.0, -np.pi / 2)
    dt = 2 * np.pi * 2**0.5 / 10

    def trial(key):
        return ms.levy(ms.sample_frf(key, plant, u, dt, 20, 0.64), 1, 0).theta[0]

    return ms.monte_carlo(trial, 0, n_runs, summary=True, progress=False).quantile(0.5)
