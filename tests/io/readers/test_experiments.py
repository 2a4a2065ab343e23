import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import wavfile

from msjax.io.readers.experiments import read_experiments

DATA = np.random.default_rng(1).normal(size=(2, 30, 3))
ROLES = {"u": ["u1", "u2"], "y": ["y"]}


def write_run(path, data, header="t (s),u1 (V),u2,y", fs=6400, start=0.0):
    table = np.column_stack([start + np.arange(len(data)) / fs, data])
    np.savetxt(path, table, delimiter=",", header=header)
    return path


def test_one_file_for_each_experiment(tmp_path):
    first = write_run(tmp_path / "1.csv", DATA[0])
    second = write_run(tmp_path / "2.csv", DATA[1, :, ::-1], "t (s),Y,U2,U1", start=2.0)
    found = read_experiments([first, second], ROLES, fs=6400)
    np.testing.assert_array_equal(found.records["u"].data, DATA[..., :2])
    np.testing.assert_array_equal(found.records["y"].data, DATA[..., 2:])
    assert (found.records["u"].names, found.records["u"].units) == (("u1", "u2"), ("V", ""))
    assert (found.dt, found.t0.tolist(), found.period) == (1 / 6400, [0, 2], None)


def test_longer_experiments_are_cut_with_a_warning(tmp_path):
    paths = [write_run(tmp_path / "1.csv", DATA[0]), write_run(tmp_path / "2.csv", DATA[1, :25])]
    with pytest.warns(UserWarning, match="only the first 25"):
        found = read_experiments(paths, ROLES)
    np.testing.assert_array_equal(found.records["y"].data, DATA[:, :25, 2:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fs": 3200}, r"2\.csv at 3200 Hz"),
        ({"header": "t (s),u1 (mV),u2,y"}, "'u1' is in 'V' .* but in 'mV'"),
        ({"header": "t (s),u1,u2,z"}, r"2\.csv: there is no channel 'y'"),
        ({"header": "k,u1,u2,y"}, r"2\.csv: it gives no sample rate"),
    ],
)
def test_experiments_must_agree(tmp_path, change, message):
    paths = [
        write_run(tmp_path / "1.csv", DATA[0]),
        write_run(tmp_path / "2.csv", DATA[1], **change),
    ]
    with pytest.raises(ValueError, match=message):
        read_experiments(paths, ROLES)


def test_nothing_counts_twice(tmp_path):
    path = write_run(tmp_path / "1.csv", DATA[0])
    with pytest.raises(ValueError, match="given twice"):
        read_experiments([path, str(path)], ROLES)
    with pytest.raises(ValueError, match="name each one once"):
        read_experiments([path], {"u": ["u1", "U1"]})


def test_each_role_from_its_own_files(tmp_path):
    u, y = tmp_path / "u.npy", tmp_path / "y.wav"
    np.save(u, DATA[0, :, :2])
    wavfile.write(y, 8000, DATA[1])
    found = read_experiments([], {"u": [str(u)], "y": [f"{y}:3", f"{y}:1"]})
    assert [record.names for record in found.records.values()] == [("u1", "u2"), ("y1", "y2")]
    assert found.dt == found.records["u"].dt == 1 / 8000
    np.testing.assert_array_equal(found.records["y"].data[0], DATA[1][:, [2, 0]])
    np.save(u, DATA[0, :20])
    with pytest.raises(ValueError, match="made together"):
        read_experiments([], {"u": [str(u)], "y": [str(y)]})
    with pytest.raises(ValueError, match="there is no file 'u1'"):
        read_experiments([], ROLES)


def write_dated(path, late_ms):
    """Thirty samples at 1 kHz from just before midnight, in local time for the text formats."""
    start = np.datetime64("2024-05-01T23:59:59.990") + np.timedelta64(late_ms, "ms")
    stamps = start + np.arange(30) * np.timedelta64(1, "ms")
    if path.suffix == ".tdms":
        timing = {"wf_increment": 1e-3, "wf_start_time": start - np.timedelta64(2, "h")}
        with TdmsWriter(str(path)) as writer:
            writer.write_segment([ChannelObject("g", "v", DATA[0, :, 0], timing)])
    elif path.suffix == ".npz":
        np.savez(path, time=stamps, v=DATA[0, :, 0])
    elif path.suffix == ".csv":
        path.write_text("time,v\n" + "".join(f"{stamp},0.5\n" for stamp in stamps))
    else:
        date, time = str(start).replace("-", "/").split("T")
        head = f"Channels\t1\nDate\t{date}\nTime\t{time}\nX0\t0\nDelta_X\t0.001000\nX_Value\tv\n"
        path.write_text("LabVIEW Measurement\t\nX_Columns\tNo\n" + head + "\t0.5\n" * 30)
    return [str(path)]


@pytest.mark.parametrize(
    ("u", "y"), [(s, s) for s in ("tdms", "npz", "csv", "lvm")] + [("tdms", "lvm"), ("csv", "lvm")]
)
def test_the_files_of_one_experiment_start_on_the_same_date(tmp_path, u, y):
    roles = {"u": write_dated(tmp_path / f"u.{u}", 0), "y": write_dated(tmp_path / f"y.{y}", 0)}
    assert read_experiments([], roles).t0.tolist() == [0]
    write_dated(tmp_path / f"y.{y}", 25)
    with pytest.raises(ValueError, match=rf"y\.{y} at 1000 Hz from 0\.025 s"):
        read_experiments([], roles)


def test_milli_is_not_mega(tmp_path):
    paths = [
        write_run(tmp_path / f"{k}.csv", DATA[k], f"t (s),u1 ({x}N),u2,y")
        for k, x in enumerate("mM")
    ]
    with pytest.raises(ValueError, match="one unit"):
        read_experiments(paths, ROLES)
