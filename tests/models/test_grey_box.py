"""Models of physical parameters."""

import equinox as eqx
import jax
import numpy as np
import pytest

import msjax as ms
from tests.plants import bode_data

TRUTH, OMEGA = {"c": 0.6, "k": 18.0, "m": 2.0, "tau": 0.04}, np.linspace(0.5, 9, 40)


def spring(p):
    A = [[0, 1], [-p["k"] / p["m"], -p["c"] / p["m"]]]
    return ms.StateSpace(A, [0, 1 / p["m"]], [1, 0], delay=p["tau"])


def literal(p, s):
    return jax.numpy.exp(-s * p["tau"]) / (p["m"] * s**2 + p["c"] * s + p["k"])


@pytest.fixture(scope="module")
def fitted():
    frf = bode_data(spring(TRUTH), OMEGA, 2e-3)
    return frf, ms.fit(frf, ms.GreyBox(spring, {k: 1.1 * v for k, v in TRUTH.items()}))


def test_it_fits_as_its_response_does_and_has_modes(fitted):
    frf, fit = fitted
    other = ms.fit(frf, ms.Parametric(literal, TRUTH))
    assert fit.model.parameter_names == tuple(TRUTH) and "tau" in str(fit)
    np.testing.assert_allclose(
        [fit.model.theta, fit.std], [other.model.theta, other.std], rtol=1e-6
    )
    natural = ms.propagate(other, lambda m: (m.params["k"] / m.params["m"]) ** 0.5)
    modes = fit.modes()
    np.testing.assert_allclose(np.r_[modes[1:3]], [natural.value, natural.std], rtol=1e-6)
    np.testing.assert_allclose(abs(fit.model.poles()), natural.value, rtol=1e-6)


@pytest.mark.slow
def test_its_delay_reaches_every_export_and_loop(fitted, tmp_path):
    import scipy.io

    fit = fitted[1]
    plain = spring(fit.model.params)
    assert fit.model.system.delay == fit.model.to_state_space().delay == plain.delay
    for ours, theirs in zip(ms.discretize(fit, 0.03), ms.discretize(plain, 0.03), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match="has a delay"):
        ms.to_control(fit)
    ms.save_mat(tmp_path / "fit.mat", fit)
    saved = scipy.io.loadmat(tmp_path / "fit.mat")
    assert saved["delay"].item() == plain.delay and saved["theta"].size == 4
    draws = ms.sample_models(0, fit, 3)
    np.testing.assert_array_equal(draws.system.delay, draws.params["tau"])
    # The limit is near c/τ = 15, and without the delay there is none.
    assert ms.Loop(draws, 10.0).stable.all() and not ms.Loop(draws, 20.0).stable.any()


@pytest.mark.slow
def test_an_equinox_module_as_parameters(fitted):
    class Spring(eqx.Module):
        c: jax.Array
        k: float
        m: float
        name: str = eqx.field(static=True, default="rig")

        def __call__(self):
            return spring({"c": self.c, "k": self.k, "m": self.m, "tau": 0.04})

    module = Spring(jax.numpy.asarray(0.5), 17.0, 2.1)
    fit = ms.fit(fitted[0], ms.GreyBox(lambda module: module(), module))
    assert fit.model.parameter_names == ("c", "k", "m") and "Spring(" in repr(fit)
    assert abs(fit.model.params.k - 18) < 4 * fit.std[1]
    with pytest.raises(ValueError, match="partition"):
        ms.GreyBox(spring, eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)))
    with pytest.raises(ValueError, match="pass it as theta"):
        ms.GreyBox(module, TRUTH)
    with pytest.raises(ValueError, match="must return a rational model"):
        ms.GreyBox(lambda p: p["k"], TRUTH)
