"""A study reuses its trace and its compilation exactly when that gives the right answer."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax import studies
from msjax.studies import monte_carlo

GAIN = 1.0


@pytest.fixture
def compilations(monkeypatch):
    calls, original = [], studies.batches._compile
    monkeypatch.setattr(
        studies.batches, "_compile", lambda *args: calls.append(1) or original(*args)
    )
    return calls


def test_one_trace_and_one_compilation_serve_all_keys_and_lengths(compilations):
    traces = []

    def trial(key):
        traces.append(1)
        return 1.25 * jax.random.uniform(key)

    first = monte_carlo(trial, 0, 21, batch_size=8)
    assert not np.any(monte_carlo(trial, 1, 21, batch_size=8) == first)
    np.testing.assert_array_equal(monte_carlo(trial, 0, 1003, batch_size=8)[:21], first)
    assert monte_carlo(trial, 0, 21, batch_size=8, summary=True).mean == pytest.approx(first.mean())
    assert (len(traces), len(compilations)) == (1, 1)


def test_an_equal_trial_is_not_compiled_again(compilations):
    assert monte_carlo(lambda key: {"a": 2.75}, 0, 1) == {"a": 2.75}
    assert monte_carlo(lambda key: {"b": 2.75}, 0, 1) == {"b": 2.75}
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


def a_long_list(_):
    gains = [1.0] * (2 * studies.snapshot.MAX_OBJECTS)
    return lambda key: gains[0], lambda: gains.__setitem__(0, 2.0)


@pytest.mark.parametrize(
    "make",
    [a_global, a_closure, an_array, a_partial, a_method, an_object, a_class, a_module, a_long_list],
)
def test_a_changed_value_is_noticed(make, monkeypatch):
    trial, change = make(monkeypatch)
    assert monte_carlo(trial, 0, 1) == 1
    change()
    assert monte_carlo(trial, 0, 1) == 2


def test_a_kept_program_does_not_see_later_writes_to_its_arrays():
    first, second = np.full(3, 4.5), np.full(3, 4.5)
    monte_carlo(lambda key: jnp.sum(first), 0, 1)
    first[:] = 0
    assert monte_carlo(lambda key: jnp.sum(second), 0, 2, batch_size=2)[0] == 13.5


def test_trials_that_differ_only_in_a_callback_are_told_apart():
    def trial(gain):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda key: jax.pure_callback(lambda: np.float64(gain), shape)

    assert [monte_carlo(trial(gain), 0, 1)[0] for gain in (1, 2)] == [1, 2]


def test_a_change_of_precision_is_noticed():
    assert monte_carlo(jax.random.uniform, 0, 4).dtype == np.float64
    with jax.enable_x64(False):
        assert monte_carlo(jax.random.uniform, 0, 4).dtype == np.float32


def test_trials_are_released_and_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(studies.trial, "MAX_PROGRAMS", 2)
    trials = [lambda key, gain=gain: gain for gain in (10.0, 11.0, 12.0)]
    assert [monte_carlo(trial, 0, 1)[0] for trial in trials + trials[:1]] == [10, 11, 12, 10]
    references = [weakref.ref(trial) for trial in trials]
    del trials
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
    assert len(studies.trial._programs) == 2
