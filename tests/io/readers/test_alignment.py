"""Timing that differs between the channels, segments and groups of one file."""

import numpy as np
import pytest
import scipy.io
from nptdms import ChannelObject, TdmsWriter

from msjax.io.readers import read

NOON = np.datetime64("2024-05-01T12:00:00", "us")
X = np.sin(np.arange(100.0))


@pytest.fixture
def lvm(tmp_path):
    def load(*segments, n=100, x_columns="No", channels=("u", "y"), **options):
        """A segment gives the fields of its header, as one value or as a pair for u and y."""
        lines = ["LabVIEW Measurement\t", "Separator\tTab", f"X_Columns\t{x_columns}"]
        usual = {"Date": "2024/05/01", "Time": "12:00:00", "X0": 0, "Delta_X": "0.001000"}
        between = "\t\t" if x_columns == "Multi" else "\t"
        for segment in segments:
            fields = {k: v if type(v) is tuple else (v, v) for k, v in (usual | segment).items()}
            lines += ["", f"Channels\t2\t{between}"]
            lines += [f"{key}\t{u}{between}{y}\t" for key, (u, y) in fields.items()]
            lines.append("X_Value\tu\t" + "X_Value\t" * (x_columns == "Multi") + "y\tComment")
            for k in range(n):
                x = fields["X0"][0] + k * float(fields["Delta_X"][0])
                stamp = "" if x_columns == "No" else f"{x:.6f}"
                lines.append(f"{stamp}\t{k % 7}\t" + f"{stamp}\t" * (x_columns == "Multi") + "1")
        (tmp_path / "a.lvm").write_text("\n".join(lines) + "\n")
        return read(tmp_path / "a.lvm", channels, **options)

    return load


@pytest.fixture
def tdms(tmp_path):
    def load(*segments, channels=("u", "y"), **options):
        """A segment maps "group.channel" to its start in ms, or to its properties."""
        with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
            for segment in segments:
                writer.write_segment(
                    [ChannelObject(*name.split("."), X, timing(p)) for name, p in segment.items()]
                )
        return read(tmp_path / "a.tdms", channels, **options)

    return load


def timing(late):
    if isinstance(late, dict):
        return late
    return {"wf_increment": 1e-3, "wf_start_time": NOON + np.timedelta64(round(1e3 * late), "us")}


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    ("fields", "found"),
    [
        ({"Delta_X": ("0.001000", "0.002000")}, "500 Hz"),
        ({"Delta_X": ("0.001000", "0.001001")}, r"999\.0"),
        ({"X0": (0, 0.05)}, r"1000 Hz from 0\.05 s"),
        ({"Time": ("12:00:00", "12:00:00.25")}, r"1000 Hz from 0\.25 s"),
        ({"Date": ("2024/05/01", "2024/05/02")}, "1000 Hz from 86400 s"),
    ],
)
def test_each_lvm_channel_has_its_own_header(lvm, x_columns, fields, found):
    with pytest.raises(ValueError, match=f"'y' at {found}"):
        lvm(fields, x_columns=x_columns)
    assert lvm(fields, x_columns=x_columns, time=False, fs=1000).data.shape[1] == 100


def test_one_x_column_does_not_time_a_channel_with_another_header(lvm):
    fields = {"Delta_X": ("0.001000", "0.002000"), "X0": (0, 0.05)}
    alone = lvm(fields, x_columns="One", channels="y")
    assert (alone.dt, alone.t0) == (0.002, 0.05)
    with pytest.raises(ValueError, match="'y' at 500 Hz"):
        lvm(fields, x_columns="One", time="time")


@pytest.mark.parametrize("x_columns", ["No", "One"])
def test_the_unit_of_an_lvm_x_axis(lvm, x_columns):
    assert lvm({"Delta_X": "0.500000", "X_Unit_Label": "ms"}, x_columns=x_columns).dt == 5e-4


@pytest.mark.parametrize("fs", [None, 5000])
@pytest.mark.parametrize(
    ("late", "found"),
    [(0.004, r"a gap of 0\.004"), (2e-4, r"a gap of 0\.0002"), (-2e-4, "overlap")],
)
def test_a_rounded_period_hides_no_gap_between_long_segments(lvm, fs, late, found):
    segments = [{"Delta_X": "0.000200", "X0": start} for start in (0, 2 + late)]
    with pytest.raises(ValueError, match=found):
        lvm(*segments, n=10_000, fs=fs)


@pytest.mark.parametrize(
    "second",
    [
        {"X0": 0.1},
        {"Time": "12:00:00.1"},
        {"X0": 0.1, "Time": "12:00:00.1"},
        {"X0": 0.04, "Time": "12:00:00.06"},
    ],
)
def test_lvm_segments_count_by_x0_or_date_or_both(lvm, second):
    assert lvm({}, second).data.shape == (1, 200, 2)


@pytest.mark.parametrize(
    ("later", "x_columns", "found"),
    [
        ([{"X0": 0.1, "Time": "12:00:05.1"}], "No", "a gap of 5 s"),
        ([{"X0": 0.1, "Time": "12:00:05.1"}], "One", "a gap of 5 s"),
        ([{"X0": (0.1, 0.15)}], "One", r"a gap of 0\.05 s before this segment of 'y'"),
        ([{"X0": 0.1, "Delta_X": ("0.001000", "0.002000")}], "One", "from 1000 to 500 Hz"),
        ([{"X0": 0.1004}, {"X0": 0.2008}], "No", r"a gap of 0\.0008 s"),
    ],
)
def test_lvm_segments_that_do_not_follow(lvm, later, x_columns, found):
    with pytest.raises(ValueError, match=found):
        lvm({}, *later, x_columns=x_columns)
    assert lvm({}, *later, time=False).data.shape[1] == 100 * (1 + len(later))


def test_an_lvm_channel_keeps_its_unit(lvm):
    with pytest.raises(ValueError, match="changes from 'V' to 'mV'"):
        lvm({"Y_Unit_Label": "V"}, {"X0": 0.1, "Y_Unit_Label": "mV"})


def test_segments_refine_a_rate_that_is_not_round(lvm):
    dt = 31 / 51200

    def load(*starts, **options):
        return lvm(*({"Delta_X": "0.000605", "X0": k * dt} for k in starts), n=3000, **options)

    assert load(0, 3000, 6000).dt == pytest.approx(dt, rel=1e-12)
    with pytest.raises(ValueError, match=r"a gap of 0\.000605"):
        load(0, 3001, 6001)
    with pytest.warns(UserWarning, match="leaves room for a gap"):
        load(0, 3000)
    assert load(0, 3000, fs=1 / dt).data.shape[1] == 6000


def test_tdms_groups_are_compared_by_date(tdms):
    assert tdms({"a.u": 0, "b.y": 0}).names == ("a.u", "b.y")
    with pytest.raises(ValueError, match=r"'b\.y' at 1000 Hz from 0\.25 s"):
        tdms({"a.u": 0, "b.y": 250})
    assert tdms({"a.u": 0, "b.y": 250, "b.z": 250}, channels=None).names == ("b.y", "b.z")
    assert tdms({"a.u": 0, "b.y": 250}, channels="y").t0 == 0
    undated = {"wf_increment": 1e-3, "wf_start_time": np.datetime64("1904-01-01", "us")}
    assert tdms({"a.u": undated, "b.y": 250}).t0 == 0


def test_part_of_a_sample_between_channels_gives_a_warning(tdms):
    with pytest.warns(UserWarning, match=r"'y' is sampled 0\.0003 s \(0\.3 samples\) after 'u'"):
        tdms({"a.u": 0, "a.y": 0.3})
    tdms({"a.u": 0, "a.y": 0.005})


@pytest.mark.parametrize("second", [{}, 0, 100, {"wf_start_offset": 0.1}], ids=str)
def test_tdms_segments_that_follow(tdms, second):
    recording = tdms({"a.u": timing(0) | {"wf_start_offset": 0.0}}, {"a.u": second}, channels="u")
    assert (recording.data.shape, recording.dt, recording.t0) == ((1, 200, 1), 1e-3, 0)


@pytest.mark.parametrize(
    ("second", "found"),
    [
        (120, r"a gap of 0\.02 s"),
        ({"wf_start_offset": 0.09}, r"an overlap of 0\.01 s"),
        ({"wf_increment": 2e-3}, "the rate changes from 1000 to 500 Hz"),
    ],
)
def test_tdms_segments_that_do_not(tdms, second, found):
    with pytest.raises(ValueError, match=f"sample 101: {found}"):
        tdms({"a.u": timing(0) | {"wf_start_offset": 0.0}}, {"a.u": second}, channels="u")


K = np.arange(20_000)


@pytest.mark.parametrize(
    ("a", "b", "options"),
    [
        (NOON + 1000 * K, NOON + 1000 * (K + 50), {}),
        (K / 1000, K / 1000.05, {"time_unit": "s"}),
        (K / 1000, K / 1000.05, {"time_unit": "s", "fs": 1000}),
        (K, K + 50, {"fs": 1000}),
    ],
    ids=["dates", "drift", "drift under fs", "counts"],
)
def test_the_time_columns_of_two_groups_are_compared(tmp_path, a, b, options):
    def load(second):
        np.savez(tmp_path / "a.npz", **{"a.time": a, "a.u": K, "b.time": second, "b.y": K})
        return read(tmp_path / "a.npz", ["u", "y"], **options)

    assert load(a).dt == 1e-3
    with pytest.raises(ValueError, match="recorded together"):
        load(b)


def test_rates_that_drift_apart_within_the_record(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": {"fs": 1e3, "u": K}, "b": {"fs": 1000.05, "y": K}})
    with pytest.raises(ValueError, match=r"'b\.y' at 1000\.05 Hz"):
        read(tmp_path / "a.mat")
