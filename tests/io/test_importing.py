import control
import jax
import numpy as np
import pytest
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


def resonators(n_y, n_u, order=2):
    """Entries with lightly damped poles of their own, and frequencies across all of them."""
    sizes = 1e3 * (1 + 0.1 * np.arange(n_y * n_u * order // 2)).reshape(n_y, n_u, -1)
    dens = [[np.poly([*(-10 + 1j * w), *(-10 - 1j * w)]) for w in row] for row in sizes]
    nums = [[[i + 1.0, 1e3 * (j - 1)] for j in range(n_u)] for i in range(n_y)]
    return nums, dens, np.linspace(10, 1.2 * sizes.max(), 60)


@pytest.mark.parametrize("shape", [(5, 5), (1, 20), (12, 1), (2, 3, 6), (8, 8)], ids=str)
def test_many_denominators_keep_their_response(shape):
    nums, dens, omega = resonators(*shape)
    system = control.tf(nums, dens)
    model = ms.from_control(system, delay=1e-3)
    expected = by_control(system, omega) * np.exp(-1e-3j * omega)[:, None, None]
    np.testing.assert_allclose(model.response(omega), expected, rtol=1e-9)


def test_entries_of_every_kind_among_many_denominators():
    nums, dens, omega = resonators(5, 5)
    nums[0] = [[0], [3], [2, 1], [1, 0, 4e6], [5]]
    dens[0] = [[1], [2], [4, 0], [1, 300, 0], [1, 30, 300, 1000]]
    system = control.tf(nums, dens)
    model = ms.from_control(system)
    np.testing.assert_allclose(model.response(omega), by_control(system, omega), rtol=1e-9)
    nums[0][1] = [1, 0]
    with pytest.raises(ValueError, match="more zeros than poles"):
        ms.from_control(control.tf(nums, dens))


def test_polynomials_that_float32_cannot_hold():
    _, dens, omega = resonators(1, 1, 16)
    nums = [[dens[0][0][-1:]]]
    system = control.tf(nums, dens)
    with jax.enable_x64(False):
        for model in (ms.from_control(system), ms.from_scipy((nums[0][0], dens[0][0]))):
            np.testing.assert_allclose(model.response(omega), by_control(system, omega), rtol=1e-3)


def test_many_zeros_and_poles_keep_their_response():
    upper = -10 + 1e3j * (1 + 0.1 * np.arange(25))
    poles = np.concatenate([upper, upper.conj(), [-500]])
    system, omega = (1.03 * poles[:-1], poles, 7.0), np.linspace(900, 3500, 60)
    expected = scipy.signal.freqs_zpk(*system, omega)[1]
    np.testing.assert_allclose(ms.from_scipy(system).response(omega)[:, 0, 0], expected, rtol=1e-9)


CONTINUOUS = [
    ([1.0], [1, 1.0]),
    ([1.0, 2.0], [1, -3.0]),
    ([[1.0, 2.0], [0.0, 1.0]], [1, 0.5, 9.0]),
    ([], [-1.0], 2.0),
    ([-2.0], [-1.0], 2.0),
    ([-2.0], [-1 + 3j, -1 - 3j], 5.0),
    ([[-1.0]], [[1.0]], [[1.0]], [[0.5]]),
]


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("system", CONTINUOUS, ids=str)
@pytest.mark.parametrize("method", ["zoh", "bilinear"])
def test_what_scipy_discretises_is_never_taken_as_continuous(system, method):
    ms.from_scipy(system)
    system = tuple(map(np.array, system))
    discrete = scipy.signal.cont2discrete(system, 0.1, method)
    if len(discrete) == 5:
        np.testing.assert_array_equal(ms.from_scipy(discrete).A, discrete[0])
    else:
        with pytest.raises(ValueError, match="discrete time"):
            ms.from_scipy(discrete)


@pytest.mark.parametrize(
    "system",
    [([0.1], [1, -0.9], 0.1), [1, [1, -2, 1], 1], ([1], [2, 3], True), ([0.5], [0.9], 2, 0.1)],
    ids=str,
)
def test_discrete_tuples_written_by_hand_are_refused(system):
    with pytest.raises(ValueError, match="discrete time"):
        ms.from_scipy(system)


def test_an_unstable_pole_in_front_is_not_taken_silently():
    with pytest.warns(UserWarning, match="unstable pole at 2"):
        assert ms.from_scipy(([-1], [2, -1], 0.1)).den.tolist() == [1, -1, -2]
    plain = scipy.signal.ZerosPolesGain([0.1], [1, -0.5], 0.1)
    assert ms.from_scipy(plain).den.tolist() == [1, -0.5, -0.5]


def test_a_complex_pole_needs_its_conjugate():
    with pytest.raises(ValueError, match="conjugate"):
        ms.from_scipy(([], [-1 + 1j], 1))
