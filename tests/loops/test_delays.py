"""Loops with delays, against closed forms and a simulation."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import msjax as ms


def integrator(delay=1.0):
    return ms.TransferFunction([1.0], [1.0, 0], delay)


def lag(pole, delay):
    return ms.TransferFunction([1.0], [1.0, pole], delay)


@pytest.mark.parametrize("side", [1 - 1e-6, 1 + 1e-6])
def test_stability_on_both_sides_of_the_limit(side):
    inside = side < 1
    for delay in (1e-4, 1.0, 300.0):
        assert ms.Loop(integrator(delay), side * np.pi / 2 / delay).stable == inside
    for pole, gain in [(1.0, 2.0), (-1.0, 2.0), (1.0, 1.0001), (1.0, 500.0)]:
        limit = np.arccos(-pole / gain) / np.sqrt(gain**2 - pole**2)
        assert ms.Loop(lag(pole, side * limit), gain).stable == inside
    assert ms.Loop(lag(-1.0, 0.1), side).stable == (not inside)
    assert ms.Loop(lag(1.0, 1e4), 0.99).stable
    # A gain above one at infinite frequency cannot bear any delay.
    assert (
        ms.Loop(ms.TransferFunction([1.0, 1], [1.0, 2], 0.3), 1 + 1e4 * (side - 1)).stable == inside
    )


def test_an_undamped_mode_is_stable_in_windows_of_the_delay():
    # s² + 1 = 0.1·e^{−sτ} has roots that cross at these frequencies.
    down, up = np.sqrt(0.9), np.sqrt(1.1)
    for delay in np.arange(0.4, 40, 0.83):
        unstable = np.floor(delay * up / (2 * np.pi) + 0.5) - np.floor(delay * down / (2 * np.pi))
        assert ms.Loop(ms.TransferFunction([1.0], [1.0, 0, 1], delay), -0.1).stable == (
            unstable == 0
        )


@pytest.mark.slow
def test_a_rigid_body_with_an_ideal_pid():
    plant, pid = (
        ms.TransferFunction([1.0], [1.0, 0, 0], 0.05),
        ms.TransferFunction([3, 2, 0.5], [1, 0]),
    )

    def at(omega):
        return (3j * omega + 2 + 0.5 / (1j * omega)) / -(omega**2)

    crossover = scipy.optimize.brentq(lambda w: abs(at(w)) - 1, 1, 10)
    limit, loop = np.angle(-at(crossover)) / crossover, ms.Loop(plant, pid)
    assert loop.margins().delay == pytest.approx(limit - 0.05, rel=1e-9)
    for side in (0.999, 1.001):
        assert ms.Loop(plant.with_theta([1, 0, 0, side * limit]), pid).stable == (side < 1)
    value = at(2.0) * np.exp(-0.1j)
    assert loop.closed_loop.response(2.0).item() == pytest.approx(value / (1 + value))
    assert ms.step_response(loop.closed_loop, [0.04, 0.09, 200]).ravel() == pytest.approx(
        [0, 3 * 0.04 + 0.04**2 + 0.04**3 / 12, 1]
    )


def test_the_delayed_integrator_in_closed_form():
    gain, loop = 0.8, ms.Loop(integrator(), 0.8)
    margins, closed = loop.margins(), loop.closed_loop
    found = [margins.gain, margins.phase, margins.delay, margins.gain_frequency]
    wanted = [np.pi / 2 / gain, 90 - np.degrees(gain), np.pi / 2 / gain - 1, np.pi / 2]
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    omega = np.linspace(0.5, 3, 200_001)
    S = 1 / (1 + gain * np.exp(-1j * omega) / (1j * omega))
    assert loop.sensitivity_peak == pytest.approx(abs(S).max(), rel=1e-8)
    assert loop.complementary_sensitivity_peak == pytest.approx(abs(1 - S).max(), rel=1e-8)
    assert ms.hinf_norm(closed) == pytest.approx(abs(1 - S).max(), rel=1e-8)
    assert margins.disk == pytest.approx(1 / abs(S - 0.5).max(), rel=1e-8)
    h2 = np.sqrt(gain * (1 + np.sin(gain)) / (2 * np.cos(gain)))
    assert ms.h2_norm(closed) == pytest.approx(h2, rel=3e-6)
    t = np.array([-1, 0.5, 1.0, 1.37, 2.0, 4.9, 11.3])
    terms = [(-gain * np.maximum(t - n, 0)) ** n / math.factorial(n) for n in range(1, 13)]
    np.testing.assert_allclose(ms.step_response(closed, t).ravel(), -sum(terms), atol=1e-9)
    for gain in (0.2, 0.8, 3.0, 40.0):
        root = scipy.special.lambertw(-gain)
        assert ms.spectral_abscissa(ms.Loop(integrator(), gain)) == pytest.approx(
            root.real, rel=1e-8
        )
    with pytest.raises(ValueError, match="delay inside"):
        closed.poles()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
def test_delays_by_channel_against_a_fine_discretisation(shape):
    delay, dt = np.reshape([0.13, 0.3], shape), 2e-3
    plant = ms.StateSpace([[-1, 3], [-3, -1]], np.eye(2), [[1, 0.3], [-0.2, 1]], delay=delay)
    gain = np.array([[1.0, 0.4], [0.1, 0.8]])

    def stepped(dt, scale=1.0):
        A, B, C, _, _ = ms.discretize(plant, dt)
        return A - scale * B @ gain @ C, B @ gain, C

    def simulated(dt):
        (A, B, C), n = stepped(dt), round(0.5 / dt)
        final, leap = np.linalg.solve(np.eye(len(A)) - A, B), np.linalg.matrix_power(A, n)
        return np.array([C @ (final - np.linalg.matrix_power(leap, k) @ final) for k in range(6)])

    loop = ms.Loop(plant, gain)
    extrapolated = 2 * simulated(dt) - simulated(2 * dt)
    found = ms.step_response(loop.closed_loop, 0.5 * np.arange(6))
    np.testing.assert_allclose(found, extrapolated, atol=3e-5)
    for scale in (1.0, 2.0, 3.0, 6.0):
        coarse, fine = (
            np.log(abs(np.linalg.eigvals(stepped(h, scale)[0])).max()) / h for h in (2 * dt, dt)
        )
        loop = ms.Loop(plant, scale * gain)
        assert loop.stable == (fine < 0)
        assert ms.spectral_abscissa(loop) == pytest.approx(2 * fine - coarse, abs=1e-3)
    shifted = ms.step_response(plant, [0.2, 1.0])
    for k, (i, j) in enumerate([(0, 0), (1, 1)]):
        alone = ms.StateSpace(plant.A, plant.B, plant.C)
        wanted = ms.step_response(alone, np.array([0.2, 1.0]) - delay.ravel()[k])
        np.testing.assert_allclose(shifted[:, i, j], wanted[:, i, j], atol=1e-14)


def test_series_keeps_every_delay():
    rng, omega = np.random.default_rng(0), np.array([0.3, 7.0])
    for first, second, rational in [
        (0.1, 0.2, True), ([[0.1, 0.3]], 0.2, True), ([[0.1], [0.3]], [[0.2, 0.5]], False),
    ]:  # fmt: skip
        a, b = (ms.TransferFunction(rng.normal(size=(2, 2, 2)), [1, 2], x) for x in (first, second))
        both = ms.series(a, b)
        assert isinstance(both, ms.StateSpace) == rational
        np.testing.assert_allclose(both.response(omega), b.response(omega) @ a.response(omega))


@pytest.mark.slow
def test_a_stack_gives_the_chance_of_instability():
    delays = np.array([-0.1, 0.0, 1.5, 1.6])
    loops = ms.Loop(jax.vmap(integrator)(delays), 1.0)
    assert loops.stable.tolist() == [True, True, True, False]
    assert np.isinf(loops.sensitivity_peak).tolist() == [False, False, False, True]
    assert len(loops) == 4 and loops[2].margins().delay == pytest.approx(np.pi / 2 - 1.5)


@pytest.mark.slow
def test_a_supremum_at_infinite_frequency():
    loop = ms.Loop(lag(1.0, 2.0), ms.TransferFunction([0.5, 0.5, 0.15], [1, 0.0]))
    steep = ms.Loop(lag(1.0, 2.0), ms.TransferFunction([0.99, 0.5, 0.05], [1, 0.0]))
    assert steep.sensitivity_peak == pytest.approx(100, rel=1e-5)
    margins = loop.margins()
    assert [loop.sensitivity_peak, margins.gain, margins.disk] == pytest.approx([2, 2, 2 / 3])
    assert ms.Loop(
        ms.TransferFunction([1.0], [1.0], 1.0), 0.5
    ).margins().gain_frequency == pytest.approx(np.pi)


def test_a_very_weak_controller_is_stable():
    assert (
        ms.Loop(integrator(), 1e-17).stable and ms.Loop(lag(1.0, 0.1), 0.0).margins().gain == np.inf
    )
    assert ms.Loop(lag(1.0, 0.1), ms.TransferFunction([0.1, 1e-16], [1, 0])).stable
