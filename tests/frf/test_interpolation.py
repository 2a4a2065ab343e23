from fractions import Fraction

import jax
import numpy as np
import pytest

import msjax as ms
from tests import reference
from tests.plants import random_covariance, random_multisine

BETWEEN = np.array([0.0, 0.3, 1.1, -1.7, 2.9])
ON_BINS = 2 * np.pi * np.array([3, 6, 9]) / 21


def estimate(dc=True, n=21, m=3, omega=ON_BINS):
    rng = np.random.default_rng(0)
    u = random_multisine(rng, omega, 2, m, dc)
    y, cov = rng.normal(size=(m, n, 2)), random_covariance(rng, 2)
    return u, y, cov, ms.estimate_frf(u, y, 1.0, noise_cov=cov)


@pytest.mark.parametrize(
    ("dc", "n", "m", "first_tap"), [(True, 21, 3, 0), (True, 20, 3, -3), (False, 20, 2, 1)]
)
def test_matches_the_papers_formula_and_its_variance(dc, n, m, first_tap):
    u, y, cov, frf = estimate(dc, n, m)
    lags = first_tap + np.arange(6 + dc)
    gamma = np.exp(-1j * np.outer(lags, reference.signed_frequencies(u)))
    stacked, _ = reference.stacked_estimate(u, y, 1.0)
    z_inverse = np.linalg.inv(reference.z_matrix(u, 1.0, n))
    result = ms.interpolate_frf(frf, BETWEEN, 1.0, first_tap=first_tap)
    for omega, response, std in zip(BETWEEN, result.response, result.std, strict=True):
        weights = np.linalg.solve(gamma.conj(), np.exp(-1j * omega * lags))
        weights = np.kron(weights[:, None], np.eye(2))
        np.testing.assert_allclose(response, stacked.T @ weights, atol=1e-12)
        variance = np.outer(np.diag(cov), np.diag(weights.T @ z_inverse @ weights.conj()).real)
        np.testing.assert_allclose(np.square(np.asarray(std)), variance)


def test_on_whole_periods_the_estimate_is_the_etfe():
    u, y, _, frf = estimate(omega=2 * np.pi * np.array([3, 6, 30]) / 21)
    inputs = np.array([[reference.inputs(u, i, t) for t in range(21)] for i in range(3)])
    xi, upsilon = (np.fft.fft(x, axis=1)[:, [0, 3, 6, 9]].transpose(1, 2, 0) for x in (inputs, y))
    np.testing.assert_allclose(frf.response, upsilon @ np.linalg.pinv(xi), atol=1e-12)


def test_at_the_lines_it_is_the_estimate_however_slow_they_are():
    omega = np.linspace(0.003, 0.6, 200)
    frf = ms.FRF.from_response(omega, 1 / (1 + 1j * omega), std=0.1)
    result = ms.interpolate_frf(frf, omega, 1.0)
    np.testing.assert_allclose(result.response, frf.response, rtol=1e-11)
    np.testing.assert_allclose(result.std, 0.1)


def test_it_is_accurate_where_the_taps_are_not():
    # Points of the unit circle with rational coordinates allow exact arithmetic.
    def exact_point(t):
        return np.array([[1 - t * t, 2 * t], [-2 * t, 1 - t * t]]) / (1 + t * t)

    def inverse(z):
        return z.T / (z[0, 0] ** 2 + z[0, 1] ** 2)

    tangents, between = [Fraction(k, 40) for k in range(-10, 11)], Fraction(3, 80)
    values = np.random.default_rng(1).integers(-9, 9, 11)
    expected = 0
    for j, own in enumerate(map(exact_point, tangents)):
        term = np.eye(2, dtype=object) * int(values[abs(j - 10)])
        for other in map(exact_point, tangents[:j] + tangents[j + 1 :]):
            term = term @ (exact_point(between) - other) @ inverse(own - other)
        expected = expected + term
    frf = ms.FRF.from_response(2 * np.arctan(np.arange(11) / 40), values)
    result = ms.interpolate_frf(frf, 2 * np.arctan(3 / 80), 1.0)
    np.testing.assert_allclose(result.response[0], complex(*expected[:, 0]), rtol=1e-12)
    assert np.isnan(result.std).all()


def test_it_warns_where_it_amplifies_noise():
    frf = ms.FRF.from_response([0, 0.1, 0.2, 0.3], [1, 1, 1, 1], std=0.01)
    with pytest.warns(UserWarning, match=r"amplifies noise.* 1 of the frequencies \(2 to 2"):
        result = ms.interpolate_frf(frf, [0.15, 2.0], 1.0)
    np.testing.assert_allclose(result.std[:, 0, 0], 0.01 * np.asarray(result.amplification))


def test_it_warns_in_aliased_bands_only():
    # The last line folds onto 2.5, between π and the one before.
    frf = ms.FRF.from_response([0, 0.8, 1.7, 2 * np.pi + 2.5], [1, 1, 1, 1], std=0.01)
    omega = [0.4, 1.2, 1.7, 2.2, 2.5, 2 * np.pi + 0.4, 2 * np.pi + 2.5]
    with pytest.warns(UserWarning, match="3 of the frequencies.*aliased band"):
        result = ms.interpolate_frf(frf, omega, 1.0)
    assert result.aliased.tolist() == [False, False, False, True, True, True, False]


@pytest.mark.parametrize("n", [21, 20])
def test_traced_values_and_slopes_even_at_a_line(n):
    frf = estimate(n=n)[3]
    omega = np.array([ON_BINS[0], 1.1])

    def evaluate(frf, omega):
        result = ms.interpolate_frf(frf, omega, 1.0)
        return result.response, result.std

    traced = jax.jit(lambda f, w: jax.jvp(lambda w: evaluate(f, w), (w,), (w * 0 + 1,)))
    nearby = [evaluate(frf, omega + step) for step in (0, 1e-6, -1e-6)]
    for value, slope, at, above, below in zip(*traced(frf, omega), *nearby, strict=True):
        np.testing.assert_allclose(value, at, atol=1e-12)
        np.testing.assert_allclose(slope, (np.asarray(above) - np.asarray(below)) / 2e-6, atol=1e-7)
