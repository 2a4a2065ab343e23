"""Checkpoints that msjax 0.1.0 wrote, under JAX 0.10.2, still resume.

Their header holds a digest of the traced trial, which another version of JAX may change. So the
layout and the contents are tested under every JAX, with today's digest put into a copy. That the
digest itself has not changed is tested under each JAX for which that of 0.1.0 is known.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import msjax as ms
from msjax.studies import engine
from tests.io.saved.write_version1 import KEY, STUDIES, digest, header_of, trial

FIXTURES = Path(__file__).parent / "version1"
# What write_version1.py prints when 0.1.0 runs it.
DIGESTS = {
    "0.10.1": "6b6ca55341a3151501f92a33633edae656b9f70ca55a3c79ec6e430f15471c5911",
    "0.10.2": "6b6ca55341a3151501f92a33633edae656b9f70ca55a3c79ec6e430f15471c5911",
    "0.12.1": "1b7060a5054cd84247e90f243f841aff2a5e7f0c5a12a2a96b5e1730a4b5c3de11",
}


def resume(name, more, folder, monkeypatch):
    """The result of the saved study with `more` runs added, and those runs done directly."""
    (done, options), path = STUDIES[name], folder / "study.npz"
    shutil.copy(FIXTURES / f"study_{name}.npz", path)
    header, today = header_of(path), digest()
    assert (header["version"], header["study"]["trial"]) == (1, DIGESTS["0.10.2"])
    if today != header["study"]["trial"]:
        header["study"]["trial"] = today
        with np.load(path) as file:
            arrays = {**file, "header": json.dumps(header)}
        np.savez(path, **arrays)

    asked, original = [], engine.results_in_order
    monkeypatch.setattr(engine, "results_in_order", lambda *a: asked.extend(a[2]) or original(*a))
    with pytest.warns(ms.FailedRunsWarning) as caught:
        result = ms.monte_carlo(trial, KEY, done + more, checkpoint=path, **options)
    assert asked == list(range(done, done + more))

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


@pytest.mark.skipif(jax.__version__ not in DIGESTS, reason="0.1.0 was not run with this JAX")
def test_a_trial_keeps_the_digest_that_version_0_1_0_gave_it():
    assert digest() == DIGESTS[jax.__version__]
