"""Known values, a known delay, a known relative degree, and priors."""

import jax
import numpy as np
import pytest

import msjax as ms
from tests import in_time

PLANT = ms.TransferFunction([9], [1, 1.2, 9], delay=0.06)
START = ms.TransferFunction([8], [1, 1, 8], delay=0.02)
U, DT = ms.design_multisine(0.5 * np.arange(1, 21)), np.pi / 50
OMEGA = np.array([0.7, 3.0, 8.0])


def measured(seed=0, plant=PLANT, noise=1e-2):
    u = U if plant.n_inputs == 1 else ms.design_multisine(U.omega, plant.n_inputs)
    return ms.sample_frf(seed, plant, u, DT, 2000, noise)


def test_a_fixed_value_is_used():
    fit = ms.fit(measured(), START, fixed={"delay": 0.06})
    same = ms.fit(measured(), PLANT, fixed="delay")
    assert fit.model.delay == 0.06 and fit.std[-1] == 0
    np.testing.assert_allclose(fit.model.theta, same.model.theta, 1e-7)
    traced = jax.jit(lambda x: ms.fit(measured(), START, fixed={"delay": x}, errors="noise").model)
    np.testing.assert_allclose(traced(0.06).theta, same.model.theta, 1e-7)
    assert ms.fit(measured(), START, fixed={"delay": None}).model.delay == 0.02
    with pytest.raises(ValueError, match="3 values for the 2 of den"):
        ms.fit(measured(), START, fixed={"den": [1, 2, 3]})


@pytest.mark.parametrize("structure", ["state_space", "transfer_function", "modal"])
def test_a_known_delay_and_degree_give_the_fit_of_the_true_structure(structure, tmp_path):
    frf = measured()
    fit = ms.identify(frf, structure=structure, delay=0.06, relative_degree=2)
    same = ms.fit(frf, PLANT, fixed="delay")
    assert fit.model.delay == 0.06 and fit.dof == same.dof and fit.candidates
    np.testing.assert_allclose(fit.model.response(OMEGA), same.model.response(OMEGA), 1e-5)
    np.testing.assert_allclose(ms.response_std(fit, OMEGA), ms.response_std(same, OMEGA), 1e-4)
    ms.save(tmp_path / "fit.json", fit)
    again = ms.fit(measured(1), ms.load(tmp_path / "fit.json").model, fixed="delay").model
    high, higher = abs(again.response([1e4, 1e5])).ravel()
    assert high / higher == pytest.approx(100, 1e-3)


def test_several_channels_have_known_delays_and_a_degree():
    plant = ms.Modal(
        [2, 6], 0.1, [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]], delay=[[0.1], [0.3]]
    )
    frf = measured(plant=plant, noise=1e-4)
    free, fit = (ms.identify(frf, 4, delay=plant.delay, relative_degree=r) for r in (1, 2))
    assert abs(fit.model.C @ fit.model.B).max() < 1e-12 and fit.dof == free.dof + 4
    assert in_time.sigmas(fit, plant, OMEGA) < 3 and fit.p_value > 0.01


def test_records_take_a_known_delay():
    data = ms.TimeData(*in_time.record(delay=0.26), in_time.DT, True)
    fit = ms.identify(data, 3, delay=0.26)
    assert fit.model.delay == 0.26 and in_time.error(fit, in_time.plant(0.26)) < 1e-8


def test_one_second_is_a_float_and_the_integer_still_means_true():
    frf = measured(plant=ms.TransferFunction([9], [1, 1.2, 9], delay=1.0))
    assert ms.identify(frf, 2, delay=1.0).std[-1] == 0 < ms.identify(frf, 2, delay=1).std[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -0.1}, "0 or more seconds"),
        ({"delay": [0.1, 0.2]}, "one number"),
        ({"relative_degree": 3}, "too low"),
        ({"relative_degree": 1, "feedthrough": True}, "leave one out"),
    ],
)
def test_what_cannot_be_known_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ms.identify(measured(), 2, **options)


def test_a_prior_on_a_linear_parameter_is_the_textbook_posterior():
    alone = ms.fit(measured(), PLANT, fixed=["den", "delay"])
    value, std = alone.model.theta[0], alone.std[0]
    fit = ms.fit(measured(), PLANT, fixed=["den", "delay"], prior={"num": (9.02, 0.01)})
    variance = 1 / (1 / std**2 + 1e4)
    np.testing.assert_allclose(fit.model.theta[0], variance * (value / std**2 + 9.02e4), 1e-9)
    np.testing.assert_allclose(fit.std[0], variance**0.5, 1e-7)
    np.testing.assert_allclose(fit.cost - alone.cost, (value - 9.02) ** 2 / (std**2 + 1e-4), 1e-5)
    assert fit.dof == alone.dof + 1


@pytest.mark.parametrize("structure", ["transfer_function", "state_space", "modal"])
def test_an_earlier_fit_counts_as_its_data_would(structure):
    first, second = measured(0, noise=1e-4), measured(1, noise=2e-4)
    earlier = ms.identify(first, 2, structure=structure, delay=0.06)
    fit = ms.fit(second, earlier.model, prior=earlier)
    joint = ms.fit([first, second], earlier.model, fixed="delay")
    std = ms.response_std(joint, OMEGA)
    assert (abs(fit.model.response(OMEGA) - joint.model.response(OMEGA)) < 0.02 * std).all()
    np.testing.assert_allclose(ms.response_std(fit, OMEGA), std, 0.01)
    assert type(fit.model) is type(earlier.model) and fit.model.delay == 0.06


def test_a_prior_that_contradicts_the_data_fails_the_test():
    assert ms.fit(measured(), PLANT, prior={"delay": (0.1, 1e-3)}).p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["noise", "robust"])
def test_the_errors_of_a_chain_of_fits_come_true(errors):
    def trial(key):
        first, second = map(measured, jax.random.split(key))
        fit = ms.fit(second, PLANT, prior=ms.fit(first, PLANT, errors="noise"), errors=errors)
        return fit.model.theta, fit.std

    theta, std = ms.monte_carlo(trial, 0, 1000)
    # 1000 runs leave 2.2 %, and robust errors of 20 lines are a few per cent off.
    np.testing.assert_allclose(theta.std(axis=0), (std**2).mean(axis=0) ** 0.5, 0.12)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"gain": (1, 1)}, "no parameter"),
        ({"num": (1, 0)}, "positive std"),
        ((np.zeros(3), np.eye(3)), "mean of 4 values"),
        ((np.zeros(4), -np.eye(4)), "positive definite"),
        (3.0, "prior must be"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        ms.fit(measured(), PLANT, prior=prior)


def test_a_degree_that_the_data_contradict_is_named():
    frf = measured(plant=ms.TransferFunction([3, 9], [1, 1.2, 9]))
    with pytest.warns(UserWarning, match="fits far worse"):
        ms.identify(frf, 2, structure="transfer_function", relative_degree=2)
