import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import msjax as ms


def harmonics(*band, **options):
    multiples = ms.frequency_grid(*band, **options) / (2 * np.pi * band[2])
    np.testing.assert_allclose(multiples, np.round(multiples))
    return np.round(multiples).astype(int).tolist()


def test_linear_grids_include_the_ends_of_the_band():
    assert harmonics(0.3, 0.7, 0.1) == [3, 4, 5, 6, 7]
    assert harmonics(1, 9, 1, n_lines=3) == [1, 5, 9]
    assert harmonics(1, 5, 0.5, harmonics="odd") == [3, 5, 7, 9]


def test_logarithmic_grids():
    assert harmonics(1, 1e4, 1, n_lines=5, spacing="log") == [1, 10, 100, 1000, 10000]
    for n in (1, 2, 30, 200, 500):
        lines = np.array(harmonics(1, 999, 1, n_lines=n, spacing="log", harmonics="odd"))
        assert len(lines) == n and (lines % 2).all() and (np.diff(lines) > 0).all()
    ratios = np.diff(np.log10(harmonics(100, 1e4, 0.1, spacing="log")))
    np.testing.assert_allclose(ratios, 1 / 20, rtol=0.02)


def test_one_odd_line_in_four_is_left_for_detection():
    lines, other = (harmonics(1, 83, 1, harmonics="odd_detection", key=key) for key in (0, 1))
    missing = np.setdiff1d(np.arange(1, 84, 2), lines)
    assert lines != other and (lines[0], lines[-1]) == (1, 83)
    np.testing.assert_array_equal((missing - 3) // 8, np.arange(10))
    for n in range(5, 20):
        assert len(harmonics(1, 99, 1, n_lines=n, harmonics="odd_detection")) == n


@pytest.mark.parametrize("period", [31, 32, 200])
def test_lines_move_as_little_as_an_optimal_assignment(period):
    rng, dt = np.random.default_rng(period), 0.1
    spacing = 2 * np.pi / (period * dt)
    for _ in range(10):
        wanted = np.sort(rng.uniform(0.01, 3 * period, 14))
        moved = ms.separate_aliases(wanted * spacing, dt, period)
        check = ms.check_experiment(ms.Multisine(moved, 1.0, 0.0), dt, period)
        assert check.no_overlap and check.leakage_free
        bins, images = np.arange(1, (period + 1) // 2), period * np.arange(5)
        places = np.concatenate([images[:, None] + bins, images[1:, None] - bins])
        cost = ((wanted[:, None, None] - places[None]) ** 2).min(axis=1)
        best = cost[linear_sum_assignment(cost)].sum()
        assert ((moved / spacing - wanted) ** 2).sum() == pytest.approx(best)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.frequency_grid(1.2, 1.8, 1), "widen the band"),
        (lambda: ms.frequency_grid(0, 10, 1), "f_min must be positive"),
        (lambda: ms.frequency_grid(1, 10, 1, n_lines=11), "only 10"),
        (lambda: ms.frequency_grid(1, 10, 1, spacing="odd"), "spacing"),
        (lambda: ms.frequency_grid(1, 10, 1, harmonics="even"), "harmonics"),
        (lambda: ms.frequency_grid(1, 5, 1, harmonics="odd_detection"), "too few"),
        (lambda: ms.separate_aliases([1, 2, 3], 1, 6), "at least 7"),
        (lambda: ms.separate_aliases([0, 2], 1, 60), "positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
