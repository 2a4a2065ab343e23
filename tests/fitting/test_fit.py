import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats

import msjax as ms
from tests import reference
from tests.plants import leaky_aliased_experiment, transfer, two_modes

COV = np.array([[0.04, 0.015], [0.015, 0.02]])
LAG = ms.MatrixFraction([1.0], [2.0])
SINE = ms.Multisine([0.7, 2.0, 3.1], 1.0, [0.1, 1.0, 2.0], offset=0.5)


@pytest.fixture(scope="module")
def mimo():
    u, dt, n = leaky_aliased_experiment()
    y = ms.simulate(two_modes(), u, dt, n, t0=0.3, noise_cov=COV, key=0)
    return u, y, dt


@pytest.fixture(scope="module")
def frf():
    return ms.sample_frf(0, LAG, SINE, 0.3, 40, 0.25)


def minimum(frf, model, **options):
    """The optimum by SciPy, on a cost written out from the FRF's covariance."""
    weight = np.linalg.inv(frf.covariance())
    s = -1j * reference.signed_frequencies(SINE)

    def cost(theta):
        error = reference.vec(frf.stacked()) - theta[1] / (theta[0] * s + 1)
        return (error.conj() @ weight @ error).real + options.get("penalty", lambda _: 0)(theta)

    return scipy.optimize.minimize(
        cost, model.theta, method="Nelder-Mead", bounds=options.get("bounds"), tol=1e-12
    ).x


def test_costs_match_the_paper_and_differ_by_a_constant(mimo):
    u, y, dt = mimo
    frf, gaps = ms.estimate_frf(u, y, dt, t0=0.3, noise_cov=COV), []
    for model in (two_modes(), two_modes(delay=0.02)):
        g = transfer(model.to_state_space())
        two_step, direct = ms.ml_cost(frf, model), ms.prediction_error(model, u, y, dt, COV, t0=0.3)
        assert two_step == pytest.approx(reference.frf_cost(g, u, y, dt, COV, 0.3), rel=1e-9)
        assert direct == pytest.approx(reference.time_cost(g, u, y, dt, COV, 0.3), rel=1e-9)
        gaps.append(float(direct - two_step))
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-9)


@pytest.mark.mostly_slow("None")
@pytest.mark.parametrize("cov", [COV, None])
def test_direct_and_two_step_estimates_agree(mimo, cov):
    u, y, dt = mimo
    start, held = two_modes(), ["input_shapes[0,0]", "input_shapes[1,0]"]
    frf = ms.estimate_frf(u, y, dt, t0=0.3, noise_cov=cov)
    two_step = ms.fit(frf, start, fixed=held, criterion="logdet" if cov is None else "squares")
    direct = ms.fit_time_domain(start, u, y, dt, cov, t0=0.3, fixed=held)
    assert two_step.converged and direct.converged
    np.testing.assert_allclose(direct.model.theta, two_step.model.theta, rtol=0, atol=1e-7)
    if cov is None:
        error = np.reshape(y - ms.simulate(direct.model, u, dt, y.shape[1], t0=0.3), (-1, 2))
        for result in (direct, two_step):
            np.testing.assert_allclose(result.noise_cov, error.T @ error / len(error), rtol=1e-7)
    else:
        np.testing.assert_allclose(direct.covariance, two_step.covariance, atol=1e-9)


def test_logdet_minimises_the_determinant():
    plant = ms.TransferFunction([[2.0], [1.0]], [1, 1])
    y = np.asarray(ms.simulate(plant, SINE, 0.3, 12, noise_cov=10 * COV, key=1))
    rows = reference.regressor(SINE, 0.3, 12)

    def logdet(theta):
        g = reference.stacked_model(lambda s: theta[:2, None] / (s + theta[2]), SINE)
        error = y[0] - (rows @ g).real
        return np.linalg.slogdet(error.T @ error)[1]

    expected = scipy.optimize.minimize(logdet, plant.theta, method="Nelder-Mead", tol=1e-12).x
    fit = ms.fit(ms.estimate_frf(SINE, y, 0.3), plant, criterion="logdet")
    np.testing.assert_allclose(fit.model.theta, expected, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("start", [[1.0, 2.0], [0.05, 20.0]])
def test_agrees_with_scipy(frf, start):
    fit = ms.fit(frf, LAG.with_theta(start))
    assert fit.status == ms.Status.CONVERGED
    np.testing.assert_allclose(fit.model.theta, minimum(frf, LAG), rtol=1e-6)
    assert fit.cost == pytest.approx(float(ms.ml_cost(frf, fit.model)))
    assert fit.p_value == pytest.approx(scipy.stats.chi2.sf(fit.cost, 5))


@pytest.mark.optimised
@pytest.mark.parametrize("bounds", [([0, 0], [0.7, 9]), {"den": (None, 0.7)}])
def test_bounds(frf, bounds):
    fit = ms.fit(frf, LAG, bounds=bounds)
    expected = minimum(frf, LAG.with_theta([0.6, 2]), bounds=[(0, 0.7), (0, 9)])
    assert fit.converged and fit.model.theta[0] == 0.7
    np.testing.assert_allclose(fit.model.theta, expected, rtol=1e-6)


@pytest.mark.parametrize("fixed", ["den", [0], [True, False]])
def test_fixed_parameters_keep_their_values(frf, fixed):
    fit = ms.fit(frf, LAG, fixed=fixed)
    expected = minimum(frf, LAG, bounds=[(1, 1), (0, 9)])
    np.testing.assert_allclose(fit.model.theta, expected, rtol=1e-6)
    assert fit.std[0] == 0 and fit.std[1] > 0 and fit.dof == 6


@pytest.mark.mostly_slow("None", "optimizer2")
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.02)])
def test_optimisers_with_a_penalty(frf, optimizer):
    fit = ms.fit(frf, LAG, optimizer=optimizer, penalty=lambda m: 20 * m.theta[1] ** 2)
    assert fit.converged
    expected = minimum(frf, LAG, penalty=lambda theta: 20 * theta[1] ** 2)
    np.testing.assert_allclose(fit.model.theta, expected, rtol=1e-5)


def test_an_optimiser_that_has_not_arrived_says_so(frf):
    fit = ms.fit(frf, LAG, optimizer=optax.sgd(1e-6), max_steps=10)
    assert fit.status == ms.Status.MAX_STEPS and "NOT CONVERGED" in str(fit)


@pytest.mark.optimised
def test_a_redundant_state_space_reaches_the_same_response(frf):
    fit = ms.fit(frf, ms.StateSpace(-1.3, 0.5, 3.0), fixed="D")
    minimal = ms.fit(frf, LAG)
    assert fit.converged and fit.dof == minimal.dof
    np.testing.assert_allclose(fit.model.response(1.0), minimal.model.response(1.0), rtol=1e-7)
    assert fit.undetermined.tolist() == [False, True, True, False]
    np.testing.assert_allclose(fit.modes().frequency_std, minimal.modes().frequency_std, rtol=1e-6)


@pytest.mark.optimised
def test_noise_free_data_and_extreme_units():
    plant = ms.TransferFunction([3e-6 * 1e20], np.poly(1e5 * np.array([-1, -2, -3, -5])))
    u = ms.design_multisine(1e4 * np.arange(1, 40))
    frf = ms.estimate_frf(u, ms.simulate(plant, u, 2 * np.pi / 1e6, 100), 2 * np.pi / 1e6)
    fit = ms.fit(frf, plant.with_theta(1.2 * plant.theta))
    assert fit.converged
    np.testing.assert_allclose(fit.model.theta, plant.theta, rtol=1e-9)


@pytest.mark.optimised
def test_each_lane_has_its_own_status(frf):
    starts = jnp.array([[1.0, 2.0], [jnp.nan, 2.0], [300.0, -50.0]])
    fits = jax.vmap(lambda theta: ms.fit(frf, LAG.with_theta(theta), max_steps=8))(starts)
    assert fits.status.tolist() == [ms.Status.CONVERGED, ms.Status.NOT_FINITE, ms.Status.MAX_STEPS]
    assert fits.converged.tolist() == [True, False, False]


def test_undetermined_parameters_are_flagged():
    frf = ms.sample_frf(0, LAG, ms.Multisine(1.0, 1, 0), 0.3, 40, 0.01)
    fit = ms.fit(frf, ms.MatrixFraction([1.0], [2.0, 0.1]))
    assert fit.converged and fit.undetermined.all() and np.isnan(fit.p_value)
    assert "not determined" in str(fit) and "can match any data" in str(fit)


def test_bode_data_without_std_take_the_noise_level_from_the_residual():
    omega = np.linspace(0.1, 5, 200)
    noise = np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j] / np.sqrt(2)
    response = LAG.response(omega)[:, 0, 0] + 0.01 * noise
    known = ms.fit(ms.FRF.from_response(omega, response, 0.01), LAG)
    unknown = ms.fit(ms.FRF.from_response(omega, response), LAG, errors="noise")
    np.testing.assert_allclose(unknown.model.theta, known.model.theta, rtol=1e-7)
    np.testing.assert_allclose(unknown.std, known.std * np.sqrt(known.cost / 398), rtol=1e-6)
    assert known.p_value > 0.01 and np.isnan(unknown.p_value)


def test_summary_gives_the_verdict(frf):
    assert "to the noise level" in str(ms.fit(frf, LAG))
    assert "misses something" in str(ms.fit(frf, ms.MatrixFraction([], [2.0])))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (two_modes(), {}, r"the model has \(outputs, inputs\) = \(2, 2\)"),
        (ms.TransferFunction(1, [1, 0]), {}, "pole on an excited line"),
        (LAG, {"fixed": "gain"}, "no parameter 'gain'; it has den, num"),
        (LAG, {"fixed": [0, 1]}, "every parameter is fixed"),
        (LAG, {"bounds": (2, 1)}, "above the upper bound"),
        (LAG, {"criterion": "logdet"}, "without noise_cov"),
    ],
)
def test_bad_input_is_named(frf, model, options, message):
    with pytest.raises(ValueError, match=message):
        ms.fit(frf, model, **options)


@pytest.mark.slow
def test_a_function_is_read_again_when_a_value_that_it_uses_has_changed(frf):
    outside = {"gain": 1.0, "weight": 0.0}
    model = ms.Parametric(lambda p, s: outside["gain"] * p[1] / (p[0] * s + 1), [1.0, 2.0])

    def penalty(m):
        return outside["weight"] * (m.theta[0] - 3) ** 2

    before, response = ms.fit(frf, model, penalty=penalty), model.response(1.0)
    outside["gain"] = 2.0
    np.testing.assert_allclose(model.response(1.0), 2 * response)
    np.testing.assert_allclose(
        ms.fit(frf, model, penalty=penalty).model.theta,
        before.model.theta / np.array([1, 2]),
        rtol=1e-6,
    )
    outside["weight"] = 1e9
    assert ms.fit(frf, model, penalty=penalty).model.theta[0] == pytest.approx(3, rel=1e-5)
