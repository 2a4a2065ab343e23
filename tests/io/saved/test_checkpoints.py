"""Checkpoints that msjax 0.1.0 wrote still resume, and open without their trial."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import msjax as ms
from msjax.studies import programs
from tests.io.saved.write_version1 import KEY, STUDIES, header_of, trial

FIXTURES = Path(__file__).parent / "version1"


def resume(name, more, folder, monkeypatch):
    """The result of the saved study with `more` runs added, and those runs done directly."""
    (done, options), path = STUDIES[name], folder / "study.npz"
    shutil.copy(FIXTURES / f"study_{name}.npz", path)
    assert header_of(path)["version"] == 1
    asked, original = [], programs.results_in_order
    monkeypatch.setattr(programs, "results_in_order", lambda *a: asked.extend(a[2]) or original(*a))
    with pytest.warns(ms.FailedRunsWarning) as caught:
        result = ms.monte_carlo(trial, KEY, done + more, checkpoint=path, **options)
    repeated = [run for run in asked if run < done]
    assert 0 < len(repeated) <= max(40, done / 10)
    assert asked[len(repeated) :] == list(range(done, done + more))
    assert header_of(path)["version"] == (2 if more else 1)

    key = jax.random.key(KEY)
    runs = jax.jit(jax.vmap(lambda i: trial(jax.random.fold_in(key, i))))(np.arange(done + more))
    runs = jax.tree.map(np.asarray, runs)
    failed = np.flatnonzero(np.isnan(runs["gain"]))
    assert caught[0].message.count == len(failed)
    np.testing.assert_array_equal(caught[0].message.indices, failed[:1000])
    return result, runs


@pytest.mark.parametrize("more", [0, 25])
def test_a_stacked_study_resumes(more, tmp_path, monkeypatch):
    result, runs = resume("stacked", more, tmp_path, monkeypatch)
    assert result.keys() == runs.keys()
    for name, values in runs.items():
        np.testing.assert_array_equal(result[name], values, strict=True)


@pytest.mark.parametrize("more", [0, 20_000])
def test_a_summarised_study_resumes(more, tmp_path, monkeypatch):
    with np.load(FIXTURES / "study_summarised.npz") as file:
        assert file["count"] > 0 and file["pending"].size > 0
    summary, runs = resume("summarised", more, tmp_path, monkeypatch)
    good = ~np.isnan(runs["gain"])
    gain, high = runs["gain"][good], runs["high"][good]
    assert (summary.n_runs, summary.n_failed) == (len(good), np.sum(~good))
    assert summary.mean == pytest.approx({"gain": gain.mean(), "high": high.mean()}, rel=1e-12)
    np.testing.assert_allclose(summary.covariance, np.cov([gain.real, gain.imag, high]), 0, 1e-13)
    bins = STUDIES["summarised"][1]["bins"]
    counts = summary.histogram("gain.imag")[0]
    np.testing.assert_array_equal(counts, np.histogram(gain.imag, bins)[0])
    levels = [0, 0.1, 0.5, 0.9, 1]
    quantiles = summary.quantile(levels)["gain"].real
    np.testing.assert_allclose(quantiles, np.quantile(gain.real, levels), atol=2e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_another_trial_is_refused(name, tmp_path):
    (done, options), path = STUDIES[name], tmp_path / "study.npz"
    shutil.copy(FIXTURES / f"study_{name}.npz", path)

    def other(key):
        return {**trial(key), "gain": 1.000001 * trial(key)["gain"]}

    with pytest.raises(ValueError, match=r"another study|cannot be checked"):
        ms.monte_carlo(other, KEY, done + 1, checkpoint=path, **options)


def test_both_kinds_open_without_their_trial(tmp_path, monkeypatch):
    with pytest.warns(ms.FailedRunsWarning) as caught:
        stacked, summary = [ms.load(FIXTURES / f"study_{name}.npz") for name in STUDIES]
    assert caught[0].filename == __file__
    expected, runs = resume("summarised", 0, tmp_path, monkeypatch)
    for name, values in runs.items():
        np.testing.assert_array_equal(stacked[name], values[:40], strict=True)
    assert (repr(summary), summary.mean) == (repr(expected), expected.mean)
