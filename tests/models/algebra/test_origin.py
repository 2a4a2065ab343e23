"""The limit at s = 0 where poles at zero cancel or are split by rounding, against closed forms."""

import jax
import numpy as np
import pytest

import msjax as ms

TF = ms.TransferFunction
INTEGRATOR, LAG = TF([1], [1, 0]), TF([1], [1, 1])
# Free masses of 1 and 3 kg, joined by a spring of 10 N/m, with a force on the first.
MASSES = np.array([[0, 0, 3, 0], [0, 0, 0, 3], [-30, 30, -0.3, 0.3], [10, -10, 0.1, -0.1]]) / 3


def masses(C):
    return ms.StateSpace(MASSES, [0, 0, 1, 0], C)


CASES = {
    "position": (lambda: masses([0, 1, 0, 0]), np.inf),
    "velocity": (lambda: -masses([0, 0, 0, 1]), -np.inf),
    "deflection": (lambda: masses([1, -1, 0, 0]), 0.075),
    "acceleration": (lambda: masses(MASSES[3]), 0.25),
    "rate of deflection": (lambda: masses([0, 0, 1, -1]), 0),
    "washout": (lambda: TF([1, 0], [1, 1]) * ms.StateSpace(0, 1, 1), 1),
    "error on a ramp": (lambda: (1 - ms.feedback(INTEGRATOR * LAG)) * INTEGRATOR, 1),
    "moving average": (lambda: INTEGRATOR - TF([1], [1, 0], delay=2.0), 2),
    "late lag": (lambda: INTEGRATOR * TF([2], [3, 1], delay=0.7) - 2 * INTEGRATOR, -7.4),
    "slow loop": (lambda: ms.feedback(TF([1], [1, 0], delay=0.5), 1e-4), 1e4),
    "stiff": (lambda: ms.StateSpace(np.diag([-1e-4, -2e-4, -1e5]), [1, 1, 1], [1, 1, 0]), 15_000),
    "slow undamped mode": (lambda: ms.Modal([1e-2, 1e3], 0.0, [1, 1], [1, 2]), 3),
    "rigid body": (lambda: ms.Modal([1.0], 0.1, [1], [1]) - INTEGRATOR * INTEGRATOR, -np.inf),
    "ideal PID": (
        lambda: ms.StateSpace(-1, 1, 1) * TF([1, 2, 1], [1, 0], 0.1),
        np.inf,
    ),
    "gain": (lambda: ms.block([[2.5]]), 2.5),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    make, expected = CASES[name]
    assert make().dc_gain()[0, 0] == pytest.approx(expected, rel=1e-9, abs=0)
    assert make()([0.0, 1j])[0, 0, 0].real == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_integrators_in_any_coordinates(n):
    washout = TF(np.poly(np.zeros(n)), np.poly(-np.ones(n)))
    for T in np.random.default_rng(n).normal(size=(20, n, n)):
        back = np.linalg.inv(T)
        chain = ms.StateSpace(T @ np.eye(n, k=1) @ back, T[:, -1], back[0])
        assert chain.dc_gain()[0, 0] == np.inf
        assert (washout * chain).dc_gain()[0, 0] == pytest.approx(1, rel=1e-6)


def test_the_derivative_of_a_limit():
    def average(delay):
        return (INTEGRATOR - TF([1], [1, 0], delay=delay)).dc_gain()[0, 0] ** 2

    assert jax.jit(jax.grad(average))(1.5) == pytest.approx(3, rel=1e-9)


def test_the_slow_poles_of_a_stiff_model_can_be_reduced():
    small = ms.reduce(CASES["stiff"][0](), 1, method="match_dc")
    assert small.dc_gain()[0, 0] == pytest.approx(15_000, rel=1e-6)
