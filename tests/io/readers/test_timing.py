import numpy as np
import pytest

from msjax.io.readers import read


@pytest.fixture
def load(tmp_path):
    def load(stamps, name="time_s", scalars=None, **options):
        path = tmp_path / "run.npz"
        np.savez(path, **{name: stamps, "y": np.ones(len(stamps))}, **(scalars or {}))
        return read(path, **options)

    return load


ROUNDED = [
    (6400, 6), (6400, 4), (6400, 3), (1024, 3), (1000, 3), (44100, 6), (51200, 5), (1000 / 3, 4),
]  # fmt: skip


@pytest.mark.parametrize("start", [0, 12.3456])
@pytest.mark.parametrize(("fs", "decimals"), ROUNDED)
def test_rounded_stamps_give_the_true_rate(load, fs, decimals, start):
    recording = load(np.round(start + np.arange(8192) / fs, decimals))
    assert recording.dt == pytest.approx(1 / fs, rel=1e-15)
    assert recording.t0 == pytest.approx(start, abs=10.0**-decimals)


@pytest.mark.parametrize("missing", [[1], [4000], [8190], [100, 3000, 7000], range(500, 900)])
@pytest.mark.parametrize(("fs", "decimals"), [case for case in ROUNDED if case != (6400, 3)])
def test_rounding_does_not_hide_a_gap(load, fs, decimals, missing):
    stamps = np.delete(np.round(np.arange(8192) / fs, decimals), missing)
    with pytest.raises(ValueError, match=r"run\.npz, sample \d+: .*gap"):
        load(stamps)


@pytest.mark.parametrize("fs", [None, 6400])
def test_a_gap_is_found_where_several_samples_share_a_stamp(load, fs):
    with pytest.raises(ValueError, match="gap"):
        load(np.delete(np.round(np.arange(8192) / 6400, 3), 4000), fs=fs)


@pytest.mark.parametrize(
    "stamps",
    [
        (np.arange(80_000) / 6400).astype(np.float32),
        np.array([float(f"{k / 6400:g}") for k in range(80_000)]),
        np.cumsum(np.full(80_000, 1 / 6400)),
        1.7e9 + np.arange(80_000) / 6400,
    ],
    ids=["single precision", "six digits", "summed", "since 1970"],
)
def test_stamps_as_programs_compute_them(load, stamps):
    assert load(stamps).dt == 1 / 6400


def test_integer_nanoseconds_keep_their_digits(load):
    assert load(1_700_000_000_000_000_000 + 125 * np.arange(100), "time_ns").dt == 1 / 8e6


def test_an_odd_rate_is_not_made_round(load):
    fs = 1237.913
    assert load(np.round(np.arange(8192) / fs, 5)).dt == pytest.approx(1 / fs, rel=1e-7)


def test_a_poorly_known_rate_is_flagged_and_fs_settles_it(load):
    stamps = np.round(np.arange(20) / 1234.567, 4)
    with pytest.warns(UserWarning, match="known only to"):
        load(stamps)
    assert load(stamps, fs=1234.567).dt == 1 / 1234.567


def test_a_change_of_rate_is_located(load):
    stamps = np.cumsum(np.repeat([1.0e-3, 1.1e-3], 500))
    with pytest.raises(ValueError, match="sample 500: 'time_s' is not evenly spaced"):
        load(stamps)


def test_time_must_increase(load):
    with pytest.raises(ValueError, match="does not increase"):
        load(-np.arange(10.0))


@pytest.mark.parametrize("step", [0.15625, 1, 400])
def test_a_step_without_a_unit_is_refused_unless_it_is_short(load, step):
    with pytest.raises(ValueError, match=r"no stated unit; give `time_unit`"):
        load(step * np.arange(100), "time")
    recording = load(step * np.arange(100), "time", time_unit="ms")
    assert recording.dt == pytest.approx(step / 1000, rel=1e-15)


def test_a_short_step_without_a_unit_is_seconds_with_a_warning(load):
    with pytest.warns(UserWarning, match="taken as seconds, so 6400 Hz"):
        assert load(np.arange(100) / 6400, "t").dt == 1 / 6400


@pytest.mark.parametrize(
    "source", [{"fs": 2500}, {"scalars": {"Fs": 2500}}, {"scalars": {"dt": 4e-4}}]
)
def test_a_known_rate_tells_the_unit(load, source):
    recording = load(2000 + 400 * np.arange(100), "time", **source)
    assert (recording.dt, recording.t0) == pytest.approx((4e-4, 2e-3), rel=1e-15)


def test_fs_wins_over_stamps_without_a_unit(load):
    assert load(np.arange(100), "time", fs=6400).dt == 1 / 6400
    with pytest.warns(UserWarning, match="`fs` is used as given"):
        assert load(7 * np.arange(100), "time", fs=6400).dt == 1 / 6400
    with pytest.raises(ValueError, match="gap"):
        load(np.delete(np.arange(100), 50), "time", fs=6400)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("time_ms", {"fs": 6400}, "`fs` is 6400 Hz, but 'time_ms' gives 500 Hz"),
        ("time", {"fs": 6400, "time_unit": "ms"}, "`fs` is 6400 Hz, but"),
        ("time_ms", {"time_unit": "us"}, "`time_unit` is 'us', but 'time_ms' is in 'ms'"),
        ("time", {"scalars": {"fs": 6400}}, "in no unit of time, although 'fs' says so"),
        ("time", {"scalars": {"fs": 500, "dt": 1.0}}, "different sample rates"),
        ("time_s", {"scalars": {"time_ms": np.arange(100)}}, "choose one with `time`"),
    ],
)
def test_contradictions_are_errors(load, name, options, message):
    with pytest.raises(ValueError, match=message):
        load(2 * np.arange(100), name, **options)


def test_time_can_be_switched_off(load):
    recording = load(np.array([0, 1, 5, 6.0]), time=False, fs=10)
    assert (recording.names, recording.dt) == (("time_s", "y"), 0.1)


@pytest.mark.parametrize(
    ("name", "values"), [("T", np.sin(np.arange(50.0))), ("Ts", np.arange(50.0))]
)
def test_a_torque_or_temperature_is_not_time(load, name, values):
    recording = load(values, name)
    assert (recording.names, recording.dt) == ((name, "y"), None)


@pytest.mark.parametrize("rate", ["0.5 kHz", ".5 kHz", "500 Hz"])
def test_a_rate_in_a_title(tmp_path, rate):
    (tmp_path / "run.csv").write_text(f"Sample rate: {rate}\nu,y\n1,2\n3,5\n4,1\n")
    assert read(tmp_path / "run.csv").dt == 1 / 500


def test_experiments_that_start_at_different_times_are_announced(tmp_path):
    time = np.array([[0.0], [0.25]]) + np.arange(50) / 100
    np.savez(tmp_path / "run.npz", time_s=time, y=np.ones((2, 50)))
    with pytest.warns(UserWarning, match="starts at different times"):
        assert read(tmp_path / "run.npz", axes="experiment,sample").t0 == 0
