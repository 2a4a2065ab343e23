"""Without noise, a fit to records gives the plant back, whatever the record."""

import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms
from tests.in_time import DT, error, plant, record, response, two_by_two

EXACT = 1e-8


def identified(u, y, order=3, hold=True, data=None, **options):
    return ms.identify(
        ms.TimeData(u, y, DT, hold, **data or {}), order, **{"delay": False} | options
    )


@pytest.mark.parametrize("hold", [True, "linear"])
@pytest.mark.parametrize(("n", "delay"), [(24, 0), (61, 0.26), (300, 1.73)])
def test_any_length_any_state_and_any_delay(hold, n, delay):
    fit = identified(*record(n=n, hold=hold, delay=delay), hold=hold, delay=bool(delay))
    assert fit.converged and error(fit, plant(delay)) < EXACT


def test_a_smooth_input_that_does_not_repeat():
    omega, time = np.random.default_rng(0).uniform(0.2, 12, 40), DT * np.arange(300)
    waves = np.exp(1j * (np.outer(time, omega) + omega[None] ** 3))
    gains = (2j * omega + 8) / np.polyval([1, 1.8, 4.8, 4], 1j * omega) * np.exp(-0.263j * omega)
    y = (waves @ gains).real + np.exp(-time)
    assert error(identified(waves.real.sum(axis=1), y, hold=False, delay=True), plant(0.263)) < 1e-6


def test_missing_samples():
    u, y = record()
    y[[0, 5, 77, *range(100, 160), 399]] = np.nan
    assert error(identified(u, y), plant()) < EXACT


def test_each_output_misses_its_own_samples():
    u, y = record(n=200, system=two_by_two())
    y[::3, 0], y[50:90, 1] = np.nan, np.nan
    assert error(identified(u, y), ms.StateSpace(*two_by_two())) < EXACT


def test_a_drift_is_removed_only_if_asked_for():
    u, y = record()
    y += 0.01 * np.arange(len(y))[:, None]
    assert error(identified(u, y, data={"drift": True}), plant()) < EXACT
    assert error(identified(u, y), plant()) > 1e-3


def test_a_band_leaves_out_a_tone():
    u, y = record()
    y += np.sin(2 * np.pi * 150 / 400 * np.arange(400))[:, None]
    assert error(identified(u, y, data={"band": (0.3, 15)}), plant()) < EXACT


def test_records_of_different_lengths_have_their_own_states_and_offsets():
    (u, y), (v, z) = record(0, 60), record(1, 47)
    assert error(identified([u, v - 2], [y, z + 5]), plant()) < EXACT


def test_a_free_decay_counts_beside_another_record():
    (u, y), idle = record(0, 60), np.zeros((40, 1))
    decay = response(([2, 8], [1, 1.8, 4.8, 4]), idle, x0=[1, 2, 3])
    assert error(identified([u, idle], [y, decay]), plant()) < EXACT


@pytest.mark.parametrize("side", ["inputs", "outputs"])
@pytest.mark.parametrize("route", ["sections", pytest.param("dense", marks=pytest.mark.slow)])
def test_a_delay_for_each_channel(side, route):
    system, delays = two_by_two(), np.array([[0.13, 0.57]])
    u, y = record(n=200, delay=delays[0] if side == "inputs" else 0.13, system=system)
    if side == "outputs":
        y[:, 1], delays = record(n=200, delay=0.57, system=system)[1][:, 1], delays.T
    if route == "sections":
        fit = identified(u, y, delay=side)
    else:
        start = ms.StateSpace(1.05 * system[0], *system[1:], delay=delays + 0.03)
        fit = ms.fit(ms.TimeData(u, y, DT, True), start, fixed="D", route="dense")
    assert error(fit, ms.StateSpace(*system, delay=delays)) < EXACT


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (([2], [1, 1, 0]), {"integrators": 1}),
        (([1, 0.1, 3], [1, 0.3, 9, 0, 0]), {"rigid_body": 1}),
        (([1, 0.1, 3], [1, 0.3, 9, 0, 0]), {"rigid_body": 1, "structure": "modal"}),
        (([1, 2, 8], [1, 1, 4]), {"structure": "transfer_function"}),
        (([2, 8], [1, 1, 4]), {"structure": "matrix_fraction"}),
        (([2], [1, 1, -0.1]), {"stable": False}),
    ],
)
def test_structures_and_poles_that_do_not_decay(system, options):
    fit = identified(*record(system=system), len(system[1]) - 1, **options)
    assert error(fit, ms.TransferFunction(*system)) < EXACT


def spring(p):
    return ms.TransferFunction(jnp.stack([p["k"]]), jnp.stack([1, p["c"], p["k"]]), delay=p["lag"])


def test_a_grey_box_whose_delay_crosses_samples():
    data = ms.TimeData(*record(system=([4], [1, 0.4, 4]), delay=0.26), DT, True)
    fit = ms.fit(data, ms.GreyBox(spring, {"c": 1.0, "k": 3.0, "lag": 0.1}))
    np.testing.assert_allclose(fit.model.theta, [0.4, 4, 0.26], rtol=EXACT)


def test_a_model_without_states_gets_its_free_motion_too():
    data = ms.TimeData(*record(system=([4], [1, 0.4, 4])), DT, True)
    start = ms.Parametric(lambda p, s: p[1] / (s**2 + p[0] * s + p[1]), [1.0, 3.0])
    # Only so many images of the hold are summed.
    np.testing.assert_allclose(ms.fit(data, start).model.theta, [0.4, 4], rtol=1e-4)


def test_the_images_of_a_held_multisine_do_not_bias_a_fit():
    u = np.ravel(ms.design_multisine(2 * np.pi * np.arange(1, 26)).sample(0.01, 2000))
    y = response(([30], [1, 30]), u, 0.01) + 0.001 * np.random.default_rng(1).normal(size=(2000, 1))
    frf = ms.measure_frf(u, y, 0.01, hold=True)
    fit = ms.fit(frf, ms.TransferFunction([30], [1, 30]))
    assert (abs(fit.model.theta - 30) < 3 * fit.std).all() and (fit.std < 0.01).all()
    assert abs(ms.identify(frf, 1).model.poles()[0] + 30) < 3 * fit.std[1]
