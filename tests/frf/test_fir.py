import jax
import numpy as np
import pytest
import scipy.integrate

import msjax as ms
from tests import reference
from tests.plants import random_multisine, two_modes

LINES = [0.8, 1.9, 8.8]  # at dt = 1 the last lies above the Nyquist frequency


@pytest.mark.parametrize("first_tap", [0, -3, 2])
def test_taps_are_the_papers_integral(first_tap):
    u = ms.Multisine(LINES, 1, 0, offset=1)
    signed = reference.signed_frequencies(u)
    gamma = np.exp(-1j * np.outer(np.arange(7), signed))

    def integrand(tau):
        eta = np.linalg.solve(gamma.T, np.exp(-1j * signed * (tau - first_tap)))
        return eta.real * 2 * np.exp(-tau)

    expected, _ = scipy.integrate.quad_vec(integrand, 0, 40, epsabs=1e-12)
    taps = ms.equivalent_fir(ms.MatrixFraction([1], [2]), 1.0, first_tap=first_tap, u=u)
    np.testing.assert_allclose(taps, expected[:, None, None], atol=1e-10)


@pytest.mark.parametrize(("dc", "first_tap"), [(True, 0), (False, 0), (False, -2)])
def test_convolution_gives_the_continuous_time_output(dc, first_tap):
    u = random_multisine(np.random.default_rng(0), LINES, 2, 3, dc)
    taps = np.asarray(ms.equivalent_fir(two_modes(), 1.0, first_tap=first_tap, u=u))
    assert taps.shape == (6 + dc, 2, 2)
    output = sum(tap @ reference.inputs(u, 1, 0.37 - first_tap - r) for r, tap in enumerate(taps))
    np.testing.assert_allclose(output, ms.simulate(two_modes(), u, 1.0, 20, t0=0.37)[1, 0])


@pytest.fixture(scope="module")
def measured():
    u = random_multisine(np.random.default_rng(0), LINES, 2, 3, dc=True)
    y = ms.simulate(two_modes(), u, 1.0, 20, noise_cov=0.01, key=0)
    return u, y, ms.estimate_frf(u, y, 1.0)


def test_taps_of_an_estimate_are_least_squares_on_lagged_inputs(measured):
    u, y, frf = measured
    expected = reference.fir_estimate(u, y, 1.0).reshape(7, 2, 2).swapaxes(1, 2)
    np.testing.assert_allclose(ms.equivalent_fir(frf, 1.0), expected, atol=1e-12)


def test_lanes_that_overlap_or_have_no_digits_are_nan(measured):
    frf = measured[2]
    taps = jax.jit(jax.vmap(ms.equivalent_fir, (None, 0)))(frf, np.array([1, np.pi / 0.8, 1e-4]))
    np.testing.assert_allclose(taps[0], ms.equivalent_fir(frf, 1.0), atol=1e-12)
    assert np.isnan(taps[1:]).all()


def test_slow_lines_warn_and_still_reproduce_the_response():
    u, plant = ms.Multisine(np.linspace(0.06, 0.6, 10), 1, 0), ms.MatrixFraction([1], [2])
    with pytest.warns(UserWarning, match="cannot be trusted.*rounding"):
        taps = np.asarray(ms.equivalent_fir(plant, 1.0, u=u))[:, 0, 0]
    response = np.exp(-1j * np.outer(u.omega, np.arange(20))) @ taps
    np.testing.assert_allclose(response, 2 / (1 + 1j * np.asarray(u.omega)), rtol=1e-8)


def test_taps_that_are_mostly_noise_warn(measured):
    with pytest.warns(UserWarning, match="cannot be trusted.*noise"):
        ms.equivalent_fir(measured[2], 0.05)


def test_bad_input_is_named(measured):
    u, y, frf = measured
    for source, dt, options, message in [
        (two_modes(), 1.0, {}, "give the multisine"),
        (frf, 1.0, {"u": u}, "leave u out"),
        (y, 1.0, {}, "expected an FRF"),
        (frf, 0.0, {}, "dt must be positive"),
        (frf, 1.0, {"first_tap": 0.5}, "whole number"),
        (frf, 2 * np.pi / 8, {}, "overlap.*0.8 with 8.8"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.equivalent_fir(source, dt, **options)
