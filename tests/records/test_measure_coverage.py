"""The stated errors of measure_frf against the scatter of repeated simulated measurements."""

import numpy as np
import pytest

import msjax as ms
from msjax._arrays import to_host
from tests import laboratory as lab

CONDITIONS = [
    "colored",
    "two periods",
    "one period",
    "input noise",
    "closed loop",
    "transient",
    "short transient",
    "distortion",
]

# In a few runs the residual of a fitted transient is not quite white.
pytestmark = pytest.mark.filterwarnings("ignore:The noise is not white")


def linear_fit(frf, plant):
    """Fit the plant's numerator: the squared standardised errors, and the test of the fit."""
    n = len(plant.num)
    powers = np.exp(-1j * np.outer(frf.omega * lab.DT, np.arange(3)))
    shapes = powers / (powers @ plant.den)[:, None]
    slopes = np.einsum("lk,ab->kalb", shapes, np.eye(n * n)).reshape(-1, *frf.response.shape)
    jacobian = frf.whiten(slopes).reshape(len(slopes), -1).T
    error = frf.whiten(frf.response - plant.response(frf.omega)).ravel()
    theta, cost, *_ = np.linalg.lstsq(jacobian, error)
    variance = np.diag(np.linalg.inv(jacobian.T @ jacobian)) * frf.noise_level.inflation(n)
    return theta**2 / variance, frf.noise_level.p_value(cost[0], len(error) - len(theta), n)


@pytest.mark.parametrize("n", [1, 2], ids=["SISO", "MIMO"])
@pytest.mark.parametrize("name", CONDITIONS)
def test_regions_and_fits_have_their_stated_errors(name, n):
    rng, inside, squares, p_values = np.random.default_rng(n), [], [], []
    runs = 100 if n == 1 else 40
    for _ in range(runs):
        plant, records, options = lab.condition(name, rng, n)
        frf = to_host(ms.measure_frf(*records, period=lab.PERIOD, **options))
        np.testing.assert_allclose(frf.omega, lab.omega_of(lab.BINS))
        inside.append(lab.covered(frf, plant.response(frf.omega)))
        square, p_value = linear_fit(frf, plant)
        squares.append(square)
        p_values.append(p_value)
    print(f"\n{name}, {n}×{n}: {100 * np.mean(inside):.1f} %, variance {np.mean(squares):.2f}")
    assert 0.943 <= np.mean(inside) <= 0.96  # docs/accuracy.md has 94.6 to 95.7 %.
    # No line is left behind by the average, at the resonance least of all.
    assert np.mean(inside, axis=(0, 2, 3)).min() > (0.65 if name == "one period" else 0.85)
    # Three standard deviations, as the coefficients of one entry are strongly correlated.
    assert abs(np.mean(squares) - 1) < 3 * np.sqrt(2 / (runs * n * n))
    assert np.mean(np.less(p_values, 0.05)) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / runs)
    if name != "one period":
        assert abs(np.mean(p_values) - 0.5) < 4 / np.sqrt(12 * runs)


@pytest.mark.parametrize("n_periods", [3, 8])
@pytest.mark.parametrize("noise", [0.001, 0.3])
def test_a_mode_that_rings_for_longer_than_a_period(n_periods, noise):
    rng, plant, inside = np.random.default_rng(0), lab.Plant(radius=0.997), []
    for _ in range(30):
        u = lab.multisine(rng, n_periods=n_periods)
        y = plant.from_rest(u) + noise * rng.normal(size=u.shape)
        frf = ms.measure_frf(u, y, lab.DT, period=lab.PERIOD)
        inside.append(lab.covered(frf, plant.response(frf.omega)))
    # At every line, four standard deviations of a share of 30.
    assert np.mean(inside, axis=0).min() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 30)


def test_a_reference_removes_the_bias_of_feedback():
    rng, plant = np.random.default_rng(0), lab.Plant()
    r = lab.multisine(rng, m=400, n_periods=1)
    u, y = plant.in_loop(r, 0.6 * rng.normal(size=r.shape))
    frf = ms.measure_frf(u, y, lab.DT, reference=r, noise="colored")
    truth, std = plant.response(frf.omega), np.asarray(frf.std)
    assert frf.measurement.estimator == "instrumental_variables"
    assert 0.6 < np.mean(np.abs(frf.response - truth) ** 2 / std**2) < 1.4
    U, Y = (np.fft.rfft(x[:, :, 0])[:, lab.BINS] for x in (u, y))
    direct = (Y * U.conj()).sum(axis=0) / (np.abs(U) ** 2).sum(axis=0)
    assert np.mean(np.abs(direct - truth[:, 0, 0]) ** 2 / std[:, 0, 0] ** 2) > 3


def test_input_noise_does_not_shrink_the_response_over_many_experiments():
    rng, plant = np.random.default_rng(0), lab.Plant()
    u = lab.multisine(rng, m=200, n_periods=2)
    y = plant.steady(u) + 0.01 * rng.normal(size=u.shape)
    frf = ms.measure_frf(u + 0.5 * rng.normal(size=u.shape), y, lab.DT)
    # Plain least squares gives 0.945 here, and the mean scatters by 0.002.
    assert np.mean(frf.response / plant.response(frf.omega)).real == pytest.approx(1, abs=0.008)


def test_detection_lines_give_the_total_error_of_one_realisation():
    rng, plant, ratios = np.random.default_rng(0), lab.Plant(radius=0.5), []
    omega = ms.frequency_grid(0.04, 20, 1 / (2048 * lab.DT), harmonics="odd_detection")
    bins = np.round(omega / lab.omega_of(1, 2048)).astype(int)
    for _ in range(30):
        u = lab.multisine(rng, n_periods=2, bins=bins, period=2048)
        # The linear term cancels the cubic's share of the best linear approximation.
        y = plant.steady(u + 0.02 * (u**3 - 3 * u) + 0.2 * u**2) + 1e-3 * rng.normal(size=u.shape)
        frf = ms.measure_frf(u, y, lab.DT, noise="auto")
        ratios.append(np.abs(frf.response - plant.response(omega)) ** 2 / np.asarray(frf.std) ** 2)
    found = frf.measurement
    assert found.noise == "total"
    assert 0.7 < np.mean(ratios) < 1.4
    level = np.asarray(found.detection_amplitude / found.detection_noise)[:, 0]
    odd = np.asarray(found.detection_odd)
    assert np.median(level[~odd]) > 2 * np.median(level[odd]) > 20
    assert np.median(found.detection_noise) == pytest.approx(2e-3 / np.sqrt(4096), rel=0.1)
    np.testing.assert_allclose(np.hypot(found.noise_std, found.distortion_std), frf.std)
