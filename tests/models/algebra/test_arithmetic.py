"""The algebra of models, against python-control and closed forms."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import msjax as ms
from tests.kernels import MODELS
from tests.systems import assert_close, random_system, twin, values, wood_berry

POINTS = np.array([0.3j, 2j, 11j, 1 + 1j, -0.2 + 4j])
LAG = ms.TransferFunction([2], [1, 3], delay=0.2)
PI = ms.TransferFunction([2, 1], [1, 0])


def assert_same_roots(found, expected):
    gaps = abs(found[:, None] - expected[None]) / abs(expected[None])
    assert len(found) == len(expected)
    assert gaps[scipy.optimize.linear_sum_assignment(gaps)].max(initial=0) < 1e-8


def test_a_hundred_random_systems_agree_with_python_control():
    rng, n_zeros = np.random.default_rng(0), 0
    for _ in range(100):
        n_y, n_u, n_v = rng.integers(1, 4, 3)
        G, F, H = (random_system(rng, *shape) for shape in [(n_y, n_u), (n_y, n_u), (n_u, n_v)])
        (g, f, h), M = map(twin, (G, F, H)), rng.normal(size=(n_u, 2))
        left = rng.normal(size=(2, n_y))
        pairs = [(G * H, g * h), (G + F, g + f), (G - F, g - f), (-G, -g), (2.5 * G, 2.5 * g)]
        pairs += [(G * M, g * M), (left * G, control.ss([], [], [], left) * g), (G / 4, g * 0.25)]
        pairs += [
            (G + 2, g + 2),
            (1 - G, 1 - g),
            (G[0, -1], g[0, int(n_u) - 1]),
            (G[:, 0], g[:, 0]),
        ]
        for ours, theirs in pairs:
            assert isinstance(ours, ms.StateSpace) and len(ours.A) == theirs.nstates
            assert_close(ours(POINTS), values(theirs, POINTS))
            assert_close(ours.dc_gain(), np.reshape(theirs.dcgain(), theirs.D.shape))
        assert_same_roots(G.zeros(), g.zeros())
        n_zeros += len(G.zeros())
    assert n_zeros > 100


@pytest.mark.parametrize("name", MODELS)
def test_every_structure_has_values_off_the_axis(name):
    model = MODELS[name]
    assert_close(model(1j * np.array([0.5, 3])), model.response([0.5, 3]), 1e-13)
    assert model(1j).shape == (2, 2) and model(np.ones((3, 4))).shape == (3, 4, 2, 2)
    # An analytic function is the mean of its values on a circle.
    circle = 1 + 1j + 0.1 * np.exp(2j * np.pi * np.arange(32) / 32)
    assert_close(np.mean(model(circle), axis=0), model(1 + 1j), 1e-12)
    assert_close((2 * model - model * model)(1j), 2 * model(1j) - model(1j) @ model(1j), 1e-12)
    assert_close(model.dc_gain(), model.response([0.0])[0].real, 1e-12)


@pytest.mark.parametrize("first", [None, 0.3, [[0.1], [0.2]], [[0.3, 0.5]]])
@pytest.mark.parametrize("second", [None, 0.3, [[0.4], [0.0]], [[0.2, 0.7]]])
def test_delays_stay_exact(first, second):
    rng = np.random.default_rng(1)
    G, H = (random_system(rng, 2, 2, delay=delay) for delay in (first, second))
    g, h = np.asarray(G(POINTS)), np.asarray(H(POINTS))
    for ours, expected in [(G * H, g @ h), (G - H, g - h), (LAG * G, LAG(POINTS) * g)]:
        assert_close(ours(POINTS), expected, 1e-12)
        assert_close(ours[1, ::-1](POINTS), expected[:, 1:, ::-1], 1e-12)
    assert isinstance(G - G, ms.StateSpace) and isinstance(3 * G, ms.StateSpace)
    inside = np.shape(first) == (1, 2) or np.shape(second) == (2, 1)
    assert isinstance(G * H, ms.StateSpace) != (inside or np.ndim(first) + np.ndim(second) == 4)


def test_transfer_functions_stay_so_and_keep_shared_poles_once():
    s = ms.TransferFunction([1, 0], [1])
    pid = 2 + 1 / s + 0.5 * s / (0.1 * s + 1)
    assert isinstance(pid, ms.TransferFunction) and len(pid.den) == 3
    assert_close(pid(POINTS)[:, 0, 0], 2 + 1 / POINTS + 0.5 * POINTS / (0.1 * POINTS + 1))
    assert len((PI + 3 * PI).den) == 2 and len((PI + pid).den) == 3
    assert float((LAG * LAG).delay) == 0.4 and (PI * LAG).dc_gain() == np.inf
    assert (-PI).dc_gain() == -np.inf and (s * LAG).dc_gain() == 0 and (s * PI).dc_gain() == 1


def test_the_dc_gain_is_a_limit_entry_by_entry():
    np.testing.assert_array_equal(
        ms.block([[PI, 0], [0.5, -PI]]).dc_gain(), [[np.inf, 0], [0.5, -np.inf]]
    )
    assert ms.feedback(PI * LAG).dc_gain() == pytest.approx(1, rel=1e-12)
    # Two masses, free to drift together: their difference has a finite gain.
    pair = ms.StateSpace([[-1, 1], [1, -1]], [1, 0], [[1, -1], [1, 1]])
    np.testing.assert_allclose(pair.dc_gain(), [[0.5], [np.inf]], rtol=1e-6)


def test_each_entry_of_a_block_keeps_its_delay():
    column, (gain, lag, late) = wood_berry()
    s, t = POINTS[:, None, None], np.linspace(0, 60, 50)[:, None, None]
    assert_close(column(POINTS), gain * np.exp(-late * s) / (lag * s + 1), 1e-13)
    steps = gain * -np.expm1(-np.maximum(t - late, 0) / lag)
    assert_close(ms.step_response(column, t.ravel()), steps, 1e-12)
    assert_close(np.sort(column.poles().real), np.sort(-1 / lag.ravel()))
    entry = column[1, 0]
    assert len(entry.A) == 1 and float(entry.delay) == 7
    assert_close(values(ms.to_control(column, pade=8), 0.1j * np.ones(1)), column([0.1j]))
    with pytest.raises(ValueError, match="delay inside"):
        column.zeros()


def test_a_block_has_no_unused_integrators():
    plant, _ = wood_berry()

    def pi(gain, filter=None):
        den = [1, 0] if filter is None else [filter, 1, 0]
        return ms.TransferFunction(jnp.array([5, 0.5]) * gain, den)

    diagonal = ms.block([[pi(0.02), 0], [0, pi(-0.01)]])
    partial = ms.block([[pi(0.02), 0], [0, -0.05]])
    full = ms.block([[pi(0.03), pi(-0.02)], [pi(0.005), pi(-0.015)]])
    gains = [(0.03, 0.1), (-0.02, 0.2), (0.005, 0.3), (-0.015, 0.4)]
    filtered = ms.block([[pi(*x) for x in gains[:2]], [pi(*x) for x in gains[2:]]])
    for controller, n in [(diagonal, 2), (partial, 1), (full, 2), (filtered, 6)]:
        assert len(controller.A) == n and ms.Loop(plant, controller).stable
    assert_close(filtered(POINTS).reshape(-1, 4), np.hstack([pi(*x)(POINTS)[:, 0] for x in gains]))
    assert [len(diagonal[0, k].A) for k in (0, 1)] == [1, 0]
    assert jax.eval_shape(lambda x: ms.block([[pi(x)] * 2] * 2).A, 1.0).shape == (2, 2)
    late = [ms.TransferFunction([1], [1, 0], delay=x) for x in (0.1, 0.2, 0.3, 0.5)]
    assert len(ms.block([late[:2], late[2:]]).poles()) == 2


def test_blocks_of_any_size_and_ideal_derivatives():
    G = random_system(np.random.default_rng(2), 2, 3, feedthrough=False)
    whole = ms.block([[G, np.ones((2, 1))], [0, LAG]])
    assert_close(whole(2j), np.block([[G(2j), np.ones((2, 1))], [np.zeros((1, 3)), LAG(2j)]]))
    pid = ms.TransferFunction([0.01, 0.02, 0.01], [1, 0])
    square, controller = G[:, :2], ms.block([[pid, 0], [0, -pid]])
    closed = ms.feedback(square, controller)
    assert len(closed.A) == len(G.A) + 2
    assert_close(closed(2j), np.linalg.solve(np.eye(2) + square(2j) @ controller(2j), square(2j)))


def test_zeros_of_a_transfer_matrix_are_not_its_repeated_poles():
    # diag((s − 2)/(s + 1), (s + 5)/(s + 3)) over one denominator, at a scale of 1000 rad/s.
    num = np.eye(2)[:, :, None] * np.array([np.poly([2e3, -3e3]), np.poly([-5e3, -1e3])])[:, None]
    assert_same_roots(
        ms.TransferFunction(num, np.poly([-1e3, -3e3])).zeros(), np.array([2e3, -5e3])
    )
    modes = ms.Modal([100, 300], 0.0, [1, 1], [1, 1], delay=0.1)
    assert_close(modes.zeros(), np.array([-1j, 1j]) * 18_000**0.5)


def test_fits_and_stacks_take_part():
    plant = ms.TransferFunction([4], [1, 0.4, 4])
    fit = ms.fit(ms.sample_frf(0, plant, ms.design_multisine([1, 2, 3, 4]), 0.1, 200, 0.01), plant)
    for ours in (fit * PI, PI * fit, fit[0, 0] * PI):
        assert_close(ours(1j), fit(1j) * PI(1j))
    models = ms.sample_models(0, fit, 3)
    assert_close((np.float64(2) * models + LAG)(1j), 2 * models(1j) + LAG(1j)[None])
    assert_close(models[1].dc_gain(), models.dc_gain()[1])


def test_gradients_match_finite_differences():
    def loss(p):
        lag = ms.TransferFunction(p[:1], jnp.array([1, p[1]]), delay=p[2])
        whole = ms.block([[lag, p[0]], [lag * lag, MODELS["modal"][0, 1]]]) * MODELS["state_space"]
        return abs((whole - p[1] * lag)(0.3 + 1j * p[0])).sum() + whole.dc_gain().sum()

    p = np.array([1.3, 2.0, 0.4])
    expected = [(loss(p + h) - loss(p - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_close(jax.jit(jax.grad(loss))(p), expected, 1e-7)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda G: G * G, "H acts first"),
        (lambda G: G + G[:, :2], "must be alike"),
        (lambda G: G[2, 0], "index from 0 to 1"),
        (lambda G: G["angle", 0], "holds 'angle'"),
        (lambda G: G["angle"], "outputs and inputs"),
        (lambda G: 1 / G, "feedback"),
        (lambda G: G * np.ones(3), "one number or a matrix"),
        (lambda G: LAG * ms.discretize(PI, 0.1), "Loop"),
        (lambda G: ms.block([[G, 1]]), "row 0 have 1 and 2 outputs"),
        (lambda G: ms.block([G, G]), "list of rows"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt(random_system(np.random.default_rng(0), 2, 3))


def test_a_state_space_has_a_derivative_by_its_inputs_alone():
    def value(b):
        return ms.StateSpace(-1, b, 1).response([1.0])[0, 0, 0].imag

    assert jax.grad(value)(2.0) == pytest.approx(-0.5)
