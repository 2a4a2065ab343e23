"""A study reuses its compilation exactly when that gives the right answer."""

import dataclasses
import functools
import gc
import os
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax import studies
from msjax.studies import monte_carlo

GAIN = 1.0


def test_one_compilation_serves_all_keys_and_lengths(compilations):
    def trial(key):
        return 1.25 * jnp.tanh(jax.random.uniform(key))

    first = monte_carlo(trial, 0, 21, batch_size=8)
    assert not np.any(monte_carlo(trial, 1, 21, batch_size=8) == first)
    np.testing.assert_array_equal(monte_carlo(trial, 0, 1003, batch_size=8)[:21], first)
    assert monte_carlo(trial, 0, 21, batch_size=8, summary=True).mean == pytest.approx(first.mean())
    assert len(compilations) == 1


def test_an_equal_trial_is_not_compiled_again(compilations):
    assert monte_carlo(lambda key: {"a": jnp.cbrt(8.0)}, 0, 1) == {"a": pytest.approx(2)}
    assert monte_carlo(lambda key: {"b": jnp.cbrt(27.0)}, 0, 1) == {"b": pytest.approx(3)}
    assert len(compilations) == 1


@dataclasses.dataclass(slots=True)
class Plant:
    gain: float

    def __call__(self, key):
        return self.gain


def a_global(monkeypatch):
    def helper():
        return GAIN

    return lambda key: helper(), lambda: monkeypatch.setitem(globals(), "GAIN", 2.0)


def a_closure(_):
    gain = 1.0

    def change():
        nonlocal gain
        gain = 2.0

    return lambda key: jax.vmap(lambda x: gain * x)(jnp.ones(1))[0], change


def an_array(_):
    gains = np.ones(5000)
    return lambda key: jnp.max(gains), lambda: gains.put(2500, 2.0)


def a_partial(_):
    options = {"gain": jnp.ones(())}
    trial = functools.partial(lambda key, options: options["gain"], options=options)
    return trial, lambda: options.update(gain=2 * jnp.ones(()))


def a_method(_):
    plant = Plant(1.0)
    return plant.__call__, lambda: setattr(plant, "gain", 2.0)


def an_object(_):
    plant = Plant(1.0)
    return plant, lambda: setattr(plant, "gain", 2.0)


def a_class(_):
    class Options:
        gain = 1.0

    options = Options()
    return lambda key: options.gain, lambda: setattr(Options, "gain", 2.0)


def a_module(_):
    options = types.ModuleType("options")
    options.gain = 1.0
    return lambda key: options.gain, lambda: setattr(options, "gain", 2.0)


def a_name_in_a_string(_):
    options = types.ModuleType("options")
    options.gain, name = 1.0, "gain"
    return lambda key: getattr(options, name), lambda: setattr(options, name, 2.0)


def a_view(_):
    options = {"gain": 1.0}
    proxy, values = types.MappingProxyType(options), options.values()
    return lambda key: (proxy["gain"] + sum(values)) / 2, lambda: options.update(gain=2.0)


def a_mask(_):
    gains = np.ma.array([-1.0, 2.0], mask=[0, 0])
    return lambda key: gains.sum(), lambda: gains.__setitem__(0, np.ma.masked)


def the_environment(monkeypatch):
    monkeypatch.setenv("GAIN", "1")
    return lambda key: float(os.environ["GAIN"]), lambda: monkeypatch.setenv("GAIN", "2")


def scan_body(carry, _):
    return carry * GAIN, None


def while_body(state):
    return state[0] + 1, state[1] * GAIN


def branch():
    return GAIN


def a_scan(monkeypatch):
    return lambda key: jax.lax.scan(scan_body, 1.0, length=1)[0], a_global(monkeypatch)[1]


def a_while_loop(monkeypatch):
    def trial(key):
        return jax.lax.while_loop(lambda state: state[0] < 0.5 * GAIN, while_body, (0, 1.0))[1]

    return trial, a_global(monkeypatch)[1]


def a_branch(monkeypatch):
    def trial(key):
        return jax.lax.switch(1, [lambda: 7.0, branch, lambda: jnp.sin(5.0)])

    return trial, a_global(monkeypatch)[1]


def a_new_jit(monkeypatch):
    return lambda key: jax.jit(lambda x: GAIN * x)(1.0), a_global(monkeypatch)[1]


@pytest.mark.parametrize(
    "make",
    [
        *(a_global, a_closure, an_array, a_partial, a_method, an_object, a_class, a_module),
        *(a_name_in_a_string, a_view, a_mask, the_environment),
        *(a_scan, a_while_loop, a_branch, a_new_jit),
    ],
)
def test_a_changed_value_is_noticed_and_compiles_nothing(make, monkeypatch, compilations):
    trial, change = make(monkeypatch)
    assert monte_carlo(trial, 0, 1) == 1
    change()
    compilations.clear()
    assert monte_carlo(trial, 0, 1) == 2
    assert not compilations


def test_a_second_study_does_not_trace_a_jitted_function_again():
    traces = []
    inner = jax.jit(lambda key: traces.append(1) or jax.random.uniform(key))
    assert monte_carlo(lambda key: inner(key), 0, 1) == monte_carlo(lambda key: inner(key), 0, 1)
    assert len(traces) == 1


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, jax.custom_batching.sequential_vmap], ids=["", "jit", "closed"]
)
def test_a_kept_program_does_not_see_later_writes_to_its_arrays(shape, wrap):
    def make(array):
        return lambda key: wrap(lambda x: jnp.max(array * x))(jnp.ones(()))

    first = np.full(shape, 4.5)
    monte_carlo(make(first), 0, 1)
    first *= 10
    assert monte_carlo(make(np.full(shape, 4.5)), 0, 64)[0] == 4.5


def test_each_point_of_a_sweep_keeps_its_own_copy_of_an_array():
    scratch = np.zeros(3)

    def trial(key, gain):
        scratch[:] = gain
        return jnp.max(scratch)

    assert monte_carlo(trial, 0, 1, over={"gain": [1, 2, 2]}).tolist() == [[1], [2], [2]]


def test_trials_that_differ_only_in_a_callback_are_told_apart():
    def trial(gain):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda key: jax.pure_callback(lambda: np.float64(gain), shape)

    assert [monte_carlo(trial(gain), 0, 1)[0] for gain in (1, 2)] == [1, 2]


def test_a_change_of_precision_is_noticed():
    assert monte_carlo(jax.random.uniform, 0, 4).dtype == np.float64
    with jax.enable_x64(False):
        assert monte_carlo(jax.random.uniform, 0, 4).dtype == np.float32


def test_a_callback_runs_in_every_run_and_compiles_once(compilations):
    seen = []

    def note(x):
        seen.append(float(x))

    def trial(key):
        jax.debug.callback(note, x := 3.0 * jax.random.uniform(key))
        return x

    def double(x):
        return 2 * x

    assert set(monte_carlo(trial, 0, 4, batch_size=2)) == set(seen)
    compilations.clear()
    for x in (1.0, 4.0):
        assert (
            monte_carlo(lambda key, x=x: jax.pure_callback(double, x * jnp.ones(()), x), 0, 1)
            == 2 * x
        )
    assert len(compilations) == 1


def test_trials_are_released_and_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(studies.programs, "MAX_PROGRAMS", 2)
    trials = [lambda key, n=n: jnp.ones(n).sum() for n in (10, 11, 12)]
    assert [monte_carlo(trial, 0, 1)[0] for trial in trials + trials[:1]] == [10, 11, 12, 10]
    references = [weakref.ref(trial) for trial in trials]
    del trials
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
    assert len(studies.programs._compiled) == 2
