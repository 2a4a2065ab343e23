import jax
import numpy as np
import pytest

import msjax as ms

PLANT = ms.MatrixFraction([1], [2])
U = ms.Multisine([2.0], 1, -np.pi / 2, offset=0.5)
S = np.array([0, -2j, 2j])


def jacobians(theta):
    """J of b/(as + 1) by hand, for (..., 2) parameters."""
    a, b = np.moveaxis(np.asarray(theta)[..., None], -2, 0)
    return np.stack([-b * S / (a * S + 1) ** 2, 1 / (a * S + 1)], axis=-1)


def meets(theta, beta):
    distance = np.linalg.norm(jacobians(theta) - jacobians([1, 2]), 2, axis=(-2, -1))
    return distance <= (1 - beta) * np.linalg.norm(jacobians([1, 2]), -2)


def test_reference_value_of_case_3():
    assert ms.lipschitz_constant(PLANT, U, 0.8) == pytest.approx(0.8 * 0.834981229, 1e-9)


def test_the_condition_and_the_inequality_that_follows_from_it():
    theta = np.array([1, 2]) + 0.2 * np.random.default_rng(0).normal(size=(500, 2))
    theta[0] = np.nan
    test = jax.vmap(lambda x: ms.jacobian_condition(PLANT, PLANT.with_theta(x), U, 0.8))
    met = np.asarray(jax.jit(test)(theta))
    assert not met[0] and 100 < met.sum() < 400
    np.testing.assert_array_equal(met[1:], meets(theta[1:], 0.8))
    a, b = theta[met].T[:, :, None]
    moved = np.linalg.norm(b / (a * S + 1) - 2 / (S + 1), axis=1)
    constant = float(ms.lipschitz_constant(PLANT, U, 0.8))
    assert (moved >= constant * np.linalg.norm(theta[met] - [1, 2], axis=1)).all()


@pytest.mark.parametrize("beta", [0.2, 0.8])
def test_the_radius_is_that_of_the_largest_ball(beta):
    radius, angle = ms.lipschitz_radius(PLANT, U, beta), np.linspace(0, 2 * np.pi, 5000)
    circle = radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    assert meets([1, 2] + 0.99999 * circle, beta).all()
    assert not meets([1, 2] + 1.00001 * circle, beta).all()


def test_a_model_linear_in_its_free_parameters_has_no_limit():
    assert ms.lipschitz_radius(PLANT, U, 0.8, fixed="den") == np.inf


def test_the_minimum_over_a_box():
    lower, upper = [-0.3, 0.5], [1.5, 3]
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 101).T), axis=-1)
    expected = 0.8 * np.linalg.norm(jacobians(grid), -2, axis=(-2, -1)).min()
    assert ms.lipschitz_constant(PLANT, U, 0.8, bounds=(lower, upper)) == pytest.approx(expected)
    bound = ms.parameter_error_bound(
        PLANT, U, np.pi / 10, 20, 0.25, 0.1, 0.8, bounds=(lower, upper)
    )
    assert bound == pytest.approx(8.359595276 / 20**0.5 / expected)
    # A gain of zero, inside this box, leaves the pole undetermined.
    assert ms.lipschitz_constant(PLANT, U, 0.8, bounds=([0.5, -1], upper)) < 1e-6


def test_bad_input_is_named():
    for call, message in [
        (lambda: ms.lipschitz_constant(PLANT, U, 1), "between 0 and 1"),
        (lambda: ms.lipschitz_constant(PLANT.with_theta([1, 0]), U, 0.8), "full column rank"),
        (lambda: ms.lipschitz_constant(ms.StateSpace(-1, 1, 2), U, 0.8), "4 parameters for 3"),
        (lambda: ms.lipschitz_constant(PLANT, U, 0.8, bounds=(0, None)), "must be finite"),
        (lambda: ms.lipschitz_constant(PLANT, [0, 2], 0.8), "must be a Multisine"),
        (lambda: ms.jacobian_condition(PLANT, ms.TransferFunction(2, [1, 1]), U, 0.8), "structure"),
        (lambda: jax.jit(lambda beta: ms.lipschitz_radius(PLANT, U, beta))(0.8), "outside jit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
