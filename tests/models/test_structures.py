"""Each structure against its formula in NumPy, as a function of `theta`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests import plants, reference
from tests.plants import transfer

OMEGA = np.array([0.7, 4.0])
RNG = np.random.default_rng(0)


def parts(theta, *shapes):
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    assert ends[-1] == len(theta)
    return [x.reshape(shape) for x, shape in zip(np.split(theta, ends[:-1]), shapes, strict=True)]


def transfer_function(theta, s):
    num, den, delay = parts(theta, (3, 2, 3), (2,), ())
    return num @ [s**2, s, 1] / np.polyval([2, *den], s) * np.exp(-s * delay)


def matrix_fraction(theta, s):
    """Equations `lmfd` and `thetas`."""
    D1, D2, N0, N1 = np.split(theta.reshape((10, 2), order="F").T, [2, 4, 7], axis=1)
    return np.linalg.solve(np.eye(2) + D1 * s + D2 * s**2, N0 + N1 * s)


def modal(theta, s):
    """Equation `modalmodel`, with a rigid-body mode and feedthrough."""
    w, zeta, left, right, *rigid, D = parts(theta, (2,), (2,), (2, 2), (2, 1), (2,), (1,), (2, 1))
    modes = zip(1 / w**2, 2 * zeta / w, left, right, strict=True)
    flexible = sum(np.outer(p, q) / (a2 * s**2 + a1 * s + 1) for a2, a1, p, q in modes)
    return flexible + np.outer(*rigid) / s**2 + D


def state_space(theta, s):
    A, B, C, D = parts(theta, (3, 3), (3, 1), (1, 3), (1, 1))
    return C @ np.linalg.solve(s * np.eye(3) - A, B) + D


def physical(theta, s):
    damping, stiffness, mass = theta
    return np.array([[1 / (mass * s**2 + damping * s + stiffness)]])


def oscillator(p, s):
    return 1 / (p["mass"] * s**2 + jnp.polyval(p["link"], s))


def draw(*shape):
    return RNG.normal(size=shape)


MODELS = {
    transfer_function: lambda: ms.TransferFunction(draw(3, 2, 3), [2, 0.5, 7], delay=0.3),
    matrix_fraction: lambda: ms.MatrixFraction(draw(2, 2, 2), draw(2, 2, 3)),
    modal: lambda: ms.Modal(
        [2, 5],
        [0.05, 1.5],
        draw(2, 2),
        draw(2, 1),
        rigid_output_shapes=draw(2),
        rigid_input_shapes=draw(1),
        feedthrough=draw(2),
    ),
    state_space: lambda: ms.StateSpace(draw(3, 3), draw(3), draw(3), 0.4),
    physical: lambda: ms.Parametric(oscillator, {"mass": 2, "link": [0.3, 5]}),
}


@pytest.fixture(scope="module")
def models():
    return {formula: build() for formula, build in MODELS.items()}


@pytest.mark.parametrize("formula", MODELS)
def test_response_and_jacobian(models, formula):
    model, u = models[formula], ms.Multisine(OMEGA, 1, 0, None if formula is modal else 1)
    theta = np.asarray(model.theta)
    assert len(set(model.parameter_names)) == len(theta)
    for changed, values in ((model, theta), (model.with_theta(1.1 * theta), 1.1 * theta)):
        expected = np.array([formula(values, 1j * w) for w in OMEGA])
        np.testing.assert_allclose(changed.response(OMEGA), expected)
    assert (model.n_outputs, model.n_inputs) == expected.shape[1:]

    def stacked(theta):
        return reference.vec(reference.stacked_model(lambda s: formula(theta, s), u))

    slopes = [(stacked(theta + h) - stacked(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))]
    J = ms.jacobian(model, OMEGA if u.offset is None else [0, *OMEGA])
    np.testing.assert_allclose(J, np.transpose(slopes), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "states"), [(transfer_function, 4), (matrix_fraction, 4), (modal, 6)]
)
def test_realisation_and_poles(models, formula, states):
    model = models[formula]
    realisation, poles = model.to_state_space(), np.asarray(model.poles())
    assert realisation.A.shape == (states, states)
    np.testing.assert_allclose(transfer(realisation)(2j), formula(np.asarray(model.theta), 2j))
    # A shared denominator's poles are listed once, and realised once for each input.
    repeated = np.repeat(poles, states // len(poles))
    np.testing.assert_allclose(np.poly(repeated), np.poly(np.asarray(realisation.A)), atol=1e-9)
    assert (np.diff(np.abs(poles)) > -1e-12).all()


def test_coefficients_are_ordered_as_in_scipy_and_in_the_paper():
    expected = scipy.signal.freqs([3, 1], [2, 0.5, 1], OMEGA)[1]
    for model in (ms.TransferFunction([3, 1], [2, 0.5, 1]), ms.MatrixFraction([0.5, 2], [1, 3])):
        np.testing.assert_allclose(np.ravel(model.response(OMEGA)), expected)
    assert model.parameter_names == ("den[0,0,0]", "den[1,0,0]", "num[0,0,0]", "num[1,0,0]")


def test_a_parametric_model_keeps_its_tree(models):
    model = models[physical].with_theta({"mass": 3, "link": [0.1, 4]})
    assert model.parameter_names == ("link[0]", "link[1]", "mass")
    assert model.theta.tolist() == [0.1, 4, 3] and model.params["mass"] == 3


def test_a_batch_of_models_under_vmap():
    gains = jax.jit(jax.vmap(lambda a: ms.MatrixFraction([a], [2]).response(1.0)))(OMEGA)
    np.testing.assert_allclose(np.ravel(gains), 2 / (1 + 1j * OMEGA))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.TransferFunction(1, [0, 1]), "leading zeros"),
        (lambda: ms.TransferFunction(1, [[1, 1], [1, 2]]), "one polynomial"),
        (lambda: ms.TransferFunction(1j, [1, 1]), "must be real"),
        (lambda: ms.TransferFunction(1, [1, np.nan]), "den holds NaN"),
        (lambda: ms.TransferFunction(1, [1, 1], delay=True), "number of seconds"),
        (lambda: ms.TransferFunction(1, [1, 1]).with_theta([1]), "has 2 parameters"),
        (lambda: ms.MatrixFraction([], [1, 1]).to_state_space(), "degree exceeds"),
        (lambda: ms.MatrixFraction([1, 0], [1]).to_state_space(), "singular"),
        (lambda: ms.MatrixFraction([1], np.ones((1, 2, 2))), "2×2 matrices"),
        (lambda: ms.StateSpace(np.ones((2, 3)), 1, 1), "square"),
        (lambda: ms.StateSpace(np.eye(2), [1, 2, 3], [1, 2]), "with 2 states"),
        (lambda: ms.StateSpace(np.eye(2), np.eye(2), np.eye(2), [1, 2]), "D must be"),
        (lambda: ms.Modal([0], 0.1, [1], [1]), "must be positive"),
        (lambda: ms.Modal([1, 2], [0.1] * 3, [1, 1], [1, 1]), "2 modes"),
        (lambda: ms.Modal([1, 2], 0.1, np.ones((3, 2)), [1, 1]), "one row a mode"),
        (lambda: ms.Modal([1], 0.1, [1], [1], rigid_input_shapes=[1]), "give both"),
        (lambda: ms.Parametric([1], oscillator), "comes before theta"),
        (lambda: ms.Parametric(lambda p, s: p * s, [1, 2]).response(1), "fn must return"),
        (lambda: ms.Parametric(lambda p, s: p * s, 1).poles(), "need not be rational"),
        (lambda: MODELS[physical]().with_theta({"mass": 1}), "keys and shapes"),
        (lambda: ms.jacobian("model", OMEGA), "expected a model"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dense", [False, True])
def test_a_block_diagonal_state_space_has_the_derivatives_of_a_dense_one(dense):
    rng, omega = np.random.default_rng(4), np.array([0.0, 3.0, 40.0])
    model = plants.random_system(rng, 5, 2, 3, delay=[[0.01], [0.02]])
    theta = np.asarray(model.theta) + dense * 0.1 * rng.normal(size=len(model.theta))
    change = rng.normal(size=len(theta))

    def literal(theta):
        return np.array([plants.transfer(model.with_theta(theta))(1j * w) for w in omega])

    def total(theta):
        return model.with_theta(theta).response(omega).imag.sum()

    slope = (literal(theta + 1e-7 * change) - literal(theta - 1e-7 * change)) / 2e-7
    np.testing.assert_allclose(model.with_theta(theta).response(omega), literal(theta), rtol=1e-11)
    assert jax.grad(total)(theta) @ change == pytest.approx(slope.imag.sum(), rel=1e-6)
    stacked = ms.FRF.from_response(omega, slope).stacked()
    np.testing.assert_allclose(
        ms.jacobian(model.with_theta(theta), omega) @ change, stacked.T.ravel(), rtol=1e-5
    )


def test_delays_by_channel_must_say_which_side():
    with pytest.raises(ValueError, match=r"a column \(2, 1\).*a row \(1, 2\)"):
        plants.two_modes(delay=[0.1, 0.2])
    assert ms.TransferFunction([[1], [2]], [1, 1], delay=[0.1, 0.2]).delay.shape == (2, 1)
