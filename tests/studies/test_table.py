"""The table of a sweep, on a gain measured at three lines, where all is known in closed form."""

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import msjax as ms

OVER, N, RUNS = {"var": [0.1, 10.0]}, 20, 4000
PLANT = ms.TransferFunction([2.0], [1, 1])
U, DT = ms.Multisine([1.0, 2.0, 3.0], 1.0, 0.0), np.pi / 5
# With the pole held, the gain is a linear estimate.
SIGMA = np.sqrt(2 * np.array(OVER["var"]) / N / (1 / 2 + 1 / 5 + 1 / 10))


def information(var):
    return ms.fisher_information(PLANT, U, DT, N, var)


def trial(key, var):
    return ms.fit(ms.sample_frf(key, PLANT, U, DT, N, var), PLANT, fixed=1)


@pytest.fixture(scope="module")
def table():
    fits = ms.monte_carlo(trial, 0, RUNS, over=OVER)
    return ms.sweep_table(fits, PLANT, OVER, information=information, level=0.9)


def test_an_efficient_estimator_meets_its_bound(table):
    assert table.names == PLANT.parameter_names
    np.testing.assert_allclose(table.bound, np.c_[SIGMA, [0, 0]])
    np.testing.assert_allclose(table.reported, np.c_[SIGMA, [0, 0]])
    for spread in (table.scatter, table.rms):
        np.testing.assert_allclose(spread, np.c_[SIGMA, [0, 0]], rtol=4 / np.sqrt(2 * RUNS))
    assert (np.abs(table.bias[:, 0]) < 4 * SIGMA / np.sqrt(RUNS)).all()
    np.testing.assert_allclose(table.coverage, [[0.9, np.nan]] * 2, atol=0.02)
    heading, first, *_ = repr(table).splitlines()
    assert "Cramér-Rao  90 % coverage" in heading
    assert first.split()[6] == f"{SIGMA[0]:.3g}" and first.endswith(f"0/{RUNS}")


def test_a_summary_gives_all_but_coverage(table):
    summary = ms.monte_carlo(trial, 0, RUNS, over=OVER, summary=True)
    found = ms.sweep_table(summary, PLANT, OVER, information=information)
    for name in ("bias", "scatter", "rms", "bound", "n_runs", "n_failed"):
        np.testing.assert_allclose(getattr(found, name), getattr(table, name), rtol=1e-9)
    assert np.isnan(found.coverage).all() and "coverage" not in repr(found)


def test_fits_that_did_not_converge_are_failures():
    fits = ms.monte_carlo(trial, 0, RUNS, over=OVER)
    fits.status[1, :7] = ms.Status.MAX_STEPS
    fits.model.num[1, :7] = 1e9
    found = ms.sweep_table(fits, PLANT, OVER)
    assert found.n_failed.tolist() == [0, 7] and found.rms[1, 0] < 2 * SIGMA[1]


def by_hand():
    runs = np.array([[1.0, 2.0, 6.0, np.nan, 50.0], [np.nan] * 5])
    return ms.sweep_table(
        runs,
        lambda shift: 1 + shift,
        {"shift": [1, 2]},
        std=np.full((2, 5), 1.01 / stats.norm.ppf(0.975)),
        information=lambda shift: 4.0 * shift,
        failed=runs > 10,
    )


def test_each_statistic_by_hand():
    found = by_hand()
    rows = np.hstack([found.bias, found.scatter, found.rms, found.coverage, found.bound])
    wanted = [[1, 7**0.5, (17 / 3) ** 0.5, 2 / 3, 0.5], [np.nan] * 4 + [8**-0.5]]
    np.testing.assert_allclose(rows, wanted)
    assert found.n_failed.tolist() == [2, 5]


def test_undetermined_parameters_have_an_infinite_bound():
    runs = np.random.default_rng(0).normal(size=(1, 5, 3))
    matrix = [[1, 1, 0], [1, 1, 0], [0, 0, 4]]
    found = ms.sweep_table(runs, 0, {"n": [1]}, information=lambda n: matrix)
    np.testing.assert_allclose(found.bound, [[np.inf, np.inf, 0.5]])


STACK = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 5, *leaf.shape)), PLANT)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": np.ones((5, 3))}, "with 2 points"),
        ({"runs": {"x": np.ones((2, 5))}}, "several results"),
        ({"runs": np.ones((2, 5, 3)) * 1j}, "must be real"),
        ({"truth": [1, 2]}, "one estimate has shape"),
        ({"runs": STACK, "truth": ms.MatrixFraction([1], [2])}, "in their structure"),
        ({"std": np.ones(3)}, "one for each estimate"),
        ({"information": np.eye(3)}, "must be a function"),
        ({"information": lambda var: np.eye(2)}, "3×3"),
        ({"failed": [0, 3]}, "True or False"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        ms.sweep_table(**{"runs": np.ones((2, 5, 3)), "truth": 1.0, "over": OVER, **change})


@pytest.fixture
def figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def drawn(ax, style):
    lines = (line for line in ax.lines if line.get_linestyle() == style and len(line.get_xdata()))
    return [line.get_xydata() for line in lines]


def test_the_plot_shows_the_table(table, figures):
    (errors,), (coverage,) = ms.plot_sweep(table)
    np.testing.assert_allclose(drawn(errors, "--"), [np.c_[OVER["var"], SIGMA]])
    np.testing.assert_allclose(drawn(errors, "-")[0][:, 1], table.rms[:, 0])
    np.testing.assert_allclose(drawn(coverage, "-")[-1][:, 1], 100 * table.coverage[:, 0])
    assert (errors.get_xscale(), errors.get_title()) == ("log", table.names[0])
    for options, message in [({"x": "n"}, "keyword"), ({"parameters": "gain"}, "names")]:
        with pytest.raises(ValueError, match=message):
            ms.plot_sweep(table, **options)


def test_the_plot_marks_failures_and_splits_a_grid(figures):
    *_, (ax,) = ms.plot_sweep(by_hand(), axes=plt.subplots(3)[1])
    np.testing.assert_allclose(drawn(ax, "-"), [[[1, 40], [2, 100]]])
    over = {"n": [2, 1, 2, 1], "method": ["a", "a", "b", "b"]}
    grid = ms.sweep_table(np.arange(1.0, 5)[:, None] * [1, -1], 0, over)
    ((ax,),) = ms.plot_sweep(grid)
    np.testing.assert_allclose(drawn(ax, "-"), [[[1, 2], [2, 1]], [[1, 4], [2, 3]]])
