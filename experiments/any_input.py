"""Fits to records that do not repeat: Rao and Garnier's benchmark, and when a multisine is better.

Run `python -m experiments.any_input`, or name parts: `benchmark`, `inputs`, `daisy`, `long`.
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.signal

import msjax as ms

# The system of Rao and Garnier (2002), sampled at 100 Hz with 10 dB of noise.
NUM, DEN, DT, N, SNR = [-6400.0, 1600.0], [1.0, 5.0, 408.0, 416.0, 1600.0], 0.01, 7161, 10
THETA = np.array([*NUM, *DEN[1:]])
# Each of these has its inputs, and the samples to fit to.
DAISY = {"robot_arm": (1, 512), "CD_player_arm": (2, 1024), "flexible_structure": (2, 6000)}
DATA = Path(os.environ.get("MSJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def binary():
    """Ten stages of a shift register, with seven samples to a bit."""
    return np.repeat(2.0 * scipy.signal.max_len_seq(10)[0] - 1, 7)


def short_multisine():
    """1.3 periods, with a line at each multiple of 0.114 rad/s up to 40 rad/s."""
    phases = np.random.default_rng(0).random(350)
    cycles = np.outer(np.arange(N), np.arange(1, 351)) / round(N / 1.3) + phases[None]
    return np.cos(2 * np.pi * cycles).sum(axis=1) / 175**0.5


def held(theta, u):
    system = scipy.signal.cont2discrete(scipy.signal.tf2ss(theta[:2], [1, *theta[2:]]), DT)
    return scipy.signal.dlsim(system, u)[1][:, 0]


def bound(u, pole, std):
    """The Cramér-Rao bound on the standard errors, by finite differences.

    The noise is white noise of this `std` through 1/(1 − pole/z). The initial state and the offset
    are unknown too.
    """
    steps = 1e-6 * np.diag(THETA)
    slopes = [(held(THETA + x, u) - held(THETA - x, u)) / (2 * x.sum()) for x in steps]
    motions = np.exp(np.outer(np.roots(DEN), DT * np.arange(len(u))))[::2]
    columns = np.array([*slopes, *motions.real, *motions.imag, 1 + 0 * u])
    white = (columns[:, 1:] - pole * columns[:, :-1]) / std
    return np.diag(np.linalg.inv(white @ white.T))[: len(THETA)] ** 0.5


def study(u, pole, runs, seed=0):
    """The share of runs at the optimum, and the scatter over the bound and the coverage of each
    parameter. `identify` gets the order alone, and `fit` then takes out two terms of the numerator.
    """
    clean, rng = held(THETA, u), np.random.default_rng(seed)
    std = clean.std() * 10 ** (-SNR / 20) * (1 - pole**2) ** 0.5
    noise = scipy.signal.lfilter([std], [1, -pole], rng.normal(size=(runs, len(u) + 500)))[:, 500:]
    rows = []
    for y in clean[None] + noise:
        data = ms.TimeData(u, y, DT, hold=True)
        found = ms.identify(data, 4, structure="transfer_function", delay=False).model
        start = ms.TransferFunction(found.num.ravel()[-2:], found.den)
        fit, best = ms.fit(data, start), ms.fit(data, ms.TransferFunction(NUM, DEN))
        close = (abs(fit.model.theta - best.model.theta) < 0.1 * best.std).all()
        rows.append((fit.converged & close, fit.model.theta, fit.std))
    reached, theta, std_given = map(np.array, zip(*rows, strict=True))
    covered = abs(theta - THETA[None]) < 1.96 * std_given
    return reached.mean(), theta.std(axis=0, ddof=1) / bound(u, pole, std), covered.mean(axis=0)


def benchmark(runs=500):
    cases = [("binary", binary(), 0), ("1.3 periods", short_multisine(), 0)]
    for name, u, pole in [*cases, ("binary, coloured", binary(), 0.95)]:
        reached, scatter, coverage = study(u, pole, runs)
        print(f"{name}: optimum {reached:.1%}; scatter / bound {scatter.round(2)}", end="; ")
        print(f"coverage {(100 * coverage).round(1)}", flush=True)


def inputs():
    """The relative standard errors that inputs of one length give, and the cost of a study."""
    t, plant = DT * np.arange(N), ms.TransferFunction(NUM, DEN)
    omega = 2 * np.pi * np.arange(1, 42) / (N // 7 * DT)
    even = ms.design_multisine(omega)
    designed = ms.optimize_multisine(plant, even, DT, N, 1.0)
    even, designed = map(ms.minimize_crest_factor, (even, designed))
    signals = {
        "step": np.where(t < 5, -1.0, 1.0),
        "noise, to 25 rad/s": scipy.signal.lfilter(
            *scipy.signal.butter(4, 25 * DT / np.pi), np.random.default_rng(0).normal(size=N)
        ),
        "sweep, to 25 rad/s": np.sin(0.6 * t + 12.2 * t**2 / t[-1]),
        "binary": binary(),
        "flat multisine": np.ravel(even.sample(DT, N)),
        "optimised multisine": np.ravel(designed.sample(DT, N)),
    }
    for name, u in signals.items():
        error = 100 * np.exp(np.log(bound(u, 0, 1.0) / abs(THETA)).mean())
        peak, rms = error * abs(u).max(), error * np.mean(u**2) ** 0.5
        print(f"{name}: {peak:.2f} % at a peak of 1, {rms:.2f} % at an RMS of 1")

    def by_frf(key):
        return ms.fit(ms.sample_frf(key, plant, even, DT, N, 1.0), plant, errors="noise").std

    def by_record(key):
        y = ms.simulate(plant, binary(), DT, hold=True, noise_cov=1.0, key=key)
        return ms.fit(ms.TimeData(binary(), y, DT, hold=True), plant, errors="noise").std

    for trial, runs in ((by_frf, 20_000), (by_record, 200)):
        for _ in range(2):
            started = time.perf_counter()
            ms.monte_carlo(trial, 0, runs, progress=False)
            seconds = time.perf_counter() - started
            print(f"{trial.__name__}: {seconds:.1f} s, {1e3 * seconds / runs:.3g} ms a run")


def daisy_records(name):
    """Inputs and outputs less the means of the training part, and its length."""
    n_u, n = DAISY[name]
    found = scipy.io.loadmat(DATA / "daisy" / f"{name}_dat.mat")
    (table,) = (x for key, x in found.items() if not key.startswith("_"))
    table = table - table[:n].mean(axis=0, keepdims=True)
    return table[:, :n_u], table[:, n_u:], n


def daisy_score(simulated, y, n):
    """The mean over the outputs of the relative RMS error, beyond the training part."""
    return float((((y - simulated)[n:] ** 2).mean(axis=0) ** 0.5 / y[n:].std(axis=0)).mean())


def daisy_fit(name, order=None):
    u, y, n = daisy_records(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*suggests feedback")
        fit = ms.identify(ms.TimeData(u[:n], y[:n], 1.0, hold=True), order)
    return fit, daisy_score(np.asarray(ms.simulate(fit.model, u, 1.0, hold=True)), y, n)


def daisy():
    for name in DAISY:
        fit, score = daisy_fit(name)
        print(f"{name}: order {len(fit.model.A)}, score {score:.4f}", flush=True)


def long():
    """The time and the peak memory of this process, for ever longer records."""
    num, den, _ = scipy.signal.cont2discrete((NUM, DEN), DT)
    for n in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        u = np.repeat(rng.choice([-1.0, 1.0], n // 5), 5)
        y = scipy.signal.lfilter(num[0], den, u) + rng.normal(size=n)
        started = time.perf_counter()
        fit = ms.identify(ms.TimeData(u, y, DT, hold=True), 4)
        seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)
        poles = jnp.sort(abs(fit.model.poles()))[::2]
        print(f"{n} samples: {seconds:.1f} s, {peak.ru_maxrss * 1024e-9:.2f} GB, poles at {poles}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["long", "benchmark", "inputs", "daisy"]:
        globals()[part]()
