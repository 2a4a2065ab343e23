import dataclasses
import io
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax import _progress
from msjax.studies import FailedRunsWarning, monte_carlo
from msjax.studies.sizing import Needs, batch_size_for, group_width
from msjax.transforms.jaxprs import footprint

KEY = jax.random.key(7)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    response: jax.Array
    status: jax.Array
    name: str = dataclasses.field(default="fit", metadata={"static": True})

    @property
    def converged(self):
        return self.status == 0


def mixed(key):
    x = jax.random.normal(key, (2, 3))
    steps = jax.lax.while_loop(lambda n: n < 5 * abs(x[0, 0]), lambda n: n + 1, 0)
    fit = Result(x + 1j * x[::-1], jnp.int8(0))
    return {"fit": fit, "rest": (steps, x[0] > 0, 1.5, None, x[:0], x.astype(jnp.bfloat16))}


MIXED = jax.jit(mixed)


def uniform(key):
    return jax.random.uniform(key)


def uniforms(n):
    return np.asarray(jax.vmap(lambda i: uniform(jax.random.fold_in(KEY, i)))(jnp.arange(n)))


@pytest.mark.parametrize("batch_size", [None, 1, 7])
def test_run_i_is_the_trial_at_the_key_folded_with_i(batch_size):
    runs = [MIXED(jax.random.fold_in(KEY, i)) for i in range(45)]
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    result = monte_carlo(mixed, KEY, 45, batch_size=batch_size)
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for found, wanted in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape)
        np.testing.assert_allclose(found.astype(complex), wanted.astype(complex), rtol=1e-14)


def test_many_dispatches_keep_their_order():
    np.testing.assert_array_equal(monte_carlo(uniform, KEY, 300_001), uniforms(300_001))


@pytest.mark.parametrize("key", [7, np.int64(7), jax.random.PRNGKey(7), np.uint32([0, 7])])
def test_seeds_and_legacy_keys(key):
    np.testing.assert_array_equal(monte_carlo(uniform, key, 1e3), uniforms(1000))


def test_a_trial_may_return_its_key():
    assert monte_carlo(lambda key: key, KEY, 3)[2] == jax.random.fold_in(KEY, 2)


@pytest.mark.parametrize(
    ("spoil", "failed"),
    [
        (lambda x: jnp.where(x < 0.1, jnp.nan, x), None),
        (lambda x: jnp.array([x, jax.lax.complex(x, jnp.where(x < 0.1, -jnp.inf, x))]), None),
        (lambda x: {"inner": [Result(x, (x < 0.1).astype(int))]}, None),
        (lambda x: x, lambda x: x < 0.1),
    ],
    ids=["nan", "inf", "converged", "predicate"],
)
def test_failed_runs_are_reported_and_kept(spoil, failed):
    x = uniforms(200)
    bad = np.flatnonzero(x < 0.1)
    with pytest.warns(FailedRunsWarning, match=f"{bad.size} of 200 .*: {bad[0]}, ") as caught:
        result = monte_carlo(lambda key: spoil(uniform(key)), KEY, 200, batch_size=7, failed=failed)
    (warning,) = caught
    assert warning.filename == __file__
    assert warning.message.count == bad.size
    np.testing.assert_array_equal(warning.message.indices, bad)
    jax.tree.map(np.testing.assert_array_equal, result, jax.vmap(spoil)(x))


def test_spare_lanes_are_not_counted_as_failures():
    with pytest.warns(FailedRunsWarning, match="5 of 5 runs"):
        monte_carlo(lambda key: jnp.nan, KEY, 5, batch_size=4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trial": 1.0}, "must be functions"),
        ({"trial": lambda key: None}, "at least one array"),
        ({"trial": lambda key: {"a": "text"}}, "a is a str"),
        ({"trial": lambda key: key, "summary": True}, "keys have no summary"),
        ({"key": 0.5}, "integer seed"),
        ({"key": None}, "integer seed"),
        ({"key": jax.random.split(KEY)}, "2 keys"),
        ({"key": jax.random.key(0, impl="rbg")}, "depend on the batch"),
        ({"n_runs": 0}, "n_runs must"),
        ({"n_runs": 2.5}, "n_runs must"),
        ({"n_runs": 2**32 + 1}, "n_runs must"),
        ({"batch_size": -1}, "batch_size must"),
        ({"failed": lambda x: x}, "return True"),
        ({"bins": [0, 1]}, "summary=True"),
        ({"summary": True, "bins": 10}, "two or more edges"),
        ({"summary": True, "bins": [1, 0]}, "increasing"),
        ({"checkpoint_every": -1}, "seconds"),
        ({"trust_checkpoint": True}, "needs the file"),
        ({"devices": []}, "local_devices"),
        ({"devices": 2}, "local_devices"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        monte_carlo(**{"trial": uniform, "key": KEY, "n_runs": 4, **change})


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_study_under_a_transformation_is_refused(transform):
    with pytest.raises(ValueError, match="cannot run under"):
        transform(lambda a: monte_carlo(lambda key: a * uniform(key), KEY, 4).sum())(1.0)


def test_footprint_counts_what_each_run_adds():
    shared = np.ones((300, 1000))

    @jax.jit
    def trial(x, matrix):
        wide = jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y + x), jnp.zeros(1000))
        return (2 * matrix) @ wide

    # A few vectors of 8000 bytes, and not the matrix that all runs share.
    assert 8000 <= footprint(jax.make_jaxpr(lambda x: trial(x, shared))(1.0).jaxpr) <= 40_000


def test_default_batch_suits_the_device_and_its_memory():
    cpu = jax.local_devices(backend="cpu")[:1]
    gpu = [types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})]

    def size(device, run, loop=0, result=8, n_runs=10**6):
        return batch_size_for(Needs(run, loop, result), device, 2, n_runs)

    assert [size(cpu, 2**n) for n in (5, 13, 16, 21, 22)] == [256, 64, 8, 2, 1]
    assert [size(gpu, 2**n) for n in (5, 22, 40)] == [2**17, 2**7, 1]
    assert size(gpu, 2**22, result=2**22) == 2**6
    assert [size(cpu, 2**13, 2**13, n_runs=n) for n in (1000, 10_000)] == [64, 512]
    needs = Needs(2**13, 2**13, 8)
    assert [group_width(needs, n, True) for n in (64, 100, 512)] == [64, 100, 64]
    assert [group_width(needs, 2**n, False) for n in (10, 15, 17)] == [2**10, 2**13, 2**14]


@pytest.mark.parametrize(
    ("terminal", "notebook", "progress", "shown"),
    [
        (True, False, None, True),
        (False, True, None, True),
        (False, False, None, False),
        (True, False, False, False),
        (False, False, True, True),
    ],
)
def test_progress_bar(monkeypatch, terminal, notebook, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "PATIENCE_SECONDS", 0)
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monte_carlo(uniform, KEY, 900, progress=progress)
    assert "900/900" in stream.getvalue() if shown else stream.getvalue() == ""
