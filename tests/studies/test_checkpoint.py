import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms
from msjax import load, studies
from msjax.studies import FailedRunsWarning, monte_carlo


def make_trial(gain=2.0, middle=1.0, function=jnp.sin, name="x"):
    weights = np.ones(3000)
    weights[1500] = middle

    @jax.jit
    def inner(x):
        return function(gain * x) * jnp.sum(weights)

    return lambda key: {name: inner(jax.random.uniform(key))}


@pytest.mark.parametrize("summary", [False, True])
def test_a_longer_study_does_only_the_new_runs(path, summary, asked):
    def trial(key):
        x = jax.random.uniform(key)
        return jnp.where(x < 0.01, jnp.nan, x + 2j), (x > 0.5).astype(jnp.bfloat16)

    def study(n_runs, **options):
        with pytest.warns(FailedRunsWarning) as caught:
            result = monte_carlo(trial, 0, n_runs, summary=summary, **options)
        values = (result.mean, result.covariance, result.histogram()) if summary else result
        leaves = jax.tree.leaves((values, caught[0].message.count, caught[0].message.indices))
        return [np.asarray(leaf).tobytes() for leaf in leaves]

    expected = study(40_000)
    study(20_001, checkpoint=path)
    asked.clear()
    assert study(40_000, checkpoint=str(path), batch_size=100) == expected
    assert study(40_000, checkpoint=path) == expected
    assert asked == [range(20_001, 40_000)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": 1}, "the key differs"),
        ({"trial": make_trial(gain=2 + 1e-6)}, "other values"),
        ({"trial": make_trial(middle=0.0)}, "other values"),
        ({"trial": make_trial(function=jnp.cos)}, "other values"),
        ({"trial": make_trial(name="y")}, "other names"),
        ({"failed": lambda result: result["x"] < 2000}, "`failed`"),
        ({"summary": False, "bins": None}, "`summary` or `bins`"),
        ({"bins": [0, 2]}, "`summary` or `bins`"),
        ({"n_runs": 9}, "already holds 10 runs"),
    ],
)
def test_another_study_is_refused_and_the_file_kept(path, change, cause):
    study = {"trial": make_trial(), "key": 0, "n_runs": 10, "summary": True, "bins": [0, 1]}
    monte_carlo(**study, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        monte_carlo(**{**study, **change}, checkpoint=path)
    assert path.read_bytes() == content


def test_other_files_are_refused_and_kept(path):
    monte_carlo(make_trial(), 0, 10, checkpoint=path)
    good = path.read_bytes()
    with np.load(path) as file:
        header, values = json.loads(str(file["header"])), file["0/leaf_0"].tobytes()
    np.savez(path, header=json.dumps({**header, "version": 3}))
    newer = path.read_bytes()
    np.savez(path, measurements=np.ones(3))
    for content, message in [
        (newer, "format version 3"),
        (path.read_bytes(), "not a checkpoint"),
        (b"time,force\n0,1\n", "not a checkpoint"),
        (good[:-50], "damaged"),
        (good.replace(values, values[::-1]), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            monte_carlo(make_trial(), 0, 10, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_trial_may_be_written_in_another_way(path, asked):
    first = monte_carlo(make_trial(), 0, 10, checkpoint=path)
    rewritten = make_trial(gain=1.0, function=lambda x: 2 * jnp.sin(x) * jnp.cos(x))
    found = monte_carlo(rewritten, 0, 15, checkpoint=path)
    assert asked[-1] == range(10, 15)
    np.testing.assert_array_equal(found["x"][:10], first["x"])


def test_a_study_resumes_after_an_frf_is_loaded(path, tmp_path, asked):
    plant = ms.Modal([30, 80], 0.03, [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]])
    u = ms.design_multisine(np.pi * np.arange(1, 5), 2)

    def draw(key):
        return ms.sample_frf(key, plant, u, 0.01, 800, 0.01)

    first = monte_carlo(draw, 0, 8, checkpoint=path, batch_size=4)
    ms.save(tmp_path / "frf.json", jax.tree.map(lambda leaf: leaf[0], first))
    load(tmp_path / "frf.json")
    monte_carlo(draw, 0, 9, checkpoint=path, batch_size=4)
    assert asked[-1] == range(8, 9)


@pytest.mark.parametrize(
    "nest",
    [
        lambda x: x,
        lambda x: {"result": x},
        lambda x: (x, {"a b": x + 1j, "c": {20: x > 0.5, 60: x.astype(jnp.bfloat16)}}),
    ],
)
def test_load_opens_a_checkpoint_without_its_trial(path, nest):
    def trial(key):
        return nest(jax.random.uniform(key, (2,)))

    def same(a, b):
        np.testing.assert_array_equal(a, b, strict=True)

    jax.tree.map(same, monte_carlo(trial, 0, 10, checkpoint=path), load(path))
    path.unlink()
    summary = monte_carlo(trial, 0, 10, checkpoint=path, summary=True, bins=[0, 0.3, 1])
    jax.tree.map(same, *((s.std, s.quantile(0.5), s.histogram()) for s in (summary, load(path))))


def test_a_bad_path_is_found_before_any_run(tmp_path, monkeypatch):
    monkeypatch.delattr(studies.programs, "results_in_order")
    with pytest.raises(FileNotFoundError, match="create the folder"):
        monte_carlo(make_trial(), 0, 10, checkpoint=tmp_path / "missing" / "study.npz")
    with pytest.raises(ValueError, match="is a folder"):
        monte_carlo(make_trial(), 0, 10, checkpoint=tmp_path)
