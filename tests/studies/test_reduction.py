"""A summary that is reduced on the device equals one that is made on the host."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax.studies import monte_carlo
from msjax.studies.moments import Moments
from msjax.studies.tally import block_length

RUNS, EDGES = 60_001, [-1.0, 0.0, 0.5, 1.0]


def trial(key, shift=0.0):
    a, b, c = jax.random.normal(key, (3,))
    return {
        "edge": jnp.round(a).astype(int),
        "far": 1e6 + b + shift,
        "flag": a > 2,
        "ratio": jnp.where(c > 2, jnp.nan, a / b),
        "z": jnp.array([a + 1j * (a + b), 1e-12 * (c + 1j * b)]),
    }


def summarised(n_runs=RUNS, function=trial, **options):
    with warnings.catch_warnings(action="ignore"):
        return monte_carlo(function, 0, n_runs, summary=True, bins=EDGES, **options)


def assert_same(found, expected):
    assert (found.n_runs, found.n_failed) == (expected.n_runs, expected.n_failed)
    np.testing.assert_array_equal(found.failed_runs, expected.failed_runs)
    for name in ("fine_counts", "counts", "minimum", "maximum"):
        np.testing.assert_array_equal(*(getattr(x._moments, name) for x in (found, expected)))
    np.testing.assert_allclose(found._mean(), expected._mean(), rtol=1e-11)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_it_has_float64s_accuracy_and_the_host_sees_only_the_first_runs(x64, monkeypatch):
    with jax.enable_x64(x64):
        on_host, seen, add = summarised(), [], Moments.add
        monkeypatch.setattr(Moments, "add", lambda m, x: seen.append(x.shape[1]) or add(m, x))
        on_device = summarised(batch_size=4096)
    assert_same(on_device, on_host)
    assert on_host.n_failed > 1000 and sum(seen) <= 2 * block_length(len(on_host.labels))


def test_a_checkpoint_resumes_and_tells_another_trial(tmp_path):
    options = {"batch_size": 4096, "checkpoint": tmp_path / "study.npz"}
    summarised(40_000, **options)
    with pytest.raises(ValueError, match="another study"):
        summarised(function=lambda key: trial(key, 0.1), **options)
    # This shift changes the program and no result, so the file's latest runs are repeated.
    assert_same(summarised(function=lambda key: trial(key, 1e-30), **options), summarised())


def test_a_study_whose_runs_all_fail():
    summary = summarised(50_000, batch_size=4096, failed=lambda x: x["far"] > 0)
    assert summary.n_failed == 50_000 and np.isnan(summary.mean["far"])
