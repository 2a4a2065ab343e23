"""Finding the steady stretches of a record."""

import numpy as np
import pytest

import msjax as ms
from tests import rig
from tests.rig import FS, LINES, N


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def played(rng, x):
    return rig.noisy(rng, x, rig.from_rest(x))


def assert_within(frf, *spans):
    """One stretch in each span of samples, which leaves at most three periods of it unused."""
    found = np.array(frf.measurement.stretches)[:, 1:] * FS
    assert len(found) == len(spans)
    for (start, stop), (first, last) in zip(found, spans, strict=True):
        assert first <= start < stop <= last + 1 and stop - start >= last - first - 3 * N


@pytest.mark.parametrize(("before", "after"), [(0, 1000), (500, 500), (700, 1200), (30_000, 3000)])
def test_idle_samples(rng, before, after):
    frf = rig.measure(*played(rng, np.pad(rig.steady(rng)[0], (before, after))))
    rig.assert_right(frf)
    assert_within(frf, (before, before + 8 * N))
    assert "not steady throughout" in rig.said(frf) and frf.measurement.noise == "white"


def test_fades(rng):
    x = rig.steady(rng)[0] * np.clip(
        np.minimum(np.arange(8000), np.arange(8000, 0, -1)) / 500, 0, 1
    )
    frf = rig.measure(*played(rng, x))
    rig.assert_right(frf)
    assert_within(frf, (500, 7510))
    assert frf.measurement.noise == "white"


@pytest.mark.parametrize("options", [{}, {"period": N}, {"span": (3.3, 11.3)}])
@pytest.mark.parametrize("looped", [False, True])
def test_other_signals_around_it(rng, options, looped):
    other = [rig.steady(rng, np.arange(5, 200, 0.37), 3300)[0] for _ in range(2)]
    x = np.r_[other[0], rig.steady(rng)[0], other[1]]
    frf = rig.measure(*played(rng, np.r_[x, x[: 4000 * looped]]), **options)
    rig.assert_right(frf)
    assert_within(frf, (3300, 11_300))


@pytest.mark.parametrize("lost", [30, 1500, 3000, 4000, 4321, 6000, 7900])
def test_a_lost_sample_splits_the_record(rng, lost):
    frf = rig.measure(*np.delete(rig.noisy(rng, *rig.steady(rng)), lost, axis=1))
    rig.assert_right(frf, periods=5)
    assert frf.measurement.period == N
    assert not any(
        start < lost / FS - 1e-9 < stop - 0.003 for _, start, stop in frf.measurement.stretches
    )


def test_a_dropout_of_the_recorder(rng):
    u, y = rig.noisy(rng, *rig.steady(rng))
    u[3500:3560] = y[3500:3560] = 0
    frf = rig.measure(u, y)
    rig.assert_right(frf, periods=6)
    assert_within(frf, (0, 3500), (3560, 8000))


def test_a_change_of_level(rng):
    frf = rig.measure(*played(rng, rig.steady(rng, n=12 * N)[0] * np.repeat([1, 0.6], 6 * N)))
    rig.assert_right(frf)
    assert_within(frf, (0, 6000), (6000, 12_000))


def test_realisations_in_one_file_are_experiments(rng):
    """Three of them tell two inputs apart, and show the distortion."""
    x = np.concatenate(
        [np.c_[rig.steady(rng, n=5000)[0], rig.steady(rng, n=5000)[0]] for _ in "abcd"]
    )
    frf = rig.measure(*rig.noisy(rng, x, rig.both_from_rest(x)))
    rig.assert_right(frf, truth=rig.matrix)
    assert_within(frf, *[(5000 * k, 5000 * (k + 1)) for k in range(4)])
    assert frf.measurement.distortion_std is not None


def test_realisations_of_little_more_than_a_period_behind_noise(rng):
    """As the Silverbox benchmark is laid out."""
    hz = np.arange(1, 1600, 2) * FS / 8192
    parts = [np.pad(rig.steady(rng, hz, 9200)[0], (100, 0)) for _ in range(6)]
    frf = rig.measure(
        *played(
            rng, np.concatenate([rng.normal(size=20_000) * np.linspace(0, 1.5, 20_000), *parts])
        )
    )
    assert (frf.measurement.period, frf.measurement.n_periods) == (8192, (1,) * 6)
    np.testing.assert_allclose(rig.hertz(frf), hz)
    assert np.median(rig.errors(frf)[0]) < 0.003


def test_a_record_that_does_not_repeat_is_left_out_with_a_warning(rng):
    (u, y), noise = rig.noisy(rng, *rig.steady(rng)), rng.normal(size=8 * N)
    with pytest.warns(UserWarning, match="Record 0 was left out"):
        rig.assert_right(ms.measure_frf([noise, u], [noise, y], 1 / FS))


def test_one_input_at_a_time_with_noise_on_the_other(rng):
    u = rig.steady(rng, n=8300)[0][None, :, None] * np.eye(2)[:, None]
    frf = rig.measure(*rig.noisy(rng, u, np.stack([rig.both_from_rest(x) for x in u])))
    rig.assert_right(frf, truth=rig.matrix)
    assert frf.measured.all() and "drift" not in rig.said(frf)


@pytest.mark.parametrize(("before", "length"), [(0, N), (1234, N), (0, 1500)])
def test_a_reference_of_one_period_is_repeated(rng, before, length):
    r = rig.steady(rng)[0]
    u, y = np.delete(played(rng, np.pad(r, (before, 0))), 5000, axis=1)
    frf = rig.measure(u, y, reference=r[:length])
    rig.assert_right(frf)
    assert frf.measurement.estimator == "instrumental_variables"


def test_a_design_ends_with_the_generator_and_must_begin_with_the_record(rng):
    u = ms.design_multisine(2 * np.pi * LINES)
    x = np.asarray(u.sample(1 / FS, 8 * N))[0, :, 0]
    y = played(rng, np.pad(x, (0, 2500)))[1]
    rig.assert_right(rig.measure(u, y))
    rig.assert_right(rig.measure(u, y, span=(2.345, 7)))
    assert "idle at first" in rig.said(rig.measure(u, played(rng, np.pad(x, (700, 0)))[1]))


def test_the_stretches_are_saved(rng, tmp_path):
    frf = rig.measure(*played(rng, np.pad(rig.steady(rng, LINES * 1.0001)[0], 700)))
    ms.save(tmp_path / "frf.json", frf)
    found, again = frf.measurement, ms.load(tmp_path / "frf.json").measurement
    assert (again.stretches, again.exact_period) == (found.stretches, found.exact_period)
    assert again.durations == (9.4,) and again.envelope[0, :10].max() < 0.05 < again.envelope[0, 99]


@pytest.mark.parametrize(
    ("period", "top", "lost"),
    [(4096, 599, [17_000]), (4410, 200, [18_000]), (256, 80, np.arange(332, 3072, 614))],
)
def test_lost_samples_are_not_taken_for_a_clock(rng, period, top, lost):
    hz = np.arange(3, top, 2) * FS / period
    frf = rig.measure(*np.delete(rig.noisy(rng, *rig.steady(rng, hz, 12 * period)), lost, axis=1))
    assert frf.measurement.exact_period == period
    np.testing.assert_allclose(rig.hertz(frf), hz)


def test_two_realisations_of_a_few_lines(rng):
    hz = np.array([8, 21, 55, 144, 377, 987]) * FS / 8192
    frf = rig.measure(*rig.noisy(rng, *np.hstack([rig.steady(rng, hz, 5 * 8192) for _ in "ab"])))
    assert (frf.measurement.period, len(frf.measurement.n_periods), len(frf.omega)) == (8192, 2, 6)


def test_an_output_that_dies_is_named(rng):
    u, y = rig.steady(rng)
    frf = rig.measure(*rig.noisy(rng, u, y * (np.arange(8 * N) < 5600)))
    assert "outputs of record 0 change at about 5.5" in rig.said(frf)


def test_an_input_that_is_never_excited_is_named(rng):
    u, y = rig.steady(rng)
    with pytest.raises(ValueError, match="input 1 holds nothing but noise"):
        rig.measure(*rig.noisy(rng, np.c_[u, 0 * u], y))
