"""Designs for a goal, within limits, and the forecasts that go with them."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import msjax as ms
from experiments import next_experiment

DT, N = 0.05, 512
OMEGA = 2 * np.pi / (N * DT) * np.arange(2, 26, 2)
PLANT = ms.TransferFunction([9], [1, 0.9, 9])
NOISE = ms.NoiseSpectrum([0.5, 6], [1e-2, 1e-4])
U = ms.design_multisine(OMEGA)


def damping(model):
    pole = model.poles()[0]
    return -pole.real / jnp.abs(pole)


def variance(powers, theta=(9, 0.9, 9)):
    """That of the damping ratio a/(2√b) of k/(s² + a·s + b), by the literal equations."""
    (k, a, b), s = theta, 1j * OMEGA
    den = s**2 + a * s + b
    slopes = np.array([1 / den, -k * s / den**2, -k / den**2])
    weights = N * powers / (1e-2 * (np.clip(OMEGA, 0.5, 6) / 0.5) ** (np.log(1e-2) / np.log(12)))
    goal = np.array([0, 0.5 / b**0.5, -a / 4 / b**1.5])
    return goal @ np.linalg.solve(((slopes * weights[None]) @ slopes.conj().T).real, goal)


def powers_of(u):
    return np.asarray(u.amplitude).ravel() ** 2 / 2


@pytest.mark.parametrize("output_rms", [100, 0.9])
@pytest.mark.parametrize("solver", ["convex", "gradient"])
def test_a_goal_reaches_the_optimum_that_scipy_finds(output_rms, solver):
    import optax

    gains = abs(np.asarray(PLANT.response(OMEGA)).ravel()) ** 2
    limits = scipy.optimize.LinearConstraint([1 + 0 * gains, gains], ub=[1, output_rms**2])
    best = scipy.optimize.minimize(
        lambda p: np.log(variance(p)), 0.01 + 0 * gains, method="SLSQP", tol=1e-12,
        bounds=[(1e-9, 1)] * len(gains), constraints=limits,
    )  # fmt: skip
    redundant = ms.GreyBox(
        lambda p: ms.TransferFunction(p[:1] * p[1], jnp.r_[1, p[2:]]), [3, 3, 0.9, 9]
    )
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 1000), b2=0.95)
    found = ms.optimize_multisine(
        redundant, U, DT, N, NOISE, goal=damping, output_rms=output_rms, floor=1e-6,
        optimizer=adam if solver == "gradient" else None,
    )  # fmt: skip
    powers = powers_of(found)
    assert powers.sum() < 1 + 1e-9 and gains @ powers < output_rms**2 + 1e-9
    assert variance(powers) == pytest.approx(np.exp(best.fun), rel=0.01)
    assert variance(powers) < variance(powers_of(U) * min(1, output_rms**2 / gains.mean())) / 1.5


@pytest.mark.parametrize(
    "limits", [{"peak": 2.0}, {"output_peak": 1.5}, {"peak": 1, "output_peak": 2}]
)
def test_peaks_are_reached_and_not_passed(limits):
    best = ms.optimize_multisine(PLANT, U, DT, N, NOISE, **limits)
    peaks = {
        "peak": best.sample(DT / 16, 16 * N),
        "output_peak": ms.simulate(PLANT, best, DT / 16, 16 * N),
    }
    assert max(abs(peaks[name]).max() / most for name, most in limits.items()) == pytest.approx(
        1, 2e-3
    )


def test_each_input_and_each_output_has_its_own_limit():
    plant = ms.Modal([2, 4], 0.1, [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]])
    u = ms.design_multisine(OMEGA, 2)
    best = ms.optimize_multisine(plant, u, DT, N, NOISE, rms=[1, 0.1], output_rms=[0.5, np.inf])
    inputs, outputs = (
        np.mean(np.square(x), axis=(0, 1)) ** 0.5
        for x in (best.sample(DT, N), ms.simulate(plant, best, DT, N))
    )
    assert inputs[0] < 1.0001
    np.testing.assert_allclose([inputs[1], outputs[0]], [0.1, 0.5], 1e-3)


def test_a_design_for_a_vague_fit_serves_its_plausible_plants_better():
    sharp = ms.TransferFunction([9], [1, 0.12, 9])
    vague = ms.fit(
        ms.sample_frf(0, sharp, U, DT, N, 1e7), sharp, prior=(sharp.theta, np.diag([1, 1e-4, 4]))
    )
    drawn = np.asarray([x.theta for x in ms.sample_models(7, vague, 100)])
    designs = [
        ms.optimize_multisine(vague, U, DT, N, NOISE, goal=damping, n_models=n) for n in (1, 24)
    ]
    nominal, robust = (np.mean([variance(powers_of(x), t) for t in drawn]) for x in designs)
    assert robust < nominal / 1.5


def test_a_margin_can_be_the_goal():
    def peak(model):
        return ms.Loop(model, ms.TransferFunction([0.3], [1, 0])).sensitivity_peak

    best = ms.optimize_multisine(PLANT, U, DT, N, NOISE, goal=peak)
    before, after = (
        ms.propagate(ms.expected_fit(PLANT, x, DT, N, NOISE), peak).std for x in (U, best)
    )
    assert after < before / 1.5


def test_the_forecast_is_the_literal_bound_in_any_structure():
    found = ms.expected_fit(PLANT, U, DT, N, NOISE).modes().damping_std
    np.testing.assert_allclose(found, variance(powers_of(U)) ** 0.5, 1e-8)
    identified = ms.identify(ms.sample_frf(0, PLANT, U, DT, N, 1e-14), 2)
    alike = identified, ms.TransferFunction([1e-9, 9], [1, 0.9, 9])
    np.testing.assert_allclose(
        *(ms.expected_fit(x, U, DT, N, NOISE).modes().damping_std for x in alike), 1e-5
    )


def test_the_required_length_is_the_fewest_periods_that_suffice():
    n = ms.required_samples(PLANT, U, DT, NOISE, damping, 1e-4)
    needed = N * variance(powers_of(U)) / 1e-8
    assert n % (N // 2) == 0 and n - N // 2 < needed <= n


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": lambda m: m.A[0, 0]}, "state basis"),
        ({"goal": lambda m: 0 * m.A[0, 0]}, "derivative is zero"),
        ({"goal": damping, "criterion": "A"}, "not both"),
        ({"rms": np.inf}, "nothing limits"),
        ({"output_peak": [1, 2]}, "output_peak must be one number"),
        ({"peak": 1, "frequencies": "free"}, "common period"),
    ],
)
def test_a_design_that_has_no_answer_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ms.optimize_multisine(PLANT.to_state_space(), U, DT, N, NOISE, **options)


@pytest.mark.slow
def test_the_motors_design_is_optimal_and_its_forecast_comes_true(data_dir):
    fit, noise, flat, dt, n = next_experiment.motor_rig()
    best = ms.optimize_multisine(fit, flat, dt, n, noise)
    designed, before = next_experiment.over_the_optimum(fit, noise, [best, flat])
    assert 0.999 < designed < 1.02 and before > 3
    # 4000 runs leave a variance uncertain by 2.2 %.
    np.testing.assert_allclose(next_experiment.studied(fit, best, dt, n, noise, 4000), 1, 0.1)
