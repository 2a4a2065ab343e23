"""Fits to noisy records: what they choose, what they say, and whether their errors come true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from experiments import any_input
from tests.in_time import DEN, DT, NUM, error, in_loop, plant, record, response, sigmas

STABLE, UNSTABLE = ([4.0], [1, 2, 3]), ([4.0], [1, 2, -3])


def red(seed, n, std):
    return scipy.signal.lfilter([std], [1, -0.9], np.random.default_rng(seed).normal(size=n))


@pytest.mark.parametrize(("delay", "colour"), [(0, 0), (0.37, 0), (0, 0.02)])
def test_the_order_and_the_delay_are_chosen(delay, colour):
    u, y = record(n=1000, noise=0.01 * (not colour), delay=delay)
    fit = ms.identify(ms.TimeData(u, y + red(1, 1000, colour)[:, None], DT, True))
    assert len(fit.model.A) == 3 and (fit.model.delay is not None) == bool(delay)
    assert not fit.robust and sigmas(fit, plant(delay)) < 3


def test_an_frf_still_gets_no_delay_unasked():
    frf = ms.sample_frf(0, plant(0.1), ms.design_multisine(np.linspace(1, 9, 12)), DT, 500, 1e-4)
    assert ms.identify(frf, 3).model.delay is None


def test_one_noisy_step_gives_the_gain_the_time_constant_and_the_dead_time():
    u = 1.0 * (np.arange(400) >= 40)
    y = response(([2], [5, 1]), u, delay=1.23) + 0.03 * np.random.default_rng(0).normal(
        size=(400, 1)
    )
    fit = ms.identify(ms.TimeData(u, y, DT, hold=True))
    found = ms.propagate(fit, lambda m: jnp.r_[m.dc_gain()[0], -1 / m.poles().real, m.delay])
    assert (abs(found.value - np.array([2, 5, 1.23])) < 3 * found.std).all()
    assert (found.std < np.array([0.02, 0.06, 0.04])).all()


def test_records_and_an_frf_together_know_more_than_each():
    frf = ms.sample_frf(0, plant(), ms.design_multisine(np.linspace(1, 9, 12)), DT, 300, 1e-3)
    parts = [
        ms.TimeData(*record(0, 300, 0.05), DT, True),
        frf,
        ms.TimeData(*record(1, 300, 0.03, hold="linear"), DT, "linear"),
    ]
    fit = ms.identify(parts, 3, delay=False)
    joint, *each = (ms.response_std(ms.fit(x, fit.model), [2.0]).item() for x in (parts, *parts))
    assert sigmas(fit, plant()) < 3
    # The information adds, and a little more than that at one line, through the other lines.
    assert 0.75 < joint * sum(x**-2 for x in each) ** 0.5 < 1.1


@pytest.mark.parametrize("system", [STABLE, UNSTABLE])
def test_a_loop_needs_its_reference(system):
    r, truth = np.random.default_rng(0).normal(size=3000), ms.TransferFunction(*system)
    u, y = in_loop(system, 2.0, r, red(1, 3000, 0.05))
    fit = ms.identify(ms.TimeData(u, y, DT, True, reference=r), stable=system is STABLE)
    assert len(fit.model.A) == 2 and sigmas(fit, truth) < 3 and error(fit, truth) < 0.2
    with pytest.warns(UserWarning, match="suggests feedback"):
        ms.identify(ms.TimeData(u, y, DT, True, noise="white"), 2, stable=False, delay=False)


def test_an_input_that_explains_nothing_is_named():
    u, y = np.random.default_rng(0).normal(size=(2, 500))
    with pytest.warns(UserWarning, match="next to nothing"):
        ms.identify(ms.TimeData(u, y, DT, True))


def test_distortion_is_not_taken_for_coloured_noise():
    u, y = record(n=1000, noise=0.001)
    fit = ms.identify(ms.TimeData(u, np.tanh(2 * (y - y.mean())), DT, True), 2, delay=False)
    assert fit.robust and "same weight" in fit.route.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "pole"), [("binary", 0), ("short_multisine", 0), ("binary", 0.95)]
)
def test_rao_and_garnier(signal, pole):
    runs = 40
    reached, scatter, coverage = any_input.study(getattr(any_input, signal)(), pole, runs)
    # The six parameters are worth about three independent ones. Each limit is 3σ.
    assert reached == 1 and abs(np.log(scatter).mean()) < 3 / (6 * runs) ** 0.5
    assert coverage.mean() > 0.95 - 3 * (0.95 * 0.05 / (3 * runs)) ** 0.5


def assert_honest(theta, std, truth):
    """To 4σ of so many runs, there is no bias and the standard errors are the scatter."""
    scores, runs = (theta - truth[None]) / std, len(theta)
    assert abs(scores.mean(axis=0)).max() < 4 / runs**0.5
    assert abs(scores.std(axis=0) - 1).max() < 4 / (2 * runs) ** 0.5


@pytest.mark.slow
def test_a_study_builds_its_records_from_simulate():
    u = np.random.default_rng(0).normal(size=600)

    def trial(key):
        white = jax.random.normal(key, (600, 1))
        noise = ms.simulate(ms.TransferFunction([0.03], [1, 1]), white, DT, hold=True)
        y = ms.simulate(plant(), u, DT, hold=True) + noise
        fit = ms.fit(ms.TimeData(u, y, DT, True), plant(), errors="noise")
        return fit.model.theta, fit.std

    assert_honest(*ms.monte_carlo(trial, 0, 400), np.array([*NUM, *DEN[1:]]))


@pytest.mark.slow
def test_a_closed_loop_is_unbiased():
    r, truth = np.random.default_rng(0).normal(size=1500), ms.TransferFunction(*UNSTABLE)
    u, y = np.swapaxes(
        [in_loop(UNSTABLE, 2.0, r, red(k + 1, 1500, 0.01)) for k in range(200)], 0, 1
    )

    def fitted(u, y):
        fit = ms.fit(ms.TimeData(u, y, DT, True, reference=r), truth, errors="noise")
        return fit.model.theta, fit.std

    assert_honest(*jax.jit(jax.vmap(fitted))(u, y), truth.theta)


@pytest.mark.slow
def test_the_derivative_of_a_fit_is_that_of_finite_differences():
    u, y = record(n=200, noise=0.02)
    change = np.random.default_rng(5).normal(size=y.shape)

    @jax.jit
    def theta(step):
        data = ms.TimeData(u, y + step * change, DT, True, noise="white")
        return ms.fit(data, plant(), errors="noise").model.theta

    np.testing.assert_allclose(jax.jacrev(theta)(0.0), (theta(1e-5) - theta(-1e-5)) / 2e-5, 1e-5)


@pytest.mark.slow
def test_identify_is_a_kernel():
    records = [record(k, 300, 0.02, delay=0.26) for k in range(3)]

    def identified(u, y):
        fit = ms.identify(
            ms.TimeData(u, y, DT, True), 3, delay=True, feedthrough=False, errors="noise"
        )
        return fit.model.response([1.0, 2.0]), fit.model.delay

    lanes = jax.jit(jax.vmap(identified))(*np.swapaxes(records, 0, 1))
    for one, gains, delay in zip(records, *lanes, strict=True):
        np.testing.assert_allclose(gains, identified(*one)[0], atol=2e-3)
        assert abs(delay - 0.26) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "most"),
    [("robot_arm", None, 0.056), ("CD_player_arm", None, 0.25), ("flexible_structure", 30, 0.056)],
)
def test_real_records_simulate_as_well_as_by_a_subspace_method(data_dir, name, order, most):
    assert any_input.daisy_fit(name, order)[1] < most


def test_robust_errors_of_a_long_record_are_those_of_its_noise():
    num, den, _ = scipy.signal.cont2discrete(STABLE, DT)
    u, noise = np.random.default_rng(0).normal(size=(2, 70_000))
    data = ms.TimeData(u, scipy.signal.lfilter(num[0], den, u) + noise, DT, True)
    fit = ms.identify(data, 2, delay=False, errors="robust")
    plain = ms.fit(data, fit.model, errors="noise")
    # 96 copies leave a standard error uncertain by 7 %.
    np.testing.assert_allclose(fit.modes().frequency_std, plain.modes().frequency_std, rtol=0.25)


def heated(seed, u):
    noise = 0.05 * np.random.default_rng(seed).normal(size=(len(u), 1))
    return np.round(21 + response(([0.6], [600, 70, 1]), u, 1.0, delay=7.3) + noise, 1)


def test_a_second_lag_is_not_taken_for_coloured_noise():
    u = 10.0 * (np.arange(500) >= 30)
    fit = ms.identify(ms.TimeData(u, heated(2, u), 1.0, True))
    np.testing.assert_allclose(np.sort(fit.model.poles().real), [-1 / 10, -1 / 60], 0.15)


def test_spikes_and_a_forgotten_hold_are_named():
    u = np.repeat(np.random.default_rng(0).choice([-5.0, 5.0], 10), 40)
    y = heated(0, u)
    with pytest.warns(UserWarning, match="pass hold=True"):
        ms.identify(ms.TimeData(u, y, 1.0), 2, delay=7.3)
    y[123] += 5
    with pytest.warns(UserWarning, match=r"model: 123 of output 0\. "):
        ms.identify(ms.TimeData(u, y, 1.0, True), 2, delay=7.3)


def test_a_dead_output_and_records_of_two_lengths_do_no_harm():
    (u, y), (v, z) = record(0, 300, 0.02), record(1, 200, 0.02)
    alone = ms.identify(ms.TimeData([u, v], [y, z], DT, True), 3, delay=False)
    outputs = [np.c_[x, 21.3 + 0 * x] for x in (y, z)]
    both = ms.identify(ms.TimeData([u, v], outputs, DT, True), 3, delay=False)
    assert error(alone, both.model[0, 0]) < 1e-3


def test_a_controller_alone_is_not_taken_for_the_plant_unannounced():
    u, y = in_loop(STABLE, 2.0, np.zeros(500), red(1, 500, 0.05))
    with pytest.warns(UserWarning, match="multiple of the outputs"):
        ms.identify(ms.TimeData(u, y, DT, True), 1, delay=False)
