"""The case study gives the paper's numbers, with its misprints corrected."""

import numpy as np
import pytest
from click.testing import CliRunner

import msjax as ms
from experiments.case_study import __main__ as command
from experiments.case_study import bounds, consistency, distribution


def variance_of_a1(omega, n):
    """The first-order variance in case 1, from the library's J and covariance."""
    plant, u = distribution.experiment()[0], ms.Multisine([omega], 1, -np.pi / 2)
    frf = ms.sample_frf(0, plant, u, 2 * np.pi / omega / 10, n, distribution.SIGMA**2)
    J = np.asarray(ms.jacobian(plant, frf.omega))
    return np.linalg.inv(J.conj().T @ np.linalg.solve(frf.covariance(), J))[0, 0].real


@pytest.mark.parametrize(("n", "expected"), [(20, 0.108), (60, 0.036)])
def test_case_1_approximate_variance(n, expected):
    assert variance_of_a1(distribution.OMEGA, n) == pytest.approx(expected)
    assert distribution.approximate_variance(n) == pytest.approx(expected)


def test_case_1_best_frequency_and_the_corrected_misprints():
    plant, u = distribution.experiment()
    best = 1 / (2**0.5 * distribution.A1)
    assert np.argmin([variance_of_a1(best * k, 20) for k in (0.999, 1, 1.001)]) == 1
    static, gain = np.ravel(plant.response([0, best]))
    assert 20 * np.log10(abs(static / gain)) == pytest.approx(1.76, abs=0.005)
    power = np.mean(np.square(np.asarray(ms.simulate(plant, u, distribution.DT, 20))))
    assert 10 * np.log10(power / 0.8**2) == pytest.approx(3.2, abs=0.05)
    covariance = np.asarray(distribution.measure(0, 20).covariance())
    np.testing.assert_allclose(0.8**2 * np.linalg.inv(covariance), 20 / 4 * np.eye(2), atol=1e-12)
    # The record length at which the paper's rule of thumb is first met.
    assert 20 * covariance[0, 0].real / 2 / (0.1 * gain.real) ** 2 == pytest.approx(72)


def test_case_1_follows_the_exact_ratio_law_and_not_the_normal_one():
    exact, normal = distribution.distances(distribution.estimates([20], 20_000)[0], 20)
    assert exact < 1.95 / 20_000**0.5 < normal  # Kolmogorov's limit at 0.1 %


def profile_likelihood_errors(n, runs):
    """‖θ̂ − θ₀‖ in case 3 among the runs that meet the Jacobian condition, without the library."""
    noise = np.random.default_rng(0).normal(size=(3, runs, 1)) / np.sqrt(n)
    static, line = 2 + noise[0], 2 / (1 + 2j) + (noise[1] + 1j * noise[2]) / np.sqrt(2)
    a, s = np.linspace(0.4, 1.8, 401), np.array([0, -2j, 2j])
    shape = 1 / (1 + 2j * a[None])
    projection, size = static + 2 * (line * shape.conj()).real, 1 + 2 * np.abs(shape) ** 2
    best = (projection**2 / size).argmax(axis=1)
    a, b = np.append(a[best], 1), np.append((projection / size)[np.arange(runs), best], 2)
    pole = 1 / (np.outer(a, s) + 1)
    J = np.stack([-np.outer(b, s) * pole**2, pole], axis=-1)
    return np.hypot(a - 1, b - 2)[np.linalg.norm(J - J[-1], 2, axis=(1, 2)) <= 0.2 * 0.834981229]


@pytest.mark.mostly_slow("300-0.86-6.8")
@pytest.mark.parametrize(("n", "share", "ratio"), [(20, 0.29, 8.4), (300, 0.86, 6.8)])
def test_case_3_bounds_against_the_runs(n, share, ratio):
    (row,) = bounds.compare([n], 30_000)
    assert row.failures == 0
    assert row.frf_bound / row.frf_quantile == pytest.approx(3.9, abs=0.2)
    # Each quantile has a standard error of up to 0.8 %.
    assert row.parameter_bound / row.parameter_quantile == pytest.approx(ratio, rel=0.04)
    expected = np.quantile(profile_likelihood_errors(n, 30_000), 0.9)
    assert row.parameter_quantile == pytest.approx(expected, rel=0.05)
    assert row.mean_square < row.mean_square_bound
    # The reference shares come from 2000 runs, with a standard error of 0.01.
    assert row.share_in_condition == pytest.approx(share, abs=0.03)


def test_fading_experiments_help_as_the_sum_of_their_squares():
    simulated, exact = consistency.rms_errors([consistency.fading(8, 0.5)], [32], 1000)
    # Each of 4 lines has the amplitude 1/√2, so Z = 32 · 2 · (1/8) · Σ 1/i.
    expected = np.trace(consistency.NOISE_COV) / 2 / (8 * (1 + 1 / 2 + 1 / 3 + 1 / 4))
    assert exact**2 == pytest.approx(expected)
    assert simulated**2 == pytest.approx(expected, rel=5 / np.sqrt(8 * 1000))


def test_the_command_writes_a_figure(tmp_path):
    result = CliRunner().invoke(command.main, ["aliasing", "--out", str(tmp_path)])
    assert "4/7: no_overlap = True" in result.output and "1/2: no_overlap = False" in result.output
    assert (tmp_path / "paper-aliasing.png").read_bytes().startswith(b"\x89PNG")
