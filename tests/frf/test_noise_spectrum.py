"""Coloured noise: its table, its samples, and the FRFs that are estimated under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import msjax as ms

DT, N = 0.1, 512
PLANT = ms.TransferFunction([4], [1, 0.4, 4])
OMEGA = 2 * np.pi / (64 * DT) * np.arange(1, 13)
U = ms.design_multisine(OMEGA)
RED = ms.NoiseSpectrum.from_filter(ms.TransferFunction([1], [1, 1]), DT, 0.02)


def test_a_table_is_a_power_law_between_its_lines_and_level_beyond():
    noise = ms.NoiseSpectrum([0, 1, 100], [3, 1, 1e-4])
    found = noise.at([0, 0.5, 1, 10, 100, 1e4]).real.ravel()
    np.testing.assert_allclose(found, [3, 3**0.5, 1, 1e-2, 1e-4, 1e-4])


def test_a_discrete_filter_has_the_spectrum_that_scipy_gives():
    b, a = scipy.signal.butter(2, 0.3)
    noise = ms.NoiseSpectrum.from_filter(ms.from_scipy(scipy.signal.dlti(b, a, dt=DT)), DT, 2.0)
    gains = scipy.signal.freqz(b, a, OMEGA * DT)[1]
    np.testing.assert_allclose(noise.at(OMEGA).real.ravel(), 2 * abs(gains) ** 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 1], [1, 1]), "must ascend"),
        (([1, 2], [1, 1, 1]), r"shape \(3,\)"),
        (([1, 2], [-20, -30]), "decibels"),
        (([1, 2], [1, 0]), "at line 1"),
        (([1], [[[1, 2], [2, 1]]]), "positive definite"),
        (([1], [[[1, 0.5j], [0.5j, 1]]]), "Hermitian"),
        (([1, 2], [1, np.nan]), "covariance"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.NoiseSpectrum(*arguments)


def test_results_that_need_white_noise_refuse_a_spectrum():
    y = ms.simulate(PLANT, U, DT, N)
    calls = [
        lambda: ms.fit_time_domain(PLANT, U, y, DT, RED),
        lambda: ms.prediction_error(PLANT, U, y, DT, RED),
        lambda: ms.sample_frf(0, PLANT, U, DT, N, RED, estimate_noise=True),
        lambda: ms.frf_error_bound(U, DT, N, RED, 0.1),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="needs white noise"):
            call()
    with pytest.raises(ValueError, match="but there are 1"):
        ms.sample_frf(0, PLANT, U, DT, N, ms.NoiseSpectrum([1], [[1, 2]]))


@pytest.mark.parametrize("n", [N, 500])
def test_a_level_spectrum_is_white_noise(n):
    level = ms.NoiseSpectrum([1, 2], [0.01, 0.01])
    white, same = (ms.sample_frf(0, PLANT, U, DT, n, x) for x in (0.01, level))
    np.testing.assert_allclose(same.cov, white.cov, atol=1e-15)
    np.testing.assert_allclose(ms.fit(same, PLANT).std, ms.fit(white, PLANT).std, 1e-6)
    assert white.exact and not same.exact


def test_samples_have_the_cross_spectrum_that_welch_finds():
    omega = np.linspace(0.1, 31.4, 300)
    mixing = np.stack(
        [[1 / (1 + 0.3j * omega), 0 * omega], [np.exp(-0.2j * omega), 0.5 + 0 * omega]]
    )
    cov = np.einsum("akl,bkl->lab", mixing, mixing.conj())
    silent = ms.StateSpace([[-1]], [[0]], [[0], [0]])
    y = np.asarray(
        ms.simulate(silent, np.zeros(2**17), DT, noise_cov=ms.NoiseSpectrum(omega, cov), key=0)
    )
    cycles, found = scipy.signal.csd(y.T[None], y.T[:, None], nperseg=128, detrend=False)
    for k in (8, 20, 50):
        true = cov[abs(omega - 2 * np.pi * cycles[k] / DT).argmin()]
        scale = np.sqrt(np.outer(true.diagonal(), true.diagonal())).real
        # 2000 overlapping segments leave 2.4 % of each scale.
        assert (abs(found[..., k] / 2 - true) < 0.1 * scale).all()


def scores(trial, truth, runs=1500):
    """The mean of |error|²/std² at each entry."""
    frfs = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), runs))
    errors = np.asarray(frfs.response) - np.asarray(truth)[None]
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / runs**0.5).all()
    return (abs(errors) ** 2).mean(axis=0) / (np.asarray(frfs.std) ** 2).mean(axis=0)


@pytest.mark.parametrize(("n", "shift"), [(N, 0), (500, 0), (N, 2 * np.pi / DT)])
def test_the_stated_errors_come_true_with_leakage_aliasing_and_input_noise(n, shift):
    u = ms.design_multisine(np.sort(abs(shift - OMEGA)))
    noise = ms.NoiseSpectrum(RED.omega, RED.covariance, inputs=None if shift else 0.002)
    plant = ms.TransferFunction([0.5, 1], [1, 1])

    def trial(key):
        y = ms.simulate(plant, u, DT, n, noise_cov=noise, key=key)
        return ms.estimate_frf(u, y, DT, noise_cov=noise)

    # 1500 runs leave a variance uncertain by 2.6 %.
    assert abs(scores(trial, plant.response(u.omega)) - 1).max() < 0.1


def test_the_colour_is_estimated_between_periods_and_comes_back_from_the_frf(tmp_path):
    u = ms.design_multisine(OMEGA, n_experiments=8)
    y = ms.simulate(PLANT, u, DT, 64 * 101, noise_cov=RED, key=0)
    kernel = ms.estimate_frf(u, y, DT, noise_cov="colored")
    for frf in (kernel, ms.measure_frf(u, y, DT, noise="colored")):
        noise = ms.NoiseSpectrum.of(frf)
        # 800 degrees of freedom leave 3.5 %, and the period's leakage adds a few at the top.
        np.testing.assert_allclose(noise.at(OMEGA), RED.at(OMEGA), rtol=0.25)
        np.testing.assert_allclose(ms.sample_frf(0, PLANT, u, DT, 6464, noise).std, frf.std, 1e-6)
    noise = ms.NoiseSpectrum(noise.omega, noise.covariance, inputs=0.1)
    ms.save(tmp_path / "noise.json", noise)
    jax.tree.map(np.testing.assert_array_equal, ms.load(tmp_path / "noise.json"), noise)


def test_the_information_has_a_derivative_by_the_noise():
    def size(level):
        noise = ms.NoiseSpectrum([1.0, 10.0], jnp.stack([level, 1e-3]))
        return jnp.trace(ms.fisher_information(PLANT, U, DT, N, noise))

    slope = (size(0.01 + 1e-7) - size(0.01 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.grad(size)(0.01), slope, 1e-6)


def test_smoothing_keeps_a_power_law_and_cuts_the_scatter():
    omega = 2 * np.pi / (N * DT) * np.arange(4, 200)
    u, true = ms.design_multisine(omega), ms.NoiseSpectrum([0.1, 100], [1e-2, 1e-5])
    exact = ms.NoiseSpectrum.of(ms.sample_frf(0, PLANT, u, DT, N, true), smooth=9)
    np.testing.assert_allclose(exact.covariance, true.at(omega), 1e-9)
    y = ms.simulate(PLANT, u, DT, 26 * N, noise_cov=true, key=0)
    frf = ms.estimate_frf(u, y, DT, noise_cov="colored")
    raw, pooled = (ms.NoiseSpectrum.of(frf, smooth=k).covariance / true.at(omega) for k in (1, 9))
    assert pooled.real.std() < raw.real.std() / 2 and abs(pooled.real.mean() - 1) < 0.05


def test_what_has_no_one_meaning_is_refused():
    with pytest.raises(ValueError, match="above the Nyquist frequency"):
        ms.sample_frf(0, PLANT, ms.design_multisine([60]), DT, N, ms.NoiseSpectrum(1, 1, inputs=1))
    with pytest.raises(ValueError, match="the filter runs at"):
        ms.NoiseSpectrum.from_filter(ms.discretize(PLANT, 2 * DT, "zoh"), DT)
