"""Derivatives through simulation, estimation and the fit, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import msjax as ms

OMEGA = np.array([0.5, 1.1, 1.9, 2.7, 3.6, 5.3, 9.1])
DT, N = 0.4, 31  # with leakage, and the last line is aliased
PROBE = np.array([0.8, 2.2])
RNG = np.random.default_rng(0)
LAG = ms.MatrixFraction([1.0], [2.0])
# No first-order model comes close to these data.
BODE = (2 / (1j * OMEGA + 1) + 0.6 / (1 - OMEGA**2 / 9 + 0.2j * OMEGA)).view(float)


def loss(model):
    response = model.response(PROBE)
    return (response.real**2 + jnp.sin(response.imag)).sum()


def differences(function, x, step=1e-6):
    """Central differences, with the axis of x last."""
    moves = step * np.eye(len(x))
    changes = [np.asarray(function(x + h)) - np.asarray(function(x - h)) for h in moves]
    return np.stack(changes, axis=-1) / (2 * step)


def assert_close(actual, expected, name=""):
    assert np.abs(expected).max() > 1e-6, name
    np.testing.assert_allclose(actual, expected, 0, 1e-5 * np.abs(expected).max(), err_msg=name)


def check_gradient(function, arguments):
    """Compare each argument's gradient on its own scale, and return the function's second value."""
    flat, unravel = ravel_pytree(arguments)
    both = jax.jit(jax.value_and_grad(lambda x: function(**unravel(x)), has_aux=True))
    (_, extra), gradient = both(flat)
    expected = unravel(differences(lambda x: both(x)[0][0], np.asarray(flat)))
    for name, actual in unravel(gradient).items():
        assert_close(actual, expected[name], name)
    return extra


def bode(data):
    return ms.FRF.from_response(OMEGA, data[::2] + 1j * data[1::2], 0.05)


def spring(p, s):
    return p["gain"] / (s**2 + p["friction"] * s + p["stiffness"])


STRUCTURES = {
    "transfer function with delay": ms.TransferFunction([1.0, 3.0], [1, 1.2, 4], delay=0.1),
    "matrix fraction": ms.MatrixFraction([[[0.7, 0.6], [-0.5, 0.4]]], [[[1.0], [0.8]]]),
    "modal": ms.Modal([2.0], [0.3], [[1.0, -0.6]], [[0.8, 0.5]]),
    "state space": ms.StateSpace([[-0.5, 2], [-1.5, -0.7]], [1.0, 0.4], [0.9, -1.1], 0.2),
    "parametric": ms.Parametric(spring, {"gain": 3.0, "friction": 1.0, "stiffness": 4.0}),
}


MARKS = {"state space": pytest.mark.optimised}


@pytest.mark.mostly_slow("parametric")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=MARKS.get(name, [])) for name in STRUCTURES],
)
def test_every_argument_of_the_whole_chain(name):
    model = STRUCTURES[name]
    n_y, n_u = model.n_outputs, model.n_inputs
    # Orthogonal, so the singular values repeat.
    u, rng = ms.design_multisine(OMEGA, n_u), np.random.default_rng(1)
    disturbance = 0.4 * rng.normal(size=(n_u, N, n_y))

    def chain(data, amplitude, phase, omega, cov, plant):
        u = ms.Multisine(omega, amplitude, phase)
        y = ms.simulate(model.with_theta(plant), u, DT, N, noise_cov=cov @ cov.T, key=0)
        y = y + disturbance + jnp.zeros_like(y).at[0, :3, 0].set(data)
        fit = ms.fit(ms.estimate_frf(u, y, DT, noise_cov=cov @ cov.T), model)
        return loss(fit.model), fit.cost / fit.dof

    arguments = {"data": np.zeros(3), "amplitude": u.amplitude, "phase": u.phase, "omega": OMEGA}
    cov = 0.05 * (np.eye(n_y) + 0.3 * np.tri(n_y, k=-1))
    assert check_gradient(chain, {**arguments, "cov": cov, "plant": model.theta}) > 10


@pytest.mark.optimised
@pytest.mark.slow
def test_whole_periods_with_an_estimated_covariance_and_logdet():
    model, dt = STRUCTURES["matrix fraction"], 2 * np.pi / 16

    def chain(amplitude, offset, phase, data):
        u = ms.Multisine([1.0, 2.0, 3.0, 5.0], amplitude, phase, offset)
        y = ms.simulate(ms.MatrixFraction(model.den, model.num, 0.15), u, dt, 16) + data
        fit = ms.fit(ms.estimate_frf(u, y, dt), model, criterion="logdet")
        return loss(fit.model) + fit.noise_cov[0, 1], fit.cost / fit.dof

    data = 0.05 * np.random.default_rng(2).normal(size=(1, 16, 2))
    arguments = {"amplitude": np.ones(4), "offset": 0.7, "phase": np.arange(4.0), "data": data}
    assert check_gradient(chain, arguments) > 3


@pytest.mark.slow
def test_active_bounds_and_fixed_parameters():
    def chain(data, upper, lower, held):
        start = ms.TransferFunction([held, 3.0], [1, 1.0], delay=0.0)
        bounds = {"den": (0.1, upper), "delay": (lower, None)}
        fit = ms.fit(bode(data), start, fixed="num[0,0,0]", bounds=bounds)
        return loss(fit.model), fit.model.theta

    theta = check_gradient(chain, {"data": BODE, "upper": 0.8, "lower": 0.3, "held": 0.1})
    assert theta[0] == 0.1 and theta[2] == 0.8 and theta[3] == 0.3


@pytest.mark.slow
def test_an_optimum_that_only_the_curvature_of_the_residual_makes_strict():
    """A zero could only raise the gain, so it goes to infinity, where it acts as the delay does."""
    model = ms.TransferFunction([0.1, 2.0], [1, 1.0], delay=0.0)

    def chain(data):
        fit = ms.fit(bode(data), model)
        return loss(fit.model) + fit.model.delay, fit.undetermined

    data = (2 * np.exp(-0.002 * OMEGA**2) / (1j * OMEGA + 1)).view(float)
    undetermined = check_gradient(chain, {"data": data + 0.01 * np.cos(np.arange(14))})
    assert undetermined.tolist() == [True, False, False, True]


def test_functions_that_close_over_differentiated_values():
    def chain(data, zero, weight):
        model = ms.Parametric(lambda p, s: p[0] * (1 + zero * s) / (s + p[1]), [2.0, 1.0])
        fit = ms.fit(bode(data), model, penalty=lambda m: weight * jnp.cos(m.theta[1]))
        return loss(fit.model), fit.converged

    assert check_gradient(chain, {"data": BODE, "zero": 0.05, "weight": 30.0})


@pytest.mark.parametrize("on_response", [False, True])
@pytest.mark.slow
def test_a_penalty_on_a_redundant_model(on_response):
    """One on the parameters fixes their basis, so that they have a gradient too."""

    def chain(data, weight):
        def penalty(m):
            return (
                20 * weight * ((m.C @ m.B / m.A).sum() ** 2 if on_response else (m.theta**2).sum())
            )

        fit = ms.fit(bode(data), ms.StateSpace(-1.0, 1.0, 2.0), penalty=penalty)
        return loss(fit.model) + (0 if on_response else fit.model.B[0, 0]), fit.converged

    assert check_gradient(chain, {"data": BODE, "weight": 1.0})


@pytest.mark.slow
def test_second_derivatives_of_a_redundant_fit_and_of_its_uncertainty():
    directions = RNG.normal(size=(len(BODE), 2))

    def f(x):
        fit = ms.fit(bode(BODE + directions @ x), ms.StateSpace(-1.0, 1.0, 2.0), fixed="D")
        return jnp.stack([loss(fit.model), ms.propagate(fit, loss).std])

    def with_slopes(x):
        return jax.jacfwd(f)(x), f(x)

    everything = jax.jit(jax.jacrev(lambda x: (with_slopes(x)[0], with_slopes(x)), has_aux=True))
    x = np.zeros(2)
    hessian, (slopes, _) = everything(x)
    for i in range(2):
        assert_close(slopes[i], differences(lambda x: everything(x)[1][1], x)[i])
        assert_close(hessian[i], differences(lambda x: everything(x)[1][0], x)[i])


def gain(data, steps=200, start=LAG.theta):
    return ms.fit(bode(data), LAG.with_theta(start), max_steps=steps).model.theta[1]


@pytest.mark.slow
def test_transformations_nest_in_any_order():
    batch = np.stack([BODE, 1.3 * BODE[::-1].reshape(-1, 2)[::-1, ::-1].ravel() + 0.1])
    gradients = jax.jit(jax.vmap(jax.grad(gain)))
    expected = gradients(batch)
    assert_close(expected[0], differences(jax.jit(gain), BODE))
    assert_close(jax.grad(lambda b: jax.jit(jax.vmap(gain))(b).sum())(batch), expected)
    assert_close(jax.jit(jax.jacfwd(jax.vmap(gain)))(batch).sum(axis=1), expected)
    curvature = differences(lambda x: gradients(np.stack([x, x]))[0], BODE)
    assert_close(jax.jit(jax.vmap(jax.hessian(jax.jit(gain))))(batch)[0], curvature)


@pytest.mark.optimised
def test_an_unconverged_lane_is_nan_and_leaves_the_others_alone():
    starts = np.array([[1.0, 2.0], [3000.0, -500.0], [np.nan, 1.0]])
    lanes = jax.vmap(lambda data, start: gain(data, 14, start))

    @jax.jit
    def derivatives(data):
        batch = jnp.stack([data] * 3)
        reverse = jax.grad(lambda b: lanes(b, starts).sum())(batch)
        forward = jax.jvp(lambda b: lanes(b, starts), (batch,), (jnp.ones_like(batch),))[1]
        masked = jax.grad(lambda d: lanes(jnp.stack([d, d]), starts[:2])[0])(data)
        return reverse, forward, masked

    reverse, forward, masked = map(np.asarray, derivatives(BODE))
    assert np.isnan(reverse[1:]).all() and np.isnan(forward[1:]).all()
    assert_close(reverse[0], differences(jax.jit(gain), BODE))
    assert_close(forward[0], reverse[0].sum())
    assert_close(masked, reverse[0])


@pytest.mark.slow
def test_draws_and_bands_are_differentiable():
    def chain(data):
        fit = ms.fit(bode(data), LAG)
        draws = jax.vmap(loss)(ms.sample_models(0, fit, 3)) - loss(fit.model)
        return draws.sum() + ms.response_std(fit, PROBE).sum(), fit.converged

    assert check_gradient(chain, {"data": BODE})
