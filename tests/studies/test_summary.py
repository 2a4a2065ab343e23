import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax.studies import FailedRunsWarning, monte_carlo

RUNS = 40_000


def trial(key):
    a, b, c = jax.random.normal(key, (3,))
    return {
        "count": jnp.floor(3 * a).astype(int),
        "far": 1e9 + 1e-2 * b,
        "fixed": 2.5,
        "flag": a > 2,
        "ratio": a / b,
        "single": (1e4 + c).astype(jnp.float32),
        "z": jnp.array([a + 1j * (a + b), 1e-12 * (c + 1j * b)]),
    }


@pytest.fixture(scope="module")
def summary():
    return monte_carlo(trial, 0, RUNS, summary=True)


@pytest.fixture(scope="module")
def runs():
    stacked = monte_carlo(trial, 0, RUNS)
    return {name: x.astype(np.result_type(x, float)) for name, x in stacked.items()}


def components(runs):
    return np.column_stack([x.view(float) for x in runs.values()])


def test_moments_match_two_passes_over_the_runs(summary, runs):
    for name, x in runs.items():
        np.testing.assert_allclose(summary.mean[name], x.mean(axis=0), rtol=1e-11)
        np.testing.assert_allclose(summary.std[name], (x - x[0]).std(axis=0, ddof=1), rtol=1e-11)
    table = components(runs)
    np.testing.assert_allclose(summary.covariance, np.cov((table - table[0]).T), rtol=1e-9)
    assert summary.labels[5:9] == ("single", "z[0].real", "z[0].imag", "z[1].real")
    assert f"Summary of {RUNS} runs, 0 failed\n" in repr(summary)


def test_quantiles_are_within_a_bin_even_in_heavy_tails(summary, runs):
    levels = [0, 1e-4, 0.01, 0.25, 0.5, 0.9, 0.999, 1]
    found = components(summary.quantile(levels))
    table = components(runs)
    first, median, third = np.quantile(table, [0.25, 0.5, 0.75], axis=0)
    exact = np.quantile(table, levels, axis=0)
    assert np.all(abs(found - exact) <= 0.008 * np.hypot((third - first) / 2, exact - median))
    np.testing.assert_array_equal(found[[0, -1]], exact[[0, -1]])
    assert summary.quantile(0.5)["z"].shape == (2,)


@pytest.mark.parametrize("name", ["ratio", "count", "fixed", "flag", "single"])
@pytest.mark.parametrize("bins", [None, 7, [-3, 0.1, 2]])
def test_histogram_counts_are_exact_for_its_edges(summary, runs, name, bins):
    if name == "fixed" and np.ndim(bins):
        bins = [2, 3]
    counts, edges, outside = summary.histogram(name, bins)
    np.testing.assert_array_equal(counts, np.histogram(runs[name], edges)[0])
    assert outside == (np.sum(runs[name] < edges[0]), np.sum(runs[name] > edges[-1]))
    assert np.ndim(bins) or counts.sum() > 0.9 * RUNS


def test_a_ratio_of_normals_shows_its_cauchy_density(summary):
    counts, edges, outside = summary.histogram("ratio")
    expected = RUNS * np.diff(np.arctan(edges)) / np.pi
    assert counts.size == 50 and counts.max() < 0.2 * RUNS and min(outside) > 0
    assert np.all(abs(counts - expected) < 4.5 * np.sqrt(expected))


def test_given_edges_are_kept(runs):
    edges = np.linspace(-2, 2, 5)
    summary = monte_carlo(trial, 0, RUNS, summary=True, bins=edges)
    for i, x in enumerate(components(runs).T):
        counts, found, outside = summary.histogram(i)
        np.testing.assert_array_equal(found, edges)
        np.testing.assert_array_equal(counts, np.histogram(x, edges)[0])
        assert outside == (np.sum(x < -2), np.sum(x > 2))


def test_batch_size_changes_no_bit():
    a, b = (monte_carlo(jax.random.uniform, 0, RUNS, summary=True, batch_size=n) for n in (3, 256))
    assert (a.mean, a.std, a.quantile(0.3)) == (b.mean, b.std, b.quantile(0.3))


def test_failed_runs_are_counted_and_left_out():
    x = monte_carlo(jax.random.uniform, 0, RUNS)
    with pytest.warns(FailedRunsWarning, match="left out of the summary") as caught:
        summary = monte_carlo(jax.random.uniform, 0, RUNS, summary=True, failed=lambda x: x > 0.7)
    assert summary.n_runs == RUNS
    assert summary.n_failed == caught[0].message.count == np.sum(x > 0.7)
    np.testing.assert_array_equal(summary.failed_runs, np.flatnonzero(x > 0.7)[:1000])
    assert summary.mean == pytest.approx(x[x <= 0.7].mean(), rel=1e-13)
    assert summary.histogram()[0].sum() == RUNS - summary.n_failed


def test_too_few_successes_give_nan():
    with pytest.warns(FailedRunsWarning):
        none = monte_carlo(lambda key: jnp.nan, 0, 3, summary=True)
    assert np.isnan([none.mean, none.std, none.quantile(0.5), none.covariance[0, 0]]).all()
    assert "3 failed and left out" in repr(none)
    with pytest.raises(ValueError, match="every run failed"):
        none.histogram()
    one = monte_carlo(lambda key: 2.0, 0, 1, summary=True)
    assert one.mean == one.quantile(0.5) == 2 and np.isnan(one.std)


def test_a_wide_result_has_moments_but_no_covariance():
    def wide(key):
        return jax.random.uniform(key, (2049,))

    summary = monte_carlo(wide, 0, 300, summary=True)
    np.testing.assert_allclose(summary.std, monte_carlo(wide, 0, 300).std(axis=0, ddof=1))
    with pytest.raises(ValueError, match="use std"):
        _ = summary.covariance


def test_memory_does_not_grow_with_the_runs():
    monte_carlo(jax.random.uniform, 0, RUNS, summary=True)
    tracemalloc.start()
    try:
        monte_carlo(jax.random.uniform, 0, 4_000_000, summary=True)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4_000_000  # under a byte a run


def test_bad_questions(summary):
    with pytest.raises(ValueError, match="between 0 and 1"):
        summary.quantile(95)
    with pytest.raises(ValueError, match="no component 'z'"):
        summary.histogram("z")
    with pytest.raises(ValueError, match="increasing edges"):
        summary.histogram(0, [1, 0])


def test_quantiles_reach_past_a_narrow_cluster():
    def mostly_at_a_bound(key):
        x = jax.random.uniform(key)
        return jnp.where(x < 0.9, 1e-16 * x, jnp.exp(50 * (x - 0.9)))

    summary = monte_carlo(mostly_at_a_bound, 0, RUNS, summary=True)
    exact = np.quantile(monte_carlo(mostly_at_a_bound, 0, RUNS), [0.5, 0.95])
    np.testing.assert_allclose(summary.quantile([0.5, 0.95]), exact, rtol=0.025)
