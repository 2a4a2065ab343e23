"""The Monte Carlo problems: a draw of an FRF, a starting model, and that model for the peers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

import msjax as ms


@dataclass(frozen=True)
class Study:
    n_runs: int
    draw: Callable  # key -> FRF
    start: ms.Model
    response: Callable  # (xp, theta, s) -> (lines, n_y, n_u), for the peers
    errors: int = 0  # how many of the first parameters' standard errors are returned after theta


def case_study():
    """The paper's third case, with N spread over 20, 30, … 300 as in its figure."""
    plant = ms.MatrixFraction([1.0], [2.0])
    u = ms.Multisine(2.0, 1.0, -np.pi / 2, offset=0.5)

    def draw(key):
        size_key, noise_key = jax.random.split(key)
        n = 20 + 10 * jax.numpy.floor(29 * jax.random.uniform(size_key))
        # On whole periods Z is proportional to N, so N samples are 20 with less noise.
        return ms.sample_frf(noise_key, plant, u, np.pi / 10, 20, 0.25 * 20 / n)

    def response(xp, theta, s):
        return (theta[1] / (theta[0] * s + 1))[:, None, None]

    return Study(58_000, draw, plant.with_theta([1.1, 1.8]), response)


def siso():
    """Two resonances, 50 lines, 8 parameters, started 5 % off."""
    plant = ms.TransferFunction([0.5, 4, 10, 36], np.polymul([1, 0.4, 4], [1, 0.9, 9]))
    u = ms.design_multisine(0.1 * np.arange(1, 51))

    def response(xp, theta, s):
        num = ((theta[0] * s + theta[1]) * s + theta[2]) * s + theta[3]
        den = (((s + theta[4]) * s + theta[5]) * s + theta[6]) * s + theta[7]
        return (num / den)[:, None, None]

    start = plant.with_theta(plant.theta * (1 + 0.05 * np.cos(np.arange(8))))
    return Study(8192, _drawing(plant, u, 0.25), start, response)


def modal():
    """Four modes on three inputs and outputs, 50 lines, 32 parameters; frequencies 2 % off."""
    rng = np.random.default_rng(0)
    plant = ms.Modal([1, 2, 3, 4.2], [0.08, 0.05, 0.04, 0.03], *rng.normal(size=(2, 4, 3)))
    u = ms.design_multisine(0.1 * np.arange(1, 51), 3)

    def response(xp, theta, s):
        x = s[:, None] / theta[:4]
        gains = 1 / (x * x + 2 * theta[4:8] * x + 1)
        shapes = theta[8:20].reshape(4, 3, 1) * theta[20:].reshape(4, 1, 3)
        return (gains @ shapes.reshape(4, 9)).reshape(-1, 3, 3)

    off = np.where(np.arange(32) < 4, 0.02, 0.1) * np.cos(np.arange(32))
    cov = 0.25 * (np.eye(3) + 0.3 * np.eye(3, k=1) + 0.3 * np.eye(3, k=-1))
    return Study(512, _drawing(plant, u, cov), plant.with_theta(plant.theta * (1 + off)), response)


def _drawing(plant, u, noise_cov):
    return lambda key: ms.sample_frf(key, plant, u, 2 * np.pi / 25.6, 1024, noise_cov)
