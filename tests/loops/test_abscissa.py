"""The rightmost root of a loop with a delay, against Newton's method from a dense grid."""

import numpy as np
import pytest
import scipy.special

import msjax as ms


def rightmost(num, den, delay):
    """Of den(s) + num(s)·exp(−s·delay), from starts a fifth of a turn apart on three lines."""
    poles = np.roots(den)
    top = 2 * abs(np.r_[poles, np.roots(np.polyadd(den, num))]).max() + 20 / delay
    grid = 1j * np.arange(0, top, 1.2 / delay)
    s = np.concatenate([poles + 1e-3 / delay, *(grid + x / delay for x in (-2, 0.1, 3))])
    rising, falling = np.polyder(den), np.polyadd(np.polyder(num), -delay * np.asarray(num))
    with np.errstate(all="ignore"):
        for _ in range(60):
            late = np.exp(-s * delay)
            step = (np.polyval(den, s) + np.polyval(num, s) * late) / (
                np.polyval(rising, s) + np.polyval(falling, s) * late
            )
            s = s - step
        return s[abs(step) < 1e-11 * abs(s)].real.max()


def random_loop(rng):
    """Up to two resonances, with up to 300 rad of delay at their frequencies."""
    delay, den = 10 ** rng.uniform(-1.5, 0.5), np.ones(1)
    for _ in range(rng.integers(1, 3)):
        w = 10 ** rng.uniform(-0.5, 2.5) / delay
        den = np.polymul(den, [1 / w**2, 2 * 10 ** rng.uniform(-2.5, -0.3) / w, 1])
    den = np.polymul(den, [[1], [1, 0], [delay * rng.uniform(-3, 10), 1]][rng.integers(3)])
    num = np.poly(rng.normal(size=rng.integers(2)) * 5 / delay)
    return np.atleast_1d(num) / np.atleast_1d(num)[-1] * 10 ** rng.uniform(-2, 0.7), den, delay


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_random_loops_with_resonances(count):
    rng, unstable = np.random.default_rng(count), 0
    for _ in range(count):
        num, den, delay = random_loop(rng)
        loop = ms.Loop(ms.TransferFunction(num, den, delay), 1.0)
        expected = rightmost(num, den, delay)
        assert ms.spectral_abscissa(loop) == pytest.approx(expected, rel=1e-6, abs=1e-8 / delay)
        unstable += expected > 0
    assert 0.2 < unstable / count < 0.8


@pytest.mark.parametrize(
    ("num", "den"),
    [([0.103 * 46.6**2], [1, 2 * 0.0642 * 46.6, 46.6**2]), ([1e6, 1e6], [1, 100, 1e6, 2e6])],
)
def test_a_resonance_far_above_the_reach_of_pades_approximation(num, den):
    found = ms.spectral_abscissa(ms.Loop(ms.TransferFunction(num, den, 1.0), 1.0))
    assert found == pytest.approx(rightmost(num, den, 1.0), rel=1e-8)


@pytest.mark.parametrize("gain", [1e3, 1e5])
def test_a_gain_with_thousands_of_unstable_roots(gain):
    loop = ms.Loop(ms.TransferFunction([gain], [1, 1], delay=1.0), 1.0)
    assert not loop.stable and "UNSTABLE" in str(loop)
    root = scipy.special.lambertw(-gain * np.e) - 1
    assert ms.spectral_abscissa(loop) == pytest.approx(root.real, rel=1e-8)


def test_mixed_channels_have_the_roots_of_their_loops():
    rng = np.random.default_rng(0)
    for _ in range(10):
        loops, turn = [random_loop(rng) for _ in range(2)], rng.normal(size=(2, 2))
        first, second = (ms.TransferFunction(*x) for x in loops)
        loop = ms.Loop(turn * ms.block([[first, 0], [0, second]]), np.linalg.inv(turn))
        assert ms.spectral_abscissa(loop) == pytest.approx(
            max(rightmost(*x) for x in loops), rel=1e-5
        )


def test_a_double_root_and_a_chain_that_never_ends():
    assert ms.spectral_abscissa(
        ms.Loop(ms.TransferFunction([1], [1, 0], 1.0), 1 / np.e)
    ) == pytest.approx(-1, 1e-6)
    # The gain rises to 0.5, so the roots approach Re s = log 0.5 from the left.
    neutral = ms.Loop(ms.TransferFunction([0.5, 1], [1, 10], delay=1.0), 1.0)
    assert ms.spectral_abscissa(neutral) == pytest.approx(np.log(0.5), rel=1e-4)


@pytest.mark.parametrize(("gain", "stable"), [(1.0, True), (0.05, False)])
def test_an_frf_with_three_poles_at_zero(gain, stable):
    omega, triple = np.geomspace(0.01, 100, 400), ms.TransferFunction([4, 4, 1], [1, 0, 0, 0])
    frf = ms.FRF.from_response(omega, triple.response(omega))
    for poles in ({"rigid_body": 1, "integrators": 1}, {"integrators": 3}):
        assert ms.Loop(frf, gain, **poles).stable == ms.Loop(triple, gain).stable == stable


def test_a_stationary_point_is_not_taken_for_a_root():
    rng = np.random.default_rng(1000)
    num, den, delay = [random_loop(rng) for _ in range(524)][-1]
    found = ms.spectral_abscissa(ms.Loop(ms.TransferFunction(num, den, delay), 1.0))
    assert found == pytest.approx(rightmost(num, den, delay), rel=1e-8)
