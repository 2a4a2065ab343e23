import numpy as np
import pytest
import scipy.integrate

import msjax as ms
from tests import reference
from tests.plants import leaky_aliased_experiment

A, B = np.array([[-5.0, 6], [-6, -5]]), np.array([[1, 0.5], [-2, 3]])
C, D = np.array([[1.0, 2], [0, -1]]), np.array([[0.1, 0], [0.3, -0.2]])


def test_it_is_the_differential_equation_after_its_transient():
    u, dt, n = leaky_aliased_experiment()
    times = 0.4 + dt * np.arange(8)

    def delayed(t):
        return reference.inputs(u, 2, t - 0.13)

    solution = scipy.integrate.solve_ivp(
        lambda t, x: A @ x + B @ delayed(t),
        (-5, 3),
        [0, 0],
        "DOP853",
        times,
        rtol=1e-10,
        atol=1e-10,
    )
    expected = [C @ x + D @ delayed(t) for t, x in zip(times, solution.y.T, strict=True)]
    y = np.asarray(ms.simulate(ms.StateSpace(A, B, C, D, delay=0.13), u, dt, n, t0=0.4))
    np.testing.assert_allclose(y[2, :8], expected, atol=1e-8)


def test_noise_is_white_and_independent_between_experiments():
    u, cov = ms.Multisine([np.pi / 2], np.ones((2, 1, 1)), 0), np.array([[1, 0.6], [0.6, 0.5]])
    silent = ms.TransferFunction([[0], [0]], [1])
    y = np.asarray(ms.simulate(silent, u, 1.0, 20_000, noise_cov=cov, key=0))
    columns = np.hstack([y[0, 1:], y[0, :-1], y[1, 1:]])
    np.testing.assert_allclose(np.cov(columns.T), np.kron(np.eye(3), cov), atol=5 * 1e-4**0.5)


@pytest.mark.parametrize(
    ("den", "inputs", "options", "message"),
    [
        ([1, 1], 1, {"noise_cov": 1}, "random key"),
        ([1, 1], 1, {"noise_cov": -1, "key": 0}, "not positive definite"),
        ([1, 1], 2, {}, "1 inputs, but the multisine has 2"),
        ([1, 0], 1, {}, "not finite at 0 rad/s"),
    ],
)
def test_bad_input_is_named(den, inputs, options, message):
    u = ms.Multisine([1.0], np.ones((1, 1, inputs)), 0, offset=1)
    with pytest.raises(ValueError, match=message):
        ms.simulate(ms.TransferFunction(1, den), u, 1.0, 8, **options)


def test_a_transfer_function_with_more_outputs_than_inputs_keeps_each_delay():
    tall = ms.TransferFunction([[[1.0]], [[2.0]]], [1, 1], delay=[[0.1], [0.3]])
    time = 0.01 * np.arange(100)[:, None]
    expected = np.array([[1, 2]]) * -np.expm1(-np.maximum(time - np.array([[0.1, 0.3]]), 0))
    np.testing.assert_allclose(ms.simulate(tall, np.ones((100, 1)), 0.01), expected, atol=1e-9)
