"""Experiments in a loop: the predictions, against simulations in time."""

import jax
import numpy as np
import pytest

import msjax as ms

DT, PERIOD, N = 0.05, 128, 1024
OMEGA = 2 * np.pi / (PERIOD * DT) * np.arange(1, 17)
PLANT, CONTROLLER = ms.TransferFunction([4], [1, 2, -3]), ms.TransferFunction([0.8, 2], [0.05, 1])
NOISE = ms.NoiseSpectrum([1, 30], [1e-3, 1e-4], inputs=1e-4)
U = ms.design_multisine(OMEGA)


def digital():
    return ms.Loop(PLANT, ms.discretize(CONTROLLER, DT, "tustin"))


@pytest.mark.parametrize("excite", ["reference", "input"])
def test_the_information_is_that_of_what_reaches_the_plant(excite):
    s = 1j * OMEGA
    G, K = 4 / (s**2 + 2 * s - 3), (0.8 * s + 2) / (0.05 * s + 1)
    gain = (K if excite == "reference" else 1) / (1 + K * G)
    direct = ms.Multisine(OMEGA, U.amplitude * abs(gain)[None, :, None], U.phase)
    found = ms.fisher_information(ms.Loop(PLANT, CONTROLLER), U, DT, N, NOISE, excite=excite)
    np.testing.assert_allclose(
        found, ms.fisher_information(PLANT, direct, DT, N, NOISE), 1e-9, 1e-9
    )


def test_what_cannot_be_played_is_refused():
    simo = ms.Loop(ms.TransferFunction([[[1]], [[2]]], [1, 1]), [[1, 1]])
    miso = ms.Loop(ms.TransferFunction([[[1], [2]]], [1, 1]), [[1], [1]])
    for loop, dt, message in [
        (ms.Loop(PLANT, 0.1), DT, "unstable"),
        (digital(), 2 * DT, "the controller's"),
        (simo, DT, "2 channels at its reference"),
        (miso, DT, 'excite="input"'),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.sample_frf(0, loop, U, dt, N, 0.01)


@pytest.mark.parametrize(
    ("n_u", "options"),
    [(2, {}), (2, {"zippered": True}), (1, {})],
    ids=["full", "zippered", "simo"],
)
def test_a_drawn_frf_has_the_mean_and_the_errors_of_the_estimate(n_u, options):
    plant = ms.StateSpace([[-1, 2], [-2, -1]], np.eye(2)[:, :n_u], [[1, 0], [1, 1]])
    loop, u = (
        ms.Loop(plant, np.array([[1, 0.5], [0, 1]])[:n_u]),
        ms.design_multisine(OMEGA, 2, **options),
    )
    inputs = ms.feedback(loop.controller, plant)
    y, u_plant = (ms.simulate(x, u, DT, N) for x in (loop.closed_loop, inputs))
    found = ms.estimate_frf(u, y, DT, inputs=u_plant, noise_cov=1e-20)
    drawn = ms.sample_frf(0, loop, u, DT, N, 1e-20)
    np.testing.assert_allclose(drawn.response, found.response, atol=1e-8)
    np.testing.assert_allclose(drawn.std, found.std, 1e-6)
    np.testing.assert_allclose(
        ms.fit(found, plant).model.response(OMEGA), plant.response(OMEGA), 1e-6
    )


def assert_bound_is_met(theta, std, information):
    bound, runs = np.diag(np.linalg.inv(information)) ** 0.5, len(theta)
    assert abs(theta.std(axis=0) / bound - 1).max() < 0.1
    covered = (abs(theta - np.asarray(PLANT.theta)[None]) < 1.96 * std).mean(axis=0)
    assert runs >= 2000 and (abs(covered - 0.95) < 0.02).all()


def test_drawn_frfs_meet_fishers_bound():
    loop = ms.Loop(PLANT, CONTROLLER)

    def trial(key):
        fit = ms.fit(ms.sample_frf(key, loop, U, DT, N, NOISE), PLANT, errors="noise")
        return fit.model.theta, fit.std

    assert_bound_is_met(
        *ms.monte_carlo(trial, 0, 4000), ms.fisher_information(loop, U, DT, N, NOISE)
    )


@pytest.mark.slow
def test_a_digital_loop_in_time_meets_fishers_bound():
    loop, r = digital(), U.sample(DT, N + 2 * PERIOD)

    def trial(key):
        signals = ms.simulate(loop, r, DT, noise_cov=NOISE, key=key, recorded=True)
        u, y = (x[:, -N:] for x in signals)
        fit = ms.fit(ms.estimate_frf(U, y, DT, inputs=u, hold=True), PLANT, errors="noise")
        return fit.model.theta, fit.std

    assert_bound_is_met(
        *ms.monte_carlo(trial, 0, 4000), ms.fisher_information(loop, U, DT, N, NOISE)
    )


def test_a_design_in_a_loop_limits_the_plants_own_signals():
    loop, limits = digital(), {"peak": 3.0, "output_rms": 0.4}
    best = ms.optimize_multisine(loop, U, DT, N, NOISE, excite="input", **limits)
    added = best.sample(DT, 6 * PERIOD)[0]
    u, y = (x[-PERIOD:] for x in ms.simulate(loop, 0 * added, DT, disturbance=added))
    assert 0.95 < max(abs(u).max() / 3, np.mean(y**2) ** 0.5 / 0.4) < 1.001


def test_the_estimate_needs_periods_or_a_noise_level():
    y = jax.random.normal(jax.random.key(0), (1, PERIOD, 1))
    with pytest.raises(ValueError, match="too few: record more, or give noise_cov"):
        ms.estimate_frf(U, y, DT, inputs=U.sample(DT, PERIOD))
    with pytest.raises(ValueError, match="128 samples of y"):
        ms.estimate_frf(U, y, DT, inputs=U.sample(DT, 100), noise_cov=1)


def test_inputs_that_change_between_their_samples_are_warned_of():
    loop = ms.Loop(PLANT, digital().controller, latency=DT / 2)
    with pytest.warns(UserWarning, match="false lead"):
        ms.simulate(loop, U.sample(DT, 20), DT, recorded=True)


@pytest.mark.slow
def test_the_errors_of_two_loops_come_true():
    plant = ms.StateSpace([[-3, 2], [-2, -3]], np.eye(2), [[1, 0], [1, 1]])
    controller = ms.discretize(
        ms.StateSpace(-np.eye(2), np.eye(2), np.eye(2), np.eye(2)), DT, "tustin"
    )
    loop, u = ms.Loop(plant, controller), ms.design_multisine(OMEGA, 2)

    def trial(key):
        r = u.sample(DT, N + PERIOD)
        inputs, y = ms.simulate(loop, r, DT, noise_cov=NOISE, key=key, recorded=True)
        frf = ms.estimate_frf(u, y[:, PERIOD:], DT, inputs=inputs[:, PERIOD:])
        return frf.response, frf.std

    response, std = ms.monte_carlo(trial, 0, 300)
    assert np.mean(response.var(axis=0) / (std**2).mean(axis=0)) == pytest.approx(1, abs=0.06)
