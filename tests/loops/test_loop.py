"""Gradients, several loops at once, measured plants, and what is refused."""

import warnings

import contrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import msjax as ms
from tests.plants import bode_data, two_modes

OMEGA = np.linspace(0.05, 40, 800)


def pi(gain, ki=0.3):
    gain = jnp.asarray(gain)
    return ms.TransferFunction(jnp.stack([gain, ki * gain], axis=-1), [0.5, 1, 0])


GAIN = np.array([[0.1, -0.02], [0.03, 0.08]])
QUANTITIES = {
    "peaks": lambda loop: [loop.sensitivity_peak, loop.complementary_sensitivity_peak],
    "margins": lambda loop: jax.tree.leaves(loop.margins()),
    "others": lambda loop: [
        ms.h2_norm(loop.closed_loop),
        ms.spectral_abscissa(loop, 0.05),
        ms.step_response(loop.closed_loop, [0.7, 9.0]).sum(),
    ],
}


def assert_gradient(function, x, step=1e-6):
    both = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))
    slopes, value = both(x)
    expected = [(both(x + h)[1] - both(x - h)[1]) / (2 * step) for h in step * np.eye(len(x))]
    assert np.isfinite(value).all()
    np.testing.assert_allclose(slopes.T, expected, rtol=1e-5, atol=1e-7 * np.abs(value).max())


@pytest.mark.mostly_slow("margins")
@pytest.mark.parametrize("name", ["margins", "peaks", "others"])
def test_gradients_by_the_controller_and_the_delay(name):
    def function(x):
        loop = ms.Loop(two_modes(delay=x[2]), pi(GAIN * x[0] + np.eye(2)[::-1] * x[1]))
        return jnp.stack(QUANTITIES[name](loop))

    assert_gradient(function, np.array([2.0, 0.01, 0.1]))


@pytest.mark.slow
def test_a_sharp_peak_has_its_first_and_second_derivatives():
    def norms(x):
        model = ms.TransferFunction([1.0], [1, 2 * x[0] * x[1], x[1] ** 2])
        return jnp.stack([ms.hinf_norm(model), ms.h2_norm(model)])

    def literal(x):
        zeta, w = x
        return jnp.stack([1 / (2 * zeta * w**2 * jnp.sqrt(1 - zeta**2)), (4 * zeta * w**3) ** -0.5])

    def derivatives(f):
        return jax.jit(lambda x: (f(x), jax.jacrev(f)(x), jax.hessian(f)(x)))

    ours, theirs = derivatives(norms), derivatives(literal)
    for x in np.array([[1e-5, 7.3], [0.2, 1e3]]):
        for a, b, rtol in zip(ours(x), theirs(x), (1e-9, 1e-5, 1e-4), strict=True):
            np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-7 * np.abs(b).max() * (a.ndim > 2))
    unstable = ours(np.array([-0.1, 2.0]))
    assert np.isinf(unstable[0]).all() and not unstable[1].any()


@pytest.mark.slow
def test_margins_through_the_fit_and_their_errors():
    plant, controller = ms.TransferFunction([9.0], [1, 2, 9], 0.1), pi([[0.8]], 1.0)
    frf = bode_data(plant, OMEGA[:200:4], 0.02)

    def margins(model):
        return jnp.stack(jax.tree.leaves(ms.Loop(model, controller).margins()))

    def through_the_fit(x):
        data = ms.FRF.from_response(frf.omega, frf.response + x[0] * 1j, 0.02)
        return margins(ms.fit(data, plant, errors="noise").model)

    assert_gradient(through_the_fit, np.array([0.01]))
    fit, n = ms.fit(frf, plant), 300
    stated = ms.propagate(fit, lambda model: ms.Loop(model, controller).margins()).std
    scatter = margins(ms.sample_models(0, fit, n)).std(axis=1)
    np.testing.assert_allclose(jax.tree.leaves(stated), scatter, rtol=4 / np.sqrt(2 * n))


@pytest.mark.slow
def test_the_abscissa_leads_back_to_stability():
    plant, gain = ms.TransferFunction([1.0], [1, -1], 0.2), 20.0
    both = jax.jit(jax.value_and_grad(lambda k: ms.spectral_abscissa(ms.Loop(plant, k), 0.1)))
    assert both(gain)[0] > 0
    for _ in range(35):
        value, slope = both(gain)
        gain -= 3.5 * float(slope) * (float(value) > 0)
    assert ms.Loop(plant, gain).stable
    assert np.isnan(jax.hessian(lambda p: ms.spectral_abscissa(ms.StateSpace(p, 1, 1)))(-1.0))


@pytest.mark.slow
@pytest.mark.parametrize("at", ["outputs", "inputs"])
def test_the_margins_of_two_loops_are_where_stability_ends(at):
    plant, controller = two_modes(), pi(3 * GAIN)
    loop = ms.Loop(plant, controller, at=at)
    margins, G, K = loop.margins(), plant.response(OMEGA), controller.response(OMEGA)
    S = np.linalg.inv(np.eye(2)[None] + (G @ K if at == "outputs" else K @ G))
    np.testing.assert_allclose(loop.sensitivity(OMEGA), S)
    np.testing.assert_allclose(
        loop.complementary_sensitivity(OMEGA), np.eye(2)[None] - S, atol=1e-14
    )

    def all_stable(gain, delay):
        shape = (1, 2) if at == "outputs" else (2, 1)
        found = []
        for one in np.eye(2).reshape(2, *shape):
            num = np.asarray(controller.num) * gain ** one[:, :, None]
            found.append(
                ms.Loop(plant, ms.TransferFunction(num, controller.den, delay * one)).stable
            )
        return all(found)

    for side in (0.999, 1.001):
        assert all_stable(float(margins.gain) ** side, 0.0) == (side < 1)
        assert all_stable(1.0, float(margins.delay) * side) == (side < 1)

    def structured(omega):
        M = np.asarray(loop.sensitivity(omega))[0] - np.eye(2) / 2
        scaled = lambda d: np.linalg.norm(M * np.exp([[0, d], [-d, 0]]), 2)  # noqa: E731
        return scipy.optimize.minimize_scalar(scaled).fun

    start = max(OMEGA[:200:2], key=structured)
    best = scipy.optimize.minimize_scalar(
        lambda w: -structured(w), bounds=(start - 0.1, start + 0.1)
    )
    assert margins.disk == pytest.approx(-1 / best.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "controller", "poles"),
    [
        (two_modes(delay=0.1), pi(2 * GAIN), {}),
        (
            ms.TransferFunction([1.0], [1, -1], 0.2),
            ms.TransferFunction([2, 0.5], [1, 0]),
            {"unstable_poles": 1},
        ),
        (
            ms.TransferFunction([1.0], [1, 0, 0], 0.1),
            ms.TransferFunction([2, 1], [0.1, 1]),
            {"rigid_body": 1},
        ),
    ],
)
def test_a_measured_plant_gives_what_its_model_gives(plant, controller, poles):
    frf = ms.FRF.from_response(OMEGA, plant.response(OMEGA))
    measured, modelled = ms.Loop(frf, controller, **poles), ms.Loop(plant, controller)
    np.testing.assert_allclose(measured.sensitivity(), modelled.sensitivity(OMEGA))
    ours, theirs = (
        [x.sensitivity_peak, *jax.tree.leaves(x.margins())] for x in (measured, modelled)
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
    assert "between two lines" in str(measured)
    for factor in float(theirs[1]) ** np.array([0.9, 1.1]):
        other = ms.TransferFunction(factor * controller.num, controller.den)
        with warnings.catch_warnings(action="ignore"):
            assert ms.Loop(frf, other, **poles).stable == ms.Loop(plant, other).stable


@pytest.mark.slow
def test_a_crossover_below_the_band_follows_the_asymptote():
    plant, controller = (
        ms.TransferFunction([1.0], [1, 1], 0.2),
        ms.TransferFunction([0.1, 0.01], [1, 0]),
    )
    frf = ms.FRF.from_response(OMEGA, plant.response(OMEGA))
    crossover = 0.01 / np.sqrt(1 - 0.1**2)
    phase = 90 + np.degrees(np.arctan(10 * crossover) - 1.2 * crossover)
    assert ms.Loop(frf, controller).margins().phase == pytest.approx(phase, abs=0.05)


def test_a_measured_plant_says_what_its_lines_cannot_show():
    for plant, omega, gain, message in [
        (ms.TransferFunction([1.0], [1, 0.002, 9]), OMEGA[::9], 4.0, "between two lines"),
        (ms.TransferFunction([1.0], [1, 1]), OMEGA, 100.0, "highest line"),
        (ms.TransferFunction([1.0], [1, 0]), OMEGA, 1.0, "poles at zero"),
    ]:
        with pytest.warns(UserWarning, match=message):
            loop = ms.Loop(ms.FRF.from_response(omega, plant.response(omega)), gain)
    with pytest.raises(ValueError, match="measured from"):
        loop.sensitivity(100.0)
    with pytest.raises(ValueError, match="where the poles are"):
        ms.spectral_abscissa(loop)


def test_an_ill_posed_loop_is_an_error_or_nan():
    plant = ms.TransferFunction([1.0, 1], [1, 2])
    for connect in (ms.feedback, ms.Loop):
        with pytest.raises(ValueError, match="ill-posed"):
            connect(plant, -1.0)
    values = jax.jit(jax.vmap(lambda k: ms.feedback(plant, k).D.sum()))(np.array([-1.0, 1.0]))
    np.testing.assert_array_equal(values, [np.nan, 0.5])
    with pytest.raises(ValueError, match="derivative a filter"):
        ms.Loop(plant, ms.TransferFunction([1, 1], [1]))
    with pytest.raises(ValueError, match=r"must have \(1, 1\)"):
        ms.Loop(plant, np.eye(2))
    assert ms.h2_norm(plant) == np.inf and ms.hinf_norm(plant) == pytest.approx(1)
    assert ms.hinf_norm(ms.TransferFunction([1.0], [1, 0])) == np.inf


def test_contrax_designs_a_regulator_through_our_matrices():
    def gain(x):
        system = ms.discretize(ms.TransferFunction([1.0], [1, x[0], x[1]]), 0.1)
        return contrax.lqr(contrax.dss(*system[:4], dt=0.1), jnp.eye(2), jnp.eye(1)).K.ravel()

    x = np.array([0.3, 4.0])
    A, B, *_ = ms.discretize(ms.TransferFunction([1.0], [1, *x]), 0.1)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))
    both = jax.jit(lambda x: (gain(x), jax.jacrev(gain)(x)))
    np.testing.assert_allclose(both(x)[0], np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)[0])
    expected = [(both(x + h)[0] - both(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(x)[1].T, expected, rtol=1e-5)
