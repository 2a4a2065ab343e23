import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msjax as ms
from tests import reference
from tests.plants import (
    leaky_aliased_experiment,
    random_covariance,
    random_multisine,
    random_system,
    transfer,
    two_modes,
)


def assert_close(actual, expected, tol=1e-9):
    assert np.abs(np.asarray(actual) - expected).max() <= tol * np.abs(expected).max()


@pytest.mark.mostly_slow(
    "1-1-1-False-False", "3-1-2-True-True", "2-2-2-False-True", "2-2-2-True-False"
)
@pytest.mark.parametrize("leakage", [False, True])
@pytest.mark.parametrize("dc", [False, True])
@pytest.mark.parametrize(
    ("n_y", "n_u", "m"),
    [(1, 1, 1), (3, 1, 2), (2, 2, 2), pytest.param(2, 3, 4, marks=pytest.mark.optimised)],
)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32 - 1), aliased=st.booleans())
def test_matches_the_paper(n_y, n_u, m, dc, leakage, seed, aliased):
    rng = np.random.default_rng(seed)
    n, dt, t0 = 46, rng.uniform(0.01, 2), rng.uniform(-3, 3)
    bins = np.append(rng.choice(np.arange(2, 23), 3, replace=False), 1).astype(float)
    bins += leakage * rng.uniform(-0.3, 0.3, 4)
    if aliased:
        bins = np.abs(n * rng.integers(0, 3, 4) + rng.choice([-1, 1], 4) * bins)
    u = random_multisine(rng, np.sort(bins) * 2 * np.pi / (n * dt), n_u, m, dc)
    y = rng.normal(size=(m, n, n_y))
    expected, cov = reference.stacked_estimate(u, y, dt, t0)
    covariance = np.kron(cov, np.linalg.inv(reference.z_matrix(u, dt, n, t0)))

    frf = ms.estimate_frf(u, y, dt, t0=t0)

    assert (frf._noise.coupling is not None) == leakage
    assert_close(frf.stacked(), expected)
    assert_close(frf.noise_cov, cov)
    assert_close(frf.covariance(), covariance)
    variances = np.diag(covariance).real.reshape(n_y, -1, n_u)[:, 1 - dc :: 2]
    assert_close(frf.std**2, variances.transpose(1, 0, 2))


def test_equals_the_fir_estimate_at_the_lines():
    rng = np.random.default_rng(0)
    u, dt = random_multisine(rng, [0.8, 1.9, 8.8], 2, 3, dc=True), 1.0
    y = rng.normal(size=(3, 20, 2))
    taps = reference.fir_estimate(u, y, dt, t0=dt).reshape(7, 2, 2)
    frf = ms.estimate_frf(u, y, dt, t0=dt)
    shifts = np.exp(-1j * np.outer(frf.omega, np.arange(7)) * dt)
    assert_close(frf.response, np.einsum("lr,ruy->lyu", shifts, taps))


@pytest.mark.optimised
@pytest.mark.parametrize("n", [60, 45])
def test_both_kernels_agree_on_repeated_periods(n):
    rng = np.random.default_rng(1)
    u = random_multisine(rng, 2 * np.pi * np.array([1, 4, 9, 17]) / 15, 2, 3, dc=True)
    y = rng.normal(size=(3, n, 2))
    by_fft, dense = ms.estimate_frf(u, y, 1.0), jax.jit(ms.estimate_frf)(u, y, 1.0)
    assert by_fft._noise.coupling is None and dense._noise.coupling is not None
    assert_close(by_fft.response, dense.response, 1e-12)
    assert_close(by_fft.covariance(), dense.covariance(), 1e-12)


@pytest.mark.optimised
def test_200_slow_lines_from_noise_free_data():
    plant = random_system(np.random.default_rng(2), 6, 2, 2, band=(0.01, 0.3))
    u = ms.design_multisine(2 * np.pi * np.arange(1, 201) / 4096, 2)
    frf = ms.estimate_frf(u, ms.simulate(plant, u, 1.0, 8192), 1.0)
    assert_close(frf.response, np.array([transfer(plant)(1j * w) for w in np.asarray(u.omega)]))
    assert 0 < frf.std.min() <= frf.std.max() < 1e-12


def test_a_thousand_leaky_lines_on_three_by_three():
    plant = random_system(np.random.default_rng(3), 6, 3, 3, band=(0.05, 2))
    u = ms.design_multisine(np.linspace(0.01, 3, 1000), 3)
    frf = ms.estimate_frf(u, ms.simulate(plant, u, 1.0, 9001), 1.0)
    assert frf._noise.coupling.shape == (2000, 2000)
    assert_close(frf.response, plant.response(u.omega))


def test_memory_does_not_grow_with_the_record():
    u, dt, _ = leaky_aliased_experiment()

    def scratch(n):
        lowered = jax.jit(lambda y: ms.estimate_frf(u, y, dt)).lower(np.zeros((3, n, 2)))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**21) < 1.5 * scratch(2**17)


def test_whole_periods_are_recognised_inside_jit():
    u = ms.design_multisine(2 * np.pi * np.arange(1, 9) / 32, 2)
    y = ms.simulate(two_modes(), u, 1.0, 64)
    estimate = jax.jit(lambda u, y: ms.estimate_frf(u, y, 1.0))
    assert estimate(u, y)._noise.coupling is None
    assert_close(estimate(u, y).response, two_modes().response(u.omega))
    # Frequencies changed behind the constructor no longer sit on those bins.
    assert not estimate(jax.tree.map(lambda x: 1.01 * x, u), y).valid


@pytest.mark.optimised
def test_a_bad_lane_is_nan_and_leaves_the_others_alone():
    u, dt, n = leaky_aliased_experiment()
    y = np.random.default_rng(4).normal(size=(3, 3, n, 2))
    y[1, 0, 5, 0] = np.nan
    covs = np.stack([np.eye(2), np.eye(2), -np.eye(2)])
    frfs = jax.vmap(lambda y, cov: ms.estimate_frf(u, y, dt, noise_cov=cov))(y, covs)
    assert frfs.valid.tolist() == [True, False, False]
    assert_close(frfs.response[0], ms.estimate_frf(u, y[0], dt).response)


@pytest.mark.optimised
def test_traced_overlap_gives_nan():
    def estimate(omega):
        return ms.estimate_frf(ms.Multisine(omega, 1, 0), jnp.ones(30), 1.0, noise_cov=1).valid

    lanes = np.array([[1.0, 2.0], [1.0, 2 * np.pi - 1.0]])
    assert jax.vmap(estimate)(lanes).tolist() == [True, False]


@pytest.mark.parametrize("leakage", [False, True])
def test_monte_carlo_mean_covariance_and_correlation(leakage):
    rng, runs, n = np.random.default_rng(5), 20_000, 24 - 3 * leakage
    u = random_multisine(rng, 2 * np.pi * np.array([2, 3, 17]) / 24, 2, 3, dc=True)
    cov, plant = random_covariance(rng, 2), two_modes()

    def trial(key):
        frf = ms.estimate_frf(u, ms.simulate(plant, u, 1.0, n, noise_cov=cov, key=key), 1.0)
        return frf.stacked().T.ravel(), frf.noise_cov

    draws, covs = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), runs))
    truth = reference.vec(reference.stacked_model(transfer(plant.to_state_space()), u))
    exact = np.kron(cov, np.linalg.inv(reference.z_matrix(u, 1.0, n)))
    size = np.sqrt(np.diag(exact).real)
    errors = (np.asarray(draws) - truth) / size
    correlation = errors.T @ errors.conj() / runs
    limit = 5 * np.sqrt(2 / runs)
    assert np.abs(errors.mean(axis=0)).max() < limit
    assert np.abs(correlation - exact / np.outer(size, size)).max() < limit
    line = np.tile(np.repeat(np.arange(7), 2), 2)
    assert (np.abs(correlation[line[:, None] != line]).max() > limit) == leakage
    assert_close(np.mean(covs, axis=0), cov, limit / np.sqrt(3 * n - 14))


def test_an_all_zero_output_is_estimated_as_zero():
    u, dt, n = leaky_aliased_experiment()
    y = np.random.default_rng(6).normal(size=(3, n, 2)) * [1, 0]
    frf = ms.estimate_frf(u, y, dt)
    assert np.all(frf.response[:, 1] == 0) and np.all(frf.std > 0)


SINE = ms.Multisine([1.0, 2.0], 1, 0)
PAIR = ms.design_multisine([1.0, 2.0], 2)


@pytest.mark.parametrize(
    ("u", "y", "options", "message"),
    [
        (ms.Multisine([1.0], np.ones((1, 1, 2)), 0), np.ones(9), {}, "too few experiments"),
        (SINE, np.ones(3), {"noise_cov": 1}, "too few samples"),
        (SINE, np.ones(4), {}, "too few samples to estimate the noise"),
        (ms.Multisine([1.0], np.ones((2, 1, 2)), 0), np.ones((2, 9)), {}, "dependent.* at 1 rad/s"),
        (ms.Multisine([1.0], 1, 0, offset=0), np.ones(9), {}, "leave offset out"),
        (ms.Multisine([1, 2 * np.pi + 1], 1, 0), np.ones(9), {}, "overlap.* 1 with 7.28319"),
        (ms.Multisine([np.pi], 1, 0), np.ones(8), {}, "overlap.*Nyquist"),
        (SINE, [1, 2, np.nan, 4, 5, 6], {}, r"y holds NaN.*\(0, 2, 0\)"),
        (SINE, np.ma.masked_greater(np.arange(9.0), 7), {}, "masked values"),
        (PAIR, np.ones((40, 2, 2)), {}, "swapped"),
        (PAIR, np.ones((2, 3, 40)), {}, "swapped"),
        (SINE, np.ones((9, 2)), {"noise_cov": [[1, 2], [2, 1]]}, "not positive definite"),
        (SINE, np.ones((9, 2)), {"noise_cov": np.eye(3)}, "there are 2 outputs"),
        (np.ones(9), np.ones(9), {}, "use measure_frf"),
        (ms.Multisine(np.linspace(0.1, 0.3, 20), 1, 0), np.ones(50), {}, "cannot be told apart"),
        (ms.Multisine(np.linspace(0.1, 3, 5001), 1, 0), np.ones(20_000), {}, "Use whole periods"),
    ],
)
def test_bad_input_is_named(u, y, options, message):
    with pytest.raises(ValueError, match=message):
        ms.estimate_frf(u, y, 1.0, **options)


def test_long_records_fold_alike_on_the_host_and_on_the_device():
    u = ms.design_multisine(2 * np.pi * np.array([1, 7, 900]) / 4096, 2)
    y = np.random.default_rng(8).normal(size=(2, 5 * 4096, 4))
    host, device = ms.estimate_frf(u, y, 1.0), ms.estimate_frf(u, jnp.asarray(y), 1.0)
    fitted = np.einsum(
        "lyu,mlu,kl->mky",
        host.response,
        u.amplitude * np.exp(1j * u.phase),
        np.exp(1j * np.outer(np.arange(5 * 4096), u.omega)),
    )
    error = (y - fitted.real).reshape(-1, 4)
    assert_close(device.response, host.response, 1e-12)
    for frf in (host, device):
        assert_close(frf.noise_cov, error.T @ error / (len(error) - 12))
