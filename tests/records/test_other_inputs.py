"""Zippered inputs, sweeps, bursts and noise, from their samples alone."""

import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests import rig
from tests.rig import FS, LINES, N


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def zippered(rng, stretch=1.0):
    return np.stack([rig.steady(rng, stretch * LINES[j::2])[0] for j in range(2)], axis=1)


@pytest.mark.parametrize(("stretch", "m"), [(1, 1), (1.0002, 1), (1, 3)])
def test_zippered_inputs_measure_one_column_at_each_line(rng, stretch, m):
    u = np.stack([zippered(rng, stretch) for _ in range(m)])
    frf = rig.measure(*rig.noisy(rng, u, np.stack([rig.both_from_rest(x) for x in u])))
    np.testing.assert_array_equal(frf.measured[:, 0], np.eye(2, dtype=bool)[np.arange(66) % 2])
    rig.assert_right(frf, stretch * LINES, rig.matrix)
    rig.assert_two_modes(frf)


@pytest.mark.parametrize("size", [0.02, 0.1, 0.6])
def test_hum_on_zippered_inputs(rng, size):
    u, hum = zippered(rng), (rig.tone(50, 8 * N) + rig.tone(60, 8 * N))[:, None]
    frf = rig.measure(*rig.noisy(rng, u + size * hum, rig.both_from_rest(u) + 0.05 * hum))
    rig.assert_right(frf, LINES[LINES != 50], rig.matrix)


@pytest.mark.parametrize("with_reference", [False, True])
def test_a_fit_allows_for_crosstalk_between_zippered_inputs(rng, with_reference):
    r = zippered(rng)
    u = r @ [[1, 0.1], [-0.05, 1]]
    options = {"reference": r} if with_reference else {}
    frf = rig.measure(*rig.noisy(rng, u, rig.both_from_rest(u)), **options)
    fit = ms.identify(frf, 4)
    assert "with up to 10 % of their amplitude" in rig.said(frf) and fit.p_value > 1e-3
    np.testing.assert_allclose(fit.model.response(frf.omega), rig.matrix(LINES), 2e-3, 2e-3)


def sweep(method):
    return np.pad(scipy.signal.chirp(np.arange(8000) / FS, 2, 8, 200, method), (200, 2000))


def noise(rng, n):
    return scipy.signal.lfilter(*scipy.signal.butter(12, 0.4), rng.normal(size=n))


@pytest.mark.parametrize(
    "signal",
    [
        lambda rng: sweep("linear"),
        lambda rng: sweep("logarithmic"),
        lambda rng: np.pad(noise(rng, 5000), (300, 3000)),
        lambda rng: noise(rng, 10_000),
    ],
    ids=["sweep", "logarithmic sweep", "burst", "noise"],
)
def test_an_input_that_is_not_periodic(rng, signal):
    x = signal(rng)
    with pytest.warns(UserWarning, match="taken as a sweep or as noise.*approximate"):
        frf = ms.measure_frf(*rig.noisy(rng, x, rig.from_rest(x)), 1 / FS, noise="auto")
    (error, std), hz = rig.errors(frf), rig.hertz(frf)
    assert hz[0] < 3 and 190 < hz[-1] < 240 and not frf.exact
    assert frf.measurement.exact_period is None and 0.6 < np.median(error / std) < 1.1
    rig.assert_two_modes(frf)


def test_two_random_inputs_in_one_record(rng):
    x = np.c_[noise(rng, 16_000), noise(rng, 16_000)]
    frf = rig.measure(*rig.noisy(rng, x, rig.both_from_rest(x)))
    assert 0.6 < np.median(np.divide(*rig.errors(frf, rig.matrix))) < 1.1


@pytest.mark.parametrize("options", [{}, {"period": 4000}])
def test_a_step_is_too_little_for_a_model(rng, options):
    x = 1.0 * (np.arange(4000) >= 500)
    frf = rig.measure(*rig.noisy(rng, x, rig.from_rest(x)), **options)
    assert "too little excitation for a model" in rig.said(frf)


def test_an_input_of_mere_noise_is_named(rng):
    with pytest.raises(ValueError, match=r"explains none of the outputs.*right channel"):
        rig.measure(rng.normal(size=8 * N), rig.steady(rng)[1])


@pytest.mark.parametrize("exact", [False, True])
def test_hum_during_a_sweep_that_fills_the_record(rng, exact):
    x = scipy.signal.chirp(np.arange(16_000) / FS, 2, 16, 200)
    u, y = rig.noisy(rng, x, rig.from_rest(x) + 0.1 * rig.tone(50.03, len(x)))
    frf = rig.measure(x if exact else u, y)
    assert "such as hum, at 50.03 Hz" in rig.said(frf)
    rig.assert_two_modes(frf)


@pytest.mark.parametrize("size", [0.02, 0.1])
def test_hum_beside_a_pulse_is_not_the_input(rng, size):
    x, hum = np.pad(10 * np.hanning(6), (500, 15_494)), size * rig.tone(49.9, 16_000)
    frf = rig.measure(*rig.noisy(rng, x + hum, rig.from_rest(x) + hum))
    assert frf.measurement.exact_period is None and rig.hertz(frf)[-1] > 150
    assert np.median(np.divide(*rig.errors(frf))) < 1.2


def test_noise_on_zippered_inputs_leaves_the_test_of_fit_right(rng):
    u = zippered(rng)
    y = np.fft.irfft(
        np.einsum("lyu,lu->ly", rig.matrix(np.arange(4001) / 8), np.fft.rfft(u, axis=0)), axis=0
    )
    frf = rig.measure(
        u[:4000] + 1e-3 * rng.normal(size=(4000, 2)), y[:4000] + 2e-5 * rng.normal(size=(4000, 2))
    )
    assert ms.identify(frf, 4).p_value > 1e-3
