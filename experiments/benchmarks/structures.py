"""A Monte Carlo study of fits for each structure, to be timed beside the last release."""

import numpy as np

import msjax as ms
from experiments.benchmarks.timing import timed

_CUBIC = np.polymul([1, 0.6, 4], [1, 2])
_MODES = [[-0.2, 2, 0, 0], [-2, -0.2, 0, 0], [0, 0, -0.3, 4], [0, 0, -4, -0.3]]
_FRACTION = [[[0.3, 0.05], [0, 0.2]], [[0.25, 0], [0.02, 0.1]]]


def _oscillator(p, s):
    return p[0] / (p[1] * s * s + p[2] * s + 1)


# Each plant is made from a source of random numbers, and has a number of runs.
PLANTS = {
    "order 3": (lambda _: ms.TransferFunction([1, 3, 8], _CUBIC), 32_768),
    "order 2 with a delay": (lambda _: ms.TransferFunction([2, 8], [1, 0.6, 4], 0.2), 16_384),
    "2×2 transfer function": (lambda draw: ms.TransferFunction(draw((2, 2, 3)), _CUBIC), 4096),
    "2×2 modal": (lambda draw: ms.Modal([2, 4], 0.1, *draw((2, 2, 2))), 4096),
    "2×2 modal with leakage": (lambda draw: ms.Modal([2, 4], 0.1, *draw((2, 2, 2))), 4096),
    "2×2 matrix fraction": (lambda draw: ms.MatrixFraction(_FRACTION, draw((2, 2, 2))), 1024),
    "2×2 state space": (lambda draw: ms.StateSpace(_MODES, draw((4, 2)), draw((2, 4))), 512),
    "a user's function": (lambda _: ms.Parametric(_oscillator, [2, 0.25, 0.1]), 32_768),
}


def runner(name, errors=False):
    """A function that gives a study's costs, or its `errors`. Every fit starts 3 % off."""
    make, n_runs = PLANTS[name]
    plant = make(np.random.default_rng(0).standard_normal)
    u, theta = ms.design_multisine(0.2 * np.arange(1, 31), plant.n_inputs), np.asarray(plant.theta)
    start = plant.with_theta(theta * (1 + 0.03 * np.cos(np.arange(len(theta)))))

    n_samples = 2010 if "leakage" in name else 2000

    def trial(key):
        fit = ms.fit(ms.sample_frf(key, plant, u, np.pi / 20, n_samples, 0.1), start)
        return 1 / fit.std if errors else fit.cost  # An infinite error would count as a failure.

    return lambda: ms.monte_carlo(trial, 0, n_runs, progress=False)


def study(name, errors=False):
    """The results, and the first and the warm time."""
    return timed(runner(name, errors))
