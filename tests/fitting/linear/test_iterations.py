import jax
import numpy as np
import pytest

import msjax as ms
from tests import reference
from tests.plants import leaky_aliased_experiment

FIRST_ORDER = ms.MatrixFraction([1], [2])
COUPLED = ms.MatrixFraction(
    [[[0.3, 0.05], [-0.1, 0.2]]], [[[1, 0.5], [-0.4, 2]], [[0.1, 0], [0.02, -0.1]]]
)
CASE_3, DT = ms.Multisine([2.0], 1, -np.pi / 2, offset=0.5), np.pi / 10


def case_3(seed, n=20):
    y = ms.simulate(FIRST_ORDER, CASE_3, DT, n, t0=DT, noise_cov=0.25, key=seed)
    return y, ms.estimate_frf(CASE_3, y, DT, t0=DT, noise_cov=0.25)


@pytest.fixture(scope="module")
def mimo():
    u, dt, n = leaky_aliased_experiment()
    cov = np.array([[0.2, 0.1], [0.1, 0.3]])
    y = ms.simulate(COUPLED, u, dt, n, noise_cov=cov, key=0)
    weight = np.kron(np.linalg.inv(cov), reference.z_matrix(u, dt, n))
    return u, ms.estimate_frf(u, y, dt, noise_cov=cov), weight


def weighted_linear_fit(u, frf, weight, previous):
    """Minimise D_previous⁻¹ (D Ĝ − N) for degrees 1 and 1, by dense least squares."""
    measured = dict(zip(np.asarray(frf.omega), np.asarray(frf.response), strict=True))

    def error(theta):
        D, N0, N1 = np.split(theta.reshape(2, 6), 3, axis=1)

        def at(s):
            g = measured[s.imag] if s.imag >= 0 else measured[-s.imag].conj()
            return np.linalg.solve(np.eye(2) + s * previous, g + s * D @ g - N0 - s * N1)

        return reference.vec(reference.stacked_model(at, u))

    offset = error(np.zeros(12))
    A = np.stack([error(unit) - offset for unit in np.eye(12)], axis=1)
    return np.linalg.solve((A.conj().T @ weight @ A).real, -(A.conj().T @ weight @ offset).real)


def test_levy_is_weighted_least_squares_on_the_equation_error(mimo):
    expected = weighted_linear_fit(*mimo, np.zeros((2, 2)))
    np.testing.assert_allclose(ms.levy(mimo[1], 1, 1).theta, expected, atol=1e-10)


def test_sanathanan_koerner_settles_where_its_weights_reproduce_it(mimo):
    model = ms.sanathanan_koerner(mimo[1], 1, 1)
    expected = weighted_linear_fit(*mimo, np.asarray(model.den)[0])
    np.testing.assert_allclose(model.theta, expected, atol=1e-9)
    assert ms.ml_cost(mimo[1], model) < ms.ml_cost(mimo[1], ms.levy(mimo[1], 1, 1))


def test_instruments_make_the_mimo_cost_stationary(mimo):
    u, frf, weight = mimo
    model = ms.instrumental_variable(frf, 1, 1)
    (D,), (N0, N1) = np.asarray(model.den), np.asarray(model.num)
    fitted = reference.stacked_model(lambda s: np.linalg.solve(np.eye(2) + s * D, N0 + s * N1), u)
    J = np.asarray(ms.jacobian(model, frf.omega))
    gradient = J.conj().T @ weight @ reference.vec(np.asarray(frf.stacked()) - fitted)
    assert np.abs(np.linalg.solve(J.conj().T @ weight @ J, gradient)).max() < 1e-9


def test_on_case_3_instruments_agree_with_both_fits_and_levy_does_not():
    for seed in range(5):
        y, frf = case_3(seed)
        start, theta = ms.levy(frf, 1, 0), np.asarray(ms.instrumental_variable(frf, 1, 0).theta)
        direct = ms.fit_time_domain(start, CASE_3, y, DT, 0.25, t0=DT)
        for fit in (ms.fit(frf, start), direct):
            np.testing.assert_allclose(fit.model.theta, theta, rtol=0, atol=1e-7)
        assert np.abs(np.asarray(start.theta) - theta).max() > 1e-3


def test_on_case_1_levy_is_the_maximum_likelihood_estimate():
    frf = ms.FRF.from_response([0.7], [g := 1.3 - 0.9j], std=1)
    expected = [-g.imag / (0.7 * g.real), abs(g) ** 2 / g.real]
    np.testing.assert_allclose(ms.levy(frf, 1, 0).theta, expected)


def test_one_step_is_the_time_domain_algorithm_with_leakage():
    y, frf = case_3(0, n=23)
    a, b = np.asarray(ms.levy(frf, 1, 0).theta)
    rows = reference.regressor(CASE_3, DT, 23, DT)
    s = -1j * reference.signed_frequencies(CASE_3)
    periodic = reference.stacked_estimate(CASE_3, y, DT, DT)[0][:, 0]
    prefilter = 1 / (a * s + 1)
    regressor = (rows @ np.stack([-s * prefilter * periodic, prefilter], axis=1)).real
    instrument = (rows @ np.stack([-s * b * prefilter**2, prefilter], axis=1)).real
    # y/A = y − a·p·y/A, which takes the samples themselves.
    filtered = np.ravel(y) + a * regressor[:, 0]
    expected = np.linalg.solve(instrument.T @ regressor, instrument.T @ filtered)
    model = ms.instrumental_variable(frf, 1, 0, max_steps=1, tol=0)
    np.testing.assert_allclose(model.theta, expected)


def test_exact_recovery_of_a_sixth_order_system_in_kilohertz():
    omega, modes = np.geomspace(1e3, 1e5, 40), [3e3, 1e4, 5e4]
    den = np.poly([w * (-0.02 + sign * 1j) for w in modes for sign in (1, -1)]).real
    den, num = den / den[-1], np.array([1e-8, 1e-5, 1]) * 1e-6
    frf = ms.FRF.from_response(omega, np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega))
    model = ms.sanathanan_koerner(frf, 6, 2)
    np.testing.assert_allclose(model.theta, [*den[-2::-1], *num[::-1]], rtol=1e-7)


def test_a_bad_lane_is_nan_and_the_limit_has_the_right_derivative():
    def estimate(g):
        frf = ms.FRF.from_response([0, 2.0], jax.numpy.stack([g[0], g[1] + 1j * g[2]]), std=1)
        return ms.instrumental_variable(frf, 1, 0).theta

    g, step = np.array([2.2, 0.3, -0.9]), np.array([0, 1e-4, 0])
    both = jax.jit(jax.vmap(lambda g: (estimate(g), jax.jacrev(estimate)(g))))
    values, slopes = map(np.asarray, both(np.stack([g, g + step, g - step, 0 * g])))
    np.testing.assert_allclose(slopes[0, :, 1], (values[1] - values[2]) / 2e-4, atol=1e-6)
    assert np.isnan(values[3]).all()


def test_bad_input_is_named():
    frf, s = case_3(0)[1], 1j * np.arange(1.0, 5)
    for call, message in [
        (lambda: ms.levy(frf, 2, 1), "4 parameters.*only 3.*interpolate_lmfd"),
        (lambda: ms.levy(ms.FRF.from_response(s.imag, 2 / (s + 1)), 2, 1), "lose rank"),
        (lambda: ms.levy(frf, 1.5, 0), "whole number"),
        (lambda: ms.levy(frf.response, 1, 0), "expected an FRF"),
        (lambda: ms.sanathanan_koerner(frf, 1, 0, max_steps=1), "did not settle in 1 steps"),
        (lambda: ms.sanathanan_koerner(frf, 1, 0, tol=-1), "tol must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
