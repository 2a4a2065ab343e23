import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import msjax as ms
from tests import plants


def system(n_y=2, n_u=3, delay=None):
    model = plants.random_system(np.random.default_rng(1), 4, n_y, n_u)
    return ms.StateSpace(model.A, model.B, model.C, 0.4, delay)


def at_z(discrete, z):
    A, B, C, D, _ = discrete
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D


@pytest.mark.parametrize(("method", "name"), [("zoh", "zoh"), ("tustin", "bilinear")])
def test_agrees_with_scipy(method, name):
    model = system()
    parts = tuple(map(np.asarray, (model.A, model.B, model.C, model.D)))
    expected = scipy.signal.cont2discrete(parts, 0.01, name)
    for ours, theirs in zip(ms.discretize(model, 0.01, method), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
@pytest.mark.parametrize(("samples", "added"), [(0, 0), (0.3, 1), (3, 3), (2.6, 3)])
def test_a_held_step_through_any_delay_is_exact(shape, samples, added):
    dt, n = 0.1, 12
    model = system(*shape, delay=samples * dt)
    A, B, C, D = map(np.asarray, (model.A, model.B, model.C, model.D))
    height = np.arange(1.0, shape[1] + 1)
    expected = [
        (C @ np.linalg.solve(A, (scipy.linalg.expm(A * t) - np.eye(4)) @ B) + D) @ height * (t >= 0)
        for t in (np.arange(n) - samples) * dt
    ]
    discrete = ms.discretize(model, dt)
    _, y, _ = scipy.signal.dlsim(discrete, np.tile(height, (n, 1)))
    np.testing.assert_allclose(y, expected, atol=1e-11)
    assert 4 + 2 * added <= len(discrete.A) <= 4 + 2 * added + (samples % 1 > 0)


def test_tustin_keeps_the_delay_as_an_all_pass():
    dt, z = 0.01, np.exp(0.05j)
    plain = at_z(ms.discretize(system(), dt, "tustin"), z)
    ratio = at_z(ms.discretize(system(delay=2.4 * dt), dt, "tustin"), z) / plain
    np.testing.assert_allclose(np.abs(ratio), 1, rtol=1e-12)
    np.testing.assert_allclose(np.angle(ratio), -2.4 * 0.05, rtol=1e-4)


def test_is_differentiable():
    def pole(a, method):
        return ms.discretize(ms.TransferFunction([1.0], [1.0, a]), 0.1, method).A[0, 0]

    slope = jax.jit(jax.grad(pole), static_argnums=1)
    assert slope(2.0, "zoh") == pytest.approx(-0.1 * np.exp(-0.2))
    assert slope(2.0, "tustin") == pytest.approx(-0.1 / 1.1**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.discretize(system(), 0.0), "positive"),
        (lambda: ms.discretize(system(), 0.1, "euler"), "zoh"),
        (lambda: ms.discretize(system(delay=-0.1), 0.1), "causal"),
        (lambda: ms.discretize(system(delay=1e3), 1e-3), "raise dt"),
        (lambda: jax.jit(lambda m: ms.discretize(m, 0.1))(system(delay=0.2)), "max_delay"),
        (lambda: ms.discretize(ms.Parametric(lambda p, s: p / s, 1.0), 0.1), "rational"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize("delays", [[[0.0], [0.23]], [[0.2, 0.037]]])
def test_each_entry_gets_the_delay_of_its_own_channel(method, delays):
    def at(system, z=1.3 + 0.4j):
        A, B, C, D, _ = system
        return C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D

    found = at(ms.discretize(plants.two_modes(feedthrough=0.3, delay=delays), 0.1, method))
    for index, delay in np.ndenumerate(np.broadcast_to(delays, (2, 2))):
        shared = ms.discretize(plants.two_modes(feedthrough=0.3, delay=delay), 0.1, method)
        assert found[index] == pytest.approx(at(shared)[index], rel=1e-10)


def test_a_constant_delay_does_not_block_a_gradient():
    def total(a):
        model = ms.TransferFunction([1.0], [1.0, a], delay=0.012)
        return ms.discretize(model, 0.005).A.sum()

    assert jax.grad(total)(1.0) == pytest.approx((total(1.001) - total(0.999)) / 0.002, rel=1e-6)
