import numpy as np
import pytest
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
