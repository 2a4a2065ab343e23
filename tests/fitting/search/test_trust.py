"""What a search must not depend on, and what it must not leave in a model."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms
from tests.plants import bode_data, transfer, two_modes

OMEGA = np.linspace(0.5, 14, 80)


@pytest.mark.mostly_slow("4")
@pytest.mark.parametrize("order", [4, None])
def test_the_optimum_does_not_depend_on_the_scale_of_std(order):
    omega = 2 * np.pi * np.arange(13, 250, 4)
    s = 1j * omega
    slow, mode = 1 / (s * s + 14 * s + 450), 1 / (s * s + 14 * s + 480**2)
    truth = np.c_[slow + 0.9 * mode, slow - mode] * np.exp(-3e-4 * s)[:, None]
    noise = np.random.default_rng(0).normal(size=(*truth.shape, 2)) @ [1, 1j]
    data, size = truth + 2e-3 * abs(truth).max() * noise, abs(truth).max()
    fits = [
        ms.identify(ms.FRF.from_response(omega, data, k * size), order, delay=True)
        for k in (3e-3, 1, 100)
    ]
    responses = [fit.model.response(omega)[:, :, 0] for fit in fits]
    assert np.abs(responses[0] - truth).max() < 0.01 * size
    np.testing.assert_allclose(responses[1:], [responses[0]] * 2, atol=1e-5 * size)


def first_order(pole):
    omega = 2 * np.pi * np.logspace(1, 5, 81)
    response = 60 + 50 / (1 - 1j * omega / pole)
    return ms.FRF.from_response(omega, np.round(response, 7))


@pytest.mark.parametrize("pole", [-600, 600])
def test_clean_first_order_data(pole):
    fit = ms.identify(first_order(pole), stable=pole < 0)
    np.testing.assert_allclose(fit.modes().pole, [pole], rtol=1e-7)


def test_data_that_only_an_unstable_model_fits_get_a_warning():
    with pytest.warns(UserWarning, match="sign of .* the phase.*stable=False"):
        assert (ms.identify(first_order(600), max_order=4).modes().pole.real < 0).all()


@pytest.mark.slow
def test_a_higher_order_does_not_fit_clean_data_worse():
    omega = np.linspace(0.8, 1.2, 41)
    s = 1j * omega
    through = np.exp(-1.1 * s - 0.03 * np.sqrt(s)) / (1 + 2 * (s + 1 / s))
    back = (through - 1) * np.exp(-0.5 * s)
    data = np.array([[back, through], [through, back * np.exp(-0.2 * s)]]).transpose(2, 0, 1)
    frf = ms.FRF.from_response(omega, np.round(data, 12))
    costs = [float(ms.identify(frf, order).cost) for order in range(14, 17)]
    assert costs == sorted(costs, reverse=True) and costs[-1] < 1e-16


@pytest.mark.parametrize("seed", range(6))
def test_a_given_order_reaches_the_true_cost_under_relative_noise(seed):
    rng, omega = np.random.default_rng(seed), np.geomspace(5, 2000, 200)
    frequencies, damping = np.exp(rng.uniform(*np.log([[10, 0.01], [1000, 0.05]]), (8, 2))).T
    plant = ms.Modal(frequencies, damping, rng.normal(size=(8, 1)), damping[:, None] ** 0.5)
    frf = bode_data(plant, omega, 0.1 * np.abs(plant.response(omega)), seed)
    assert ms.identify(frf, 16).cost <= ms.ml_cost(frf, plant)


def test_a_pole_beyond_the_band_hides_no_peak_even_after_a_refit():
    # The data would put the second mode in the right half plane, so stability leaves it undamped.
    plant = ms.Modal([5, 18], [0.05, -0.003], [[1.0], [0.1]], [[1.0], [1.0]])
    frf = bode_data(plant, OMEGA, 0.02)
    found = ms.identify(frf, 4, feedthrough=False)
    for fit in (found, ms.fit(frf, found.model)):
        assert fit.modes().damping[1] > 0.01 and fit.cost < ms.ml_cost(frf, plant) + 10
    np.testing.assert_allclose(fit.cost, found.cost, rtol=1e-6)


def test_a_pole_beyond_the_band_that_the_data_resolve_keeps_its_damping():
    plant = ms.Modal([5, 18], [0.05, 0.003], [[1.0], [0.1]], [[1.0], [1.0]])
    modes = ms.identify(bode_data(plant, OMEGA, 1e-5), 4).modes()
    assert abs(modes.damping[1] - 0.003) < 4 * modes.damping_std[1] < 1e-3


@pytest.mark.parametrize("delay", [None, 0.07])
def test_an_automatic_delay_is_kept_only_if_the_data_show_one(delay):
    fit = ms.identify(bode_data(two_modes(delay=delay), OMEGA, 0.02), 4, delay="auto")
    assert (
        fit.model.delay is None if delay is None else abs(fit.model.delay - delay) < 4 * fit.std[-1]
    )


@pytest.mark.mostly_slow("inputs-delays1")
@pytest.mark.parametrize(
    ("side", "delays"), [("outputs", [[0.05], [1.3]]), ("inputs", [[0.6, 0.1]])]
)
def test_a_delay_for_each_channel(side, delays):
    plant, u = two_modes(delay=delays), ms.design_multisine(np.pi / 20 * np.arange(1, 90), 2)
    frf = ms.sample_frf(0, plant, u, 0.1, 400, [[0.02, 0.01], [0.01, 0.03]])
    fit = ms.identify(frf, delay=side)
    assert len(fit.model.A) == 4 and fit.cost <= ms.ml_cost(frf, plant)
    assert (np.abs(fit.model.delay - np.array(delays)).ravel() < 4 * fit.std[-2:]).all()
    np.testing.assert_allclose(transfer(fit.model)(2j), fit.model.response(2.0)[0])
    assert f"delay of {side[:-1]} 2" in str(fit)


def test_fits_stack_index_and_share_a_trace():
    plants = [ms.TransferFunction([9], [1, 0.6, 9]), ms.TransferFunction([1, 1, 9], [1, 7, 6])]
    fits = [ms.identify(bode_data(plant, OMEGA, 0.01)) for plant in plants]
    assert fits[0].candidates != fits[1].candidates and not fits[0].model.D and fits[1].model.D
    cost = jax.jit(chex.assert_max_traces(lambda fit: fit.cost, n=1))
    stack = jax.tree.map(lambda *x: jnp.stack(x), *fits)
    assert [cost(fit) for fit in fits] == stack.cost.tolist() and len(stack) == len(
        stack[::-1]
    ) == 2
    assert [str(fit) for fit in stack] == [str(fit) for fit in fits]
    np.testing.assert_allclose(stack.std, [fit.std for fit in fits])
    chex.assert_trees_all_equal(stack.model[-1], fits[1].model)
    with pytest.raises(IndexError):
        stack[2]
    with pytest.raises(TypeError, match="one Fit, not a stack"):
        fits[0][0]


def test_a_search_shows_its_progress(capsys):
    frf = bode_data(two_modes(), OMEGA, 0.02)
    ms.identify(frf, 4)
    assert capsys.readouterr().err == ""
    ms.identify(frf, 4, progress=True)
    assert "models tried, now of order 4" in capsys.readouterr().err


@pytest.mark.slow
def test_a_large_model_without_a_delay_is_given_none():
    plant = ms.Modal(np.geomspace(2, 60, 9), 0.02, np.cos(np.arange(9)) + 1.5, np.ones(9))
    fit = ms.identify(bode_data(plant, np.geomspace(1, 80, 300), 0.02), delay="auto")
    assert fit.model.delay is None and len(fit.model.A) == 18 and fit.candidates
