"""Designs for the motor and the mirror under their measured noise, and what colour costs a study.

Run `python -m experiments.next_experiment`, or name parts: `motor`, `mirror`, `speed`.
"""

import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.optimize

import msjax as ms
from experiments import mirror as mirror_data
from experiments.any_input import DATA


def damping_near(pole):
    def damping(model):
        poles = model.poles()
        own = poles[jnp.abs(poles - pole).argmin()]
        return -own.real / jnp.abs(own)

    return damping


def motor_rig():
    """The fit, the noise, a flat multisine of the measured power, dt and the record's length."""
    names = ["iq_adx", "theta_mx", "theta_my"]
    data = scipy.io.loadmat(DATA / "motor" / "MultisineTypeA.mat", variable_names=names)
    angles = np.hstack([data["theta_mx"], -data["theta_my"]])
    frf = ms.measure_frf(data["iq_adx"], angles, 1 / 2500, noise="auto")
    rms = float(np.sum(frf.measurement.input_amplitude**2 / 2) ** 0.5)
    flat = ms.design_multisine(2 * np.pi * np.round(frf.omega / (2 * np.pi)), rms=rms)
    return ms.identify(frf, 4, delay=True), ms.NoiseSpectrum.of(frf), flat, 1 / 2500, 45_000


def information_by_line(fit, noise, omega):
    """(lines, p, p) for a unit of power in one sample, by finite differences along the errors."""
    theta, size = np.asarray(fit.model.theta), np.asarray(fit.std)
    steps = np.diag(1e-6 * (abs(theta) + 1e-3 * (theta == 0)))[size != 0]
    slopes = np.array(
        [
            fit.model.with_theta(theta + x).response(omega)
            - fit.model.with_theta(theta - x).response(omega)
            for x in steps
        ]
    )[..., 0]
    each = np.einsum("ply,lyz,qlz->lpq", slopes.conj(), np.linalg.inv(noise.at(omega)), slopes).real
    scale = np.diag(each.sum(axis=0)) ** -0.5
    values, vectors = np.linalg.eigh(each.sum(axis=0) * np.outer(scale, scale))
    seen = values > 1e-11 * values[-1]
    axes = scale[:, None] * vectors[:, seen] / values[None, seen] ** 0.5
    return axes.T[None] @ each @ axes[None]


def d_criterion(each, shares):
    """log det(covariance)/p, and its gradient."""
    total = np.tensordot(shares, each, 1)
    slope = -np.einsum("lpq,qp->l", each, np.linalg.inv(total))
    return -np.linalg.slogdet(total)[1] / len(total), slope / len(total)


def shares_of(u):
    power = np.asarray(u.amplitude).ravel() ** 2
    return power / power.sum()


def over_the_optimum(fit, noise, designs):
    """Each design's D-criterion over the least that SciPy's SLSQP finds on the same lines."""
    each = information_by_line(fit, noise, designs[0].omega)
    ones = np.ones(len(each))
    best = scipy.optimize.minimize(
        lambda x: d_criterion(each, x), ones, jac=True, method="SLSQP", tol=1e-12,
        bounds=[(1e-9, None)] * len(ones), options={"maxiter": 2000},
        constraints=scipy.optimize.LinearConstraint(ones[None], ub=len(ones)),
    )  # fmt: skip
    return [np.exp(d_criterion(each, len(ones) * shares_of(u))[0] - best.fun) for u in designs]


def studied(fit, u, dt, n, noise, runs):
    """The variances of the modes' frequencies and dampings and the delay, over the predicted."""
    poles = fit.modes().pole

    def values(model):
        own = model.poles()[jnp.abs(model.poles()[None] - poles[:, None]).argmin(axis=1)]
        return jnp.r_[jnp.abs(own), -own.real / jnp.abs(own), model.delay]

    def trial(key):
        return values(
            ms.fit(ms.sample_frf(key, fit, u, dt, n, noise), fit.model, errors="noise").model
        )

    predicted = ms.propagate(ms.expected_fit(fit, u, dt, n, noise), values).std
    return ms.monte_carlo(trial, 0, runs, progress=False).var(axis=0) / np.asarray(predicted) ** 2


def motor():
    fit, noise, flat, dt, n = motor_rig()
    white = np.mean(noise.covariance.real, axis=0)
    best, blind = (ms.optimize_multisine(fit, flat, dt, n, x) for x in (noise, white))
    ratios = np.round(over_the_optimum(fit, noise, [best, flat, blind]), 3)
    print(f"{noise}\nover the optimum: designed, flat, designed for white noise: {ratios}")
    print(
        f"4000 runs, variance over the predicted: {studied(fit, best, dt, n, noise, 4000).round(3)}"
    )


def mirror():
    fit, frf = mirror_data.identify(28)[0], mirror_data.measure("auto")
    noise, dt, n = ms.NoiseSpectrum.of(frf), 1 / 6400, 2 * 8192
    omega = 2 * np.pi / (8192 * dt) * np.round(np.asarray(frf.omega) * 8192 * dt / (2 * np.pi))
    flat, modes = ms.design_multisine(omega, 3, rms=0.3), fit.modes()
    for k in np.flatnonzero(modes.pole.imag > 0)[:2]:
        goal, started = damping_near(modes.pole[k]), time.perf_counter()
        best = ms.optimize_multisine(fit, flat, dt, n, noise, goal=goal)
        seconds = time.perf_counter() - started
        before, after = (
            ms.expected_fit(fit, u, dt, n, noise).modes().damping_std[k] for u in (flat, best)
        )
        print(
            f"mode at {modes.frequency[k] / (2 * np.pi):.1f} Hz, damping {modes.damping[k]:.4f}: "
            f"{seconds:.0f} s; variance {(before / after) ** 2:.1f} times below a flat spectrum's"
        )


def speed():
    omega = 2 * np.pi / 5.12 * np.arange(1, 101)
    shapes = [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]]
    modal, red = ms.Modal([30, 80], 0.05, *shapes), ms.NoiseSpectrum([1, 100], [1e-2, 1e-4])
    cases = {
        "SISO": (ms.TransferFunction([900], [1, 3, 900]), red),
        "modal 2×2, one colour": (modal, red),
        "modal 2×2, two colours": (modal, ms.NoiseSpectrum([1, 100], [[1e-2, 1e-4], [1e-4, 1e-3]])),
    }
    for name, (plant, colour) in cases.items():
        u = ms.design_multisine(omega, plant.n_inputs)

        def drawn(key, noise, plant=plant, u=u):
            return ms.sample_frf(key, plant, u, 0.01, 2048, noise)

        def simulated(key, noise, plant=plant, u=u):
            y = ms.simulate(plant, u, 0.01, 2048, noise_cov=noise, key=key)
            return ms.estimate_frf(u, y, 0.01, noise_cov=noise)

        for way in (drawn, simulated):

            def trial(key, noise, way=way, plant=plant):
                return ms.fit(way(key, noise), plant, errors="noise").model.theta

            times = [_timed(trial, noise) for noise in (1e-3, colour)]
            print(f"{name}, {way.__name__}: {_compared(*times)}")
    fit, colour, u, dt, n = motor_rig()

    def refitted(key, noise):
        return ms.fit(ms.sample_frf(key, fit, u, dt, n, noise), fit.model, errors="noise").model.A

    white = np.mean(colour.covariance.real, axis=0)
    print(f"motor, drawn: {_compared(_timed(refitted, white), _timed(refitted, colour))}")


def _timed(trial, noise, runs=4000):
    """The first call's time, and the best of three more."""
    jax.clear_caches()
    each, study = [], functools.partial(trial, noise=noise)
    for _ in range(4):
        started = time.perf_counter()
        ms.monte_carlo(study, 0, runs, progress=False)
        each.append(time.perf_counter() - started)
    return each[0], min(each[1:])


def _compared(white, coloured):
    first, warm = np.divide(white, coloured)
    return f"coloured runs {warm:.2f} times as fast as white, and {first:.2f} on the first call"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Left out")
    for part in sys.argv[1:] or ["motor", "mirror", "speed"]:
        globals()[part]()
