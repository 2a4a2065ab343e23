"""Each kernel gives the same eagerly and under jit, and new values cost no new trace."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms
from tests import kernels
from tests.kernels import KERNELS

SLOW = (
    *("fit ", "fit_", "propagate", "response_std", "sample_models", "confidence_region"),
    *("sanathanan_koerner", "instrumental_variable"),
    *("Loop", "h2_norm", "hinf_norm", "step_response", "spectral_abscissa"),
)


@pytest.fixture(autouse=True)
def fresh_counts():
    chex.clear_trace_counter()


@pytest.fixture
def compilations():
    """The programs that XLA compiles during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert names, "JAX no longer reports its compilations by this event"
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * n.startswith(SLOW)) for n in KERNELS]
)
def test_eager_and_jitted_agree_and_other_values_reuse_the_programs(name, compilations):
    eager, jitted = KERNELS[name](1.1), jax.jit(KERNELS[name])(1.1)
    chex.assert_trees_all_equal_structs(eager, jitted)
    arrays = jax.tree.map(np.asarray, (eager, jitted))
    chex.assert_trees_all_equal_shapes_and_dtypes(*arrays)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(arrays))
    # An optimiser keeps the point of least cost, which rounding fixes to half the digits only.
    chex.assert_trees_all_close(*arrays, rtol=1e-7, atol=1.5e-8 if "optax" in name else 1e-10)

    compilations.clear()
    other = KERNELS[name](0.9)
    # `propagate` traces the caller's function at each call, since what that reads may have changed.
    assert len(compilations) <= (name == "propagate"), compilations
    # A value that had strayed into the static part of a result would retrace the user's function.
    consumer = jax.jit(chex.assert_max_traces(lambda result: None, n=1))
    consumer.trace(eager)
    consumer.trace(other)


def test_a_users_model_is_not_compiled_again_for_new_data_or_a_new_start(compilations):
    def lag(p, s):
        return p * jnp.eye(2) / (s + p)

    ms.fit(kernels.frf(1.0), ms.Parametric(lag, 2.0))
    compilations.clear()
    ms.fit(kernels.frf(1.1), ms.Parametric(lag, 3.0))
    assert compilations == []


def test_another_record_length_compiles_nothing(compilations):
    def fitted(n_samples):
        u = kernels.signal(1.0, kernels.WHOLE)
        frf = ms.sample_frf(0, kernels.PLANT, u, 0.25, n_samples, 0.01, estimate_noise=True)
        return ms.ml_cost(frf, ms.fit(frf, kernels.PLANT).model)

    fitted(201)
    compilations.clear()
    fitted(202)
    assert set(compilations) <= {"jit(_factor)"}


def test_a_fitted_model_can_start_the_next_fit_without_a_new_trace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(frf, model):
        return ms.fit(frf, model).model

    model = kernels.PLANT
    for x in (1.0, 1.1, 1.2):
        model = step(kernels.frf(x), model)
    chex.assert_trees_all_close(model, kernels.fitted(1.2).model, rtol=1e-6)
