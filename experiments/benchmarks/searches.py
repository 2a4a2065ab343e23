"""Whole identifications and refits of real size."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import msjax as ms
from experiments import mirror


def _timed(function, calls=1):
    """The last result, and the seconds of each call."""
    times = []
    for _ in range(calls):
        started = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return result, times


def _modal(n, modes, lines):
    shapes = np.random.default_rng(1).normal(size=(2, modes, n))
    return ms.Modal(np.geomspace(20, 300, modes), 0.03, *shapes), np.geomspace(5, 600, lines)


def _delayed():
    rng = np.random.default_rng(1)
    modes = [w * np.array([[-0.04, 1], [-1, -0.04]]) for w in (25, 120)]
    B = rng.normal(size=(7, 2)) * np.array([4, 45, 200, 4, 4, 20, 20])[:, None]
    A = scipy.linalg.block_diag(-4, -45, -200, *modes)
    return ms.StateSpace(A, B, rng.normal(size=(2, 7)), delay=0.01), np.geomspace(1, 600, 150)


# The plant and its lines, the median response over the noise in dB, and the number of runs.
STUDIES = {
    "2×2 order 8, 8 dB": (lambda: _modal(2, 4, 100), 8, 1000),
    "3×3 order 12, 8 dB": (lambda: _modal(3, 6, 100), 8, 400),
    "3×3 order 28, 18 dB": (lambda: _modal(3, 14, 200), 18, 200),
    "2×2 order 7, real poles, delay, 18 dB": (_delayed, 18, 400),
}


def _study(name):
    make, decibels, n_runs = STUDIES[name]
    plant, omega = make()
    truth = np.asarray(plant.response(omega))
    std = np.median(abs(truth)) * 10 ** (-decibels / 20)
    options = {"order": len(plant.to_state_space().A), "delay": plant.delay is not None}

    def draw(key):
        noise = jax.random.normal(key, truth.shape, complex)
        return ms.FRF.from_response(omega, truth + std * noise, std), 2 * (abs(noise) ** 2).sum()

    return draw, options, n_runs


def in_a_study(name):
    """The share that reach the true cost, the first call, and the seconds a run."""
    draw, options, n_runs = _study(name)

    def trial(key):
        frf, true_cost = draw(key)
        return ms.identify(frf, **options).cost <= true_cost

    reached, times = _timed(lambda: ms.monte_carlo(trial, 0, n_runs, progress=False), 3)
    return reached.mean(), times[0], min(times[1:]) / n_runs


def many_outputs(n):
    """The seconds and the relative error for an accelerance test of 17 modes on 1600 lines."""
    rng, omega = np.random.default_rng(0), 2 * np.pi * np.linspace(10, 2000, 1600)
    hz = np.sort(np.r_[np.linspace(80, 1900, 15) + rng.normal(0, 25, 15), 2300, 2900])
    damping, shapes = rng.uniform(0.003, 0.015, 17), rng.normal(size=(n, 17))
    x = 1j * omega[:, None] / (2 * np.pi * hz)
    data = (x**2 / (x**2 + 2 * damping * x + 1) * shapes[0]) @ shapes.T + rng.normal(size=n)
    data += (
        0.02 * np.sqrt(np.mean(abs(data) ** 2) / 2) * (rng.normal(size=(*data.shape, 2)) @ [1, 1j])
    )
    frf = ms.FRF.from_response(omega, data)
    fit, (seconds,) = _timed(lambda: ms.identify(frf, 34, structure="modal"))
    return seconds, np.linalg.norm(fit.model.response(omega)[:, :, 0] - data) / np.linalg.norm(data)


def on_the_mirror(order, noise):
    """The seconds of `identify` alone, the order and the score."""
    frf = mirror.measure(noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit, times = _timed(lambda: ms.identify(frf, order, delay=True), 3 if order else 1)
    return min(times), len(fit.model.A), mirror.score_of(fit.model)


def by_the_command():
    """The seconds of `msjax identify` with its defaults and no cache, the order and the score."""
    u, y = (str(mirror.folder() / f"{name}_300mV_train.npy") for name in "uy")
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "msjax", "--no-cache", "identify", "-u", u, "-y", y]
        command += ["--axes", "sample,channel,experiment,period", "--fs", "6400", "--out", out]
        where = Path(ms.__file__).parents[1]
        _, (seconds,) = _timed(
            lambda: subprocess.run(command, cwd=where, check=True, capture_output=True)
        )
        model = ms.load(Path(out, "model.json")).model
    return seconds, len(model.A), mirror.score_of(model)


def mirror_gradient():
    """A function that gives a jitted gradient through a refit of the mirror."""
    frf = mirror.measure("auto")
    model = ms.identify(frf, 28, delay=True).model

    def peak(response):
        return abs(ms.fit(frf.with_response(response), model).model.response(4000.0)).sum()

    gradient = jax.jit(jax.grad(peak))
    return lambda: gradient(frf.response)


def refit_of_the_mirror():
    """The first and a warm call of a refit, of one to new noise, and of a gradient."""
    frf = mirror.measure("auto")
    model = ms.identify(frf, 28, delay=True).model
    other = frf.with_response(model.response(frf.omega) + frf.draw_error(jax.random.key(0)))
    calls = {
        "refit": lambda: ms.fit(frf, model),
        "refit to new noise": lambda: ms.fit(other, model),
        "gradient through the refit": mirror_gradient(),
    }
    times = {name: _timed(call, 4)[1] for name, call in calls.items()}
    return {name: (first, min(later)) for name, (first, *later) in times.items()}
