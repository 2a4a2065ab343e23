import jax
import numpy as np
import pytest
import scipy.stats

import msjax as ms
from tests.plants import leaky_aliased_experiment, random_multisine, two_modes

RUNS = 10_000
COV = np.array([[0.5, 0.3], [0.3, 0.8]])


@pytest.mark.mostly_slow("True-3")
@pytest.mark.parametrize(("leakage", "m"), [(False, 3), (True, 2), (True, 3)])
def test_draws_have_the_law_of_time_domain_estimates(leakage, m):
    omega = 2 * np.pi * (np.array([1, 2, 15]) + 0.37 * leakage * np.array([1, 0, 1])) / 12
    u, plant = random_multisine(np.random.default_rng(0), omega, 2, m, dc=True), two_modes()

    def features(frf):
        error = frf.whiten(frf.response - plant.response(frf.omega))
        return (
            frf.response.real.ravel(),
            frf.response[1:].imag.ravel(),
            frf.noise_cov.ravel(),
            (error**2).sum()[None],
        )

    def direct(key):
        return features(ms.sample_frf(key, plant, u, 1.0, 12, COV, t0=0.4, estimate_noise=True))

    def in_time(key):
        y = ms.simulate(plant, u, 1.0, 12, t0=0.4, noise_cov=COV, key=key)
        return features(ms.estimate_frf(u, y, 1.0, t0=0.4))

    a, b = (
        np.concatenate(ms.monte_carlo(trial, seed, RUNS), axis=1)
        for seed, trial in enumerate((direct, in_time))
    )
    assert scipy.stats.ks_2samp(a, b).pvalue.min() > 1e-3 / a.shape[1]
    # The difference of two correlations has a standard error of at most √(2 / runs).
    assert np.abs(np.corrcoef(a[:, :-1].T) - np.corrcoef(b[:, :-1].T)).max() < 5 * np.sqrt(2 / RUNS)


def test_the_cost_of_the_truth_is_chi_squared_at_any_length():
    (u, dt, _), plant = leaky_aliased_experiment(), two_modes()
    costs = ms.monte_carlo(
        lambda key: ms.ml_cost(ms.sample_frf(key, plant, u, dt, 10**9, COV), plant), 0, RUNS
    )
    assert scipy.stats.kstest(costs, scipy.stats.chi2(76).cdf).pvalue > 1e-3


def test_z_is_factored_outside_the_trial():
    u, dt, n = leaky_aliased_experiment()
    trial = jax.make_jaxpr(lambda key: ms.sample_frf(key, two_modes(), u, dt, n, COV))
    assert "cholesky" not in str(trial(jax.random.key(0)))


@pytest.mark.slow
def test_a_stack_of_estimates_can_be_read_whole():
    u, dt, n = leaky_aliased_experiment()
    one = ms.sample_frf(0, two_modes(), u, dt, n, COV)
    fits, frfs = ms.monte_carlo(
        lambda key: (
            ms.fit(frf := ms.sample_frf(key, two_modes(), u, dt, n, COV), two_modes()),
            frf,
        ),
        0,
        3,
    )
    np.testing.assert_allclose(frfs.std[2], one.std)
    np.testing.assert_allclose(frfs.noise_cov[2], COV)
    last = jax.tree.map(lambda leaf: leaf[2], fits)
    np.testing.assert_array_equal(fits.model.theta[2], last.model.theta)
    np.testing.assert_allclose(fits.model.response(1.0)[2], last.model.response(1.0))
    np.testing.assert_allclose(fits.model.poles()[2], last.model.poles())
    np.testing.assert_allclose(fits.p_value[2], last.p_value)
    with pytest.raises(ValueError, match="stack of several"):
        ms.fit(one, fits.model)
