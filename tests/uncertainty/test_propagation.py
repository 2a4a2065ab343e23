import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms
from tests.plants import leaky_aliased_experiment, two_modes

COV = np.array([[0.04, 0.015], [0.015, 0.02]])
OMEGA = np.linspace(0.0, 12.0, 25)
ANCHORS = ["input_shapes[0,0]", "input_shapes[1,0]"]


@pytest.fixture(scope="module")
def frf():
    return ms.sample_frf(0, two_modes(), *leaky_aliased_experiment(), COV)


@pytest.fixture(scope="module")
def minimal(frf):
    return ms.fit(frf, two_modes(), fixed=ANCHORS)


@pytest.fixture(scope="module")
def states(frf):
    """A state space in a dense basis: 36 parameters, of which 20 are independent."""
    plant, basis = two_modes().to_state_space(), np.random.default_rng(0).normal(size=(4, 4))
    back = np.linalg.inv(basis)
    A, B, C = (np.asarray(x) for x in (plant.A, plant.B, plant.C))
    return ms.fit(frf, ms.StateSpace(back @ A @ basis, back @ B, C @ basis))


def differences(function, model):
    theta = np.asarray(model.theta)
    steps = 1e-6 * np.eye(len(theta))
    values = [[function(model.with_theta(theta + s * h)) for h in steps] for s in (1, -1)]
    return (np.array(values[0]) - np.array(values[1])).reshape(len(theta), -1).T / 2e-6


@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_a_mimo_plant(minimal):
    """4000 runs measure a scatter to 1.1 %, and each run's own standard error is compared."""

    def trial(key):
        frf = ms.sample_frf(key, two_modes(), *leaky_aliased_experiment(), COV)
        fit = ms.fit(frf, two_modes())
        modal = ms.propagate(fit, lambda m: jnp.concatenate([m.frequencies, m.damping]))
        return modal.value, modal.std, fit.model.response(OMEGA), fit.p_value

    values, std, responses, p = ms.monte_carlo(trial, 0, 4000)
    np.testing.assert_allclose(np.median(std, axis=0), values.std(axis=0), rtol=0.05)
    modes = minimal.modes()
    reported = np.concatenate([modes.frequency_std, modes.damping_std])
    np.testing.assert_allclose(reported, values.std(axis=0), rtol=0.1)
    np.testing.assert_allclose(ms.response_std(minimal, OMEGA), responses.std(axis=0), rtol=0.1)
    for level in (0.1, 0.5):
        assert (p < level).mean() == pytest.approx(
            level, abs=4 * (level * (1 - level) / 4000) ** 0.5
        )


@pytest.mark.slow
def test_a_tree_of_real_and_complex_values_matches_finite_differences(states):
    result = ms.propagate(states, lambda m: {"gain": abs(m.response(2.0))[0], "poles": m.poles()})
    gain = differences(lambda m: np.abs(m.response(2.0)), states.model)
    poles = differences(lambda m: m.poles(), states.model)
    slopes = np.concatenate([gain, poles.real, poles.imag])
    expected = slopes @ np.asarray(states.covariance) @ slopes.T
    variance = np.diag(expected)
    np.testing.assert_allclose(result.covariance(), expected, atol=1e-6 * variance.max())
    np.testing.assert_allclose(result.std["gain"], variance[:4].reshape(2, 2) ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(
        result.std["poles"], (variance[4:8] + variance[8:]) ** 0.5, rtol=1e-5
    )
    np.testing.assert_allclose(result.value["poles"], states.model.poles())
    assert repr(result).startswith("Propagated(value={gain: [[")


def test_only_what_depends_on_the_basis_is_undetermined(states):
    def function(m):
        return m.A[0, 1], m.B.sum(), jnp.trace(m.A), m.D[0, 0], (m.C @ m.B)[1, 0]

    eager, traced = ms.propagate(states, function), jax.jit(ms.propagate, static_argnums=1)
    assert np.isinf(eager.std).tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(traced(states, function).std, eager.std, rtol=1e-8)


@pytest.mark.slow
def test_response_bands_use_up_the_independent_parameters():
    """At the excited lines, the variances in units of the noise's add up to the rank."""
    rng, omega = np.random.default_rng(0), np.geomspace(1, 100, 60)
    shapes = rng.normal(size=(2, 6, 3))
    plant = ms.Modal(np.geomspace(2, 80, 6), 0.05, *shapes).to_state_space()
    fit = ms.fit(ms.FRF.from_response(omega, plant.response(omega), 0.01), plant)
    # Long enough to be cut into batches, and not to divide among them.
    std = np.asarray(ms.response_std(fit, np.concatenate([np.tile(omega, 30), omega[:1]])))
    assert 2 * (std[:-1] ** 2).sum() / 30 / 0.01**2 == pytest.approx(12 * 6 + 9, rel=1e-8)
    np.testing.assert_allclose(std[-1], std[0])
    general = ms.propagate(fit, lambda m: m.response(omega))
    np.testing.assert_allclose(general.std, std[:60], rtol=1e-7)


def test_draws_have_the_covariance_and_keep_fixed_parameters(minimal):
    draws = np.asarray(jax.vmap(lambda m: m.theta)(ms.sample_models(0, minimal, 20_000)))
    std, free = np.asarray(minimal.std), np.asarray(minimal.std) > 0
    scaled = (draws - np.asarray(minimal.model.theta)[None])[:, free] / std[free]
    expected = np.asarray(minimal.covariance)[np.ix_(free, free)] / np.outer(std[free], std[free])
    np.testing.assert_allclose(scaled.T @ scaled / 20_000, expected, atol=4 * (2 / 20_000) ** 0.5)
    assert (draws[:, ~free] == [1, 0.5]).all()
    assert ms.sample_models(0, minimal).frequencies.shape == (2,)


def test_draws_of_a_state_space_fill_its_response_band(states):
    draws = ms.sample_models(1, states, 5000)
    responses = np.asarray(jax.vmap(lambda m: m.response(OMEGA))(draws))
    np.testing.assert_allclose(responses.std(axis=0), ms.response_std(states, OMEGA), rtol=0.05)
    traced = jax.jit(lambda fit: ms.sample_models(1, fit, 5000))(states)
    np.testing.assert_allclose(traced.A, draws.A, atol=1e-9)


def test_bad_input_is_named(minimal):
    with pytest.raises(ValueError, match="expected a Fit, but got a Modal"):
        ms.response_std(minimal.model, OMEGA)
    with pytest.raises(ValueError, match="no derivative"):
        ms.propagate(minimal, lambda m: m.damping > 0)
    with pytest.raises(ValueError, match="n_models must be at least 1"):
        ms.sample_models(0, minimal, 0)
    with pytest.raises(ValueError, match="batch of several"):
        ms.sample_models(0, jax.tree.map(lambda x: np.stack([x, x]), minimal))
