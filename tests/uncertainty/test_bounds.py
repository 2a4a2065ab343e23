import jax
import numpy as np
import pytest

import msjax as ms
from tests import reference
from tests.plants import leaky_aliased_experiment, random_multisine

PLANT = ms.MatrixFraction([1], [2])
U, DT = ms.Multisine([2.0], 1, -np.pi / 2, offset=0.5), np.pi / 10
COV = np.array([[0.2, 0.1], [0.1, 0.3]])


@pytest.mark.parametrize("n", [20, 300])
def test_reference_values_of_case_3(n):
    assert ms.frf_error_bound(U, DT, n, 0.25, 0.1) == pytest.approx(8.359595276 / n**0.5, 1e-9)
    bound = ms.parameter_error_bound(PLANT, U, DT, n, 0.25, 0.1, 0.8)
    assert bound == pytest.approx(12.51464552 / n**0.5, 1e-9)
    assert ms.mean_square_error_bound(U, DT, n, 0.25) == pytest.approx(62.73286022 / n, 1e-9)


@pytest.mark.parametrize(("m", "dc"), [(3, True), (2, False)])
def test_with_leakage_the_bounds_use_the_least_eigenvalue_of_z(m, dc):
    u, dt, n = leaky_aliased_experiment(m, dc)
    worst = np.linalg.eigvalsh(COV)[-1] / np.linalg.eigvalsh(reference.z_matrix(u, dt, n))[0]
    root, delta = np.sqrt(4 * (18 + dc)), np.array([0.01, 1])
    expected = 2 * np.sqrt(worst) * (np.sqrt(2 * np.log(2 / delta)) + root)
    np.testing.assert_allclose(ms.frf_error_bound(u, dt, n, COV, delta), expected)
    expected = 4 * worst * (root**2 + 2 * np.sqrt(2 * np.pi) * root + 4)
    np.testing.assert_allclose(ms.mean_square_error_bound(u, dt, n, COV), expected)


def test_on_whole_periods_they_use_the_papers_expression():
    u = random_multisine(np.random.default_rng(0), 2 * np.pi * np.array([3, 6, 9]) / 21, 2, 3, True)
    A = np.asarray(u.amplitude) / 2 * np.exp(1j * np.asarray(u.phase))
    least = min(np.linalg.svd(a, compute_uv=False)[-1] for a in [u.offset, *A.swapaxes(0, 1)]) ** 2
    expected = 2 * np.sqrt(0.3 / (21 * least)) * (np.sqrt(2 * np.log(20)) + np.sqrt(2 * 3 * 7))
    np.testing.assert_allclose(ms.frf_error_bound(u, 1.0, 21, [0.1, 0.3, 0.2], 0.1), expected)
    np.testing.assert_allclose(ms.frf_error_bound(u, 1.0, 21, 0.3, 0.1, n_outputs=3), expected)


@pytest.mark.parametrize("n", [16, 15])
def test_gradient_at_an_orthogonal_design(n):
    def bound(rms):
        u = ms.design_multisine(2 * np.pi * np.array([1, 3]) / 16, 2, rms=rms, phases="schroeder")
        return ms.frf_error_bound(u, 1.0, n, COV, 0.1)

    value, slope = jax.jit(jax.value_and_grad(bound))(2.0)
    np.testing.assert_allclose(slope, -value / 2)


def test_bad_lanes_are_nan():
    def bound(cov, delta, beta):
        return ms.parameter_error_bound(PLANT, U, DT, 20, cov, delta, beta)

    lanes = np.array([[0.25, 0.1, 0.8], [-1, 0.1, 0.8], [0.25, 1.5, 0.8], [0.25, 0.1, 1]])
    assert np.isnan(jax.jit(jax.vmap(bound))(*lanes.T)).tolist() == [False, True, True, True]


def test_bad_input_is_named():
    for arguments, message in [
        ((U, DT, 20, 0.25, 0), r"delta.*\(0, 1\]"),
        ((U, DT, 20, 0.25, 90), r"delta.*\(0, 1\]"),
        ((U, DT, 20, -1, 0.1), "not positive definite"),
        ((U, DT, 2, 0.25, 0.1), "too few samples"),
        ((U, np.pi / 2, 20, 0.25, 0.1), "overlap"),
        ((np.ones(20), DT, 20, 0.25, 0.1), "must be a Multisine"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.frf_error_bound(*arguments)
