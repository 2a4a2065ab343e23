import control
import numpy as np
import scipy.signal

import msjax as ms

OMEGA = np.array([0.3, 2.9, 8.1, 20.0])


def by_control(system, omega=OMEGA):
    return np.moveaxis(system(1j * omega, squeeze=False), -1, 0)


def test_entries_with_denominators_of_their_own():
    system = control.tf([[[1], [2, 1]], [[0], [3]]], [[[1, 1], [2, 1, 8]], [[1], [2, 2]]])
    model = ms.from_control(system)
    np.testing.assert_allclose(model.response(OMEGA), by_control(system), rtol=1e-12)
    assert len(model.den) == 4


def test_zeros_poles_and_gain():
    system = scipy.signal.ZerosPolesGain([-2], [-1 + 3j, -1 - 3j], 5)
    expected = scipy.signal.freqresp(system, OMEGA)[1]
    np.testing.assert_allclose(ms.from_scipy(system).response(OMEGA)[:, 0, 0], expected)
