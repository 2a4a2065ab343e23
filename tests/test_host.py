"""With concrete arguments, analysis and small fits compile nothing, and agree with `jit`."""

import chex
import jax
import numpy as np
import pytest

import msjax as ms
from msjax.fitting.dense import problem

CUBIC, OMEGA = np.polymul([1, 0.6, 4], [1, 2]), 0.2 * np.arange(1, 31)
DENSE = [[-0.3, 2, 0.1], [-2, -0.2, 0.4], [0.3, 0, -1.5]]
PLANTS = {
    "transfer function": lambda: ms.TransferFunction([1, 3, 8], CUBIC, delay=0.1),
    "2×2 transfer function": lambda: ms.TransferFunction(draw(2, 2, 3), CUBIC, [[0.1], [0.2]]),
    "modal": lambda: ms.Modal([2, 4], 0.1, draw(2, 2), draw(2, 2), delay=0.05),
    "matrix fraction": lambda: ms.MatrixFraction([np.diag([0.5, 0.3, 0.2])], draw(1, 3, 3)),
    "state space": lambda: ms.StateSpace(DENSE, draw(3, 2), draw(2, 3), delay=[[0.1, 0.3]]),
}


def draw(*shape):
    return np.random.default_rng(len(shape)).uniform(0.2, 1, shape)


@pytest.fixture
def compilations():
    found = []

    def note(event, seconds, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


def analysis(plant, gain=0.2):
    loop = ms.Loop(plant, gain * np.eye(plant.n_inputs))
    times = np.linspace(0, 5, 7)
    return (
        *(loop.stable, loop.sensitivity_peak, loop.complementary_sensitivity_peak),
        *(loop.margins(), loop.sensitivity(OMEGA), ms.spectral_abscissa(loop)),
        *(ms.h2_norm(plant), ms.hinf_norm(plant), ms.h2_norm(loop.closed_loop)),
        *(ms.step_response(plant, times), ms.step_response(loop.closed_loop, times)),
        *(plant.response(OMEGA), plant.poles()),
    )


def noisy(plant):
    values = np.asarray(plant.response(OMEGA))
    noise = np.random.default_rng(1).normal(size=(*values.shape, 2)) @ [1, 1j]
    return ms.FRF.from_response(OMEGA, values + 0.01 * noise, 0.01 * 2**0.5)


def fitted(frf, plant):
    fit = ms.fit(frf, plant, route="auto" if plant.n_inputs == 1 else "dense", errors="robust")
    return (
        fit.model.response(OMEGA),
        fit.cost,
        fit.dof,
        fit.std[-1:] if plant.delay is not None else 0,
    )


@pytest.mark.parametrize("name", PLANTS)
def test_nothing_is_compiled(name, compilations):
    plant = PLANTS[name]()
    assert "phase margin" in str(ms.Loop(plant, 0.2 * np.eye(plant.n_inputs)))
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(analysis(plant)))
    assert "converged" in repr(ms.fit(noisy(plant), plant))
    assert compilations == []
    jax.jit(lambda x: x + 1)(1.0)
    assert len(compilations) == 1


def test_nor_for_a_loop_on_an_frf(compilations):
    plant = ms.TransferFunction([1, 3, 8], CUBIC)
    frf = ms.FRF.from_response(OMEGA, plant.response(OMEGA))
    assert "phase margin" in str(ms.Loop(frf, 0.2)) and compilations == []


@pytest.mark.mostly_slow("transfer function")
@pytest.mark.parametrize("name", PLANTS)
def test_a_fit_in_numpy_is_the_compiled_one(name, monkeypatch):
    plant = PLANTS[name]()
    on_host = fitted(noisy(plant), plant)
    monkeypatch.setattr(problem, "_MOST_HOST_ENTRIES", 0)
    chex.assert_trees_all_close(on_host, fitted(noisy(plant), plant), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["transfer function", "state space"])
def test_an_analysis_in_numpy_is_the_compiled_one(name):
    plant = PLANTS[name]()
    chex.assert_trees_all_close(analysis(plant), jax.jit(analysis)(plant), rtol=1e-6, atol=1e-12)
