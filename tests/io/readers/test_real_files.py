"""Files that real programs wrote. Expected values are in their text, or come from the library."""

import numpy as np
import pytest
import scipy.io
from nptdms import TdmsFile

from msjax.io.readers import read
from msjax.io.readers.experiments import read_experiments


def test_motor(data_dir):
    path = data_dir / "motor" / "MultisineTypeA.mat"
    raw = scipy.io.loadmat(path, variable_names=["iq_adx", "theta_mx", "theta_my"])
    found = read_experiments([path], {"u": ["iq_adx"], "y": ["theta_mx", "THETA_MY"]})
    assert found.dt == 1 / 2500  # `time` has no unit, but `fs` tells that it is microseconds
    np.testing.assert_array_equal(found.records["u"].data[0], raw["iq_adx"])
    expected = np.hstack([raw["theta_mx"], raw["theta_my"]])
    np.testing.assert_array_equal(found.records["y"].data[0], expected)
    assert read(path).data.shape == (1, 50000, 8)


def test_mirror(data_dir):
    files = {role: [str(data_dir / "mirror" / f"{role}_300mV_train.npy")] for role in "uy"}
    found = read_experiments([], files, axes="sample,channel,experiment,period", fs=6400)
    y = found.records["y"]
    assert (y.data.shape, y.names, found.period) == ((6, 16384, 3), ("y1", "y2", "y3"), 8192)
    np.testing.assert_array_equal(y.data[4, 8192:], np.load(files["y"][0])[:, :, 4, 1])


@pytest.mark.parametrize(
    ("name", "fs", "shape", "channel", "unit", "second"),
    [
        ("lvm/short.lvm", 25600, (10, 2), "Response (Trigger)", "m/s^2", 1.208403),
        ("lvm/long_single_header_multi_ch.lvm", 1024, (16384, 3), "F", "g", 0.052156),
        ("uff/Sample_UFF58b_bin.uff", 65536, (79292, 1), "Mic 01", "Pa", -0.01729571),
        ("uff/binary8byte.uff", 100, (250, 1), "sine 5 Hz", "g", np.sin(np.pi / 10)),
        (
            "uff/time-history-not-all-columns-filled.uff",
            2e4,
            (13, 1),
            "1x : m/s²",
            "m/s²",
            -3.56616,
        ),
    ],
)
def test_instrument_files(data_dir, name, fs, shape, channel, unit, second):
    recording = read(data_dir / "formats" / name)
    assert (recording.dt, recording.data.shape) == (1 / fs, (1, *shape))
    assert recording.units[recording.names.index(channel)] == unit
    assert recording.select(channel)[0, 1, 0] == pytest.approx(second, rel=1e-6)


def test_uff_frequency_response(data_dir):
    recording = read(data_dir / "formats" / "uff" / "non_ascii_header.uff")
    assert recording.names == ("frequency", "ref6_23_Mar.re", "ref6_23_Mar.im")
    assert recording.dt is None
    assert recording.data[0, 1].tolist() == [0.195313, -5.99924e-02, -5.53260e-02]


def test_tdms_with_a_channel_of_jittering_dates(data_dir):
    path = data_dir / "formats" / "tdms" / "data.tdms"
    recording = read(path, "wagon master position")
    assert recording.dt == pytest.approx(0.01, rel=1e-4)
    assert read(path, fs=100).dt == 0.01
    expected = TdmsFile.read(path)["Wagon 55"]["Wagon Master Position"][:]
    np.testing.assert_array_equal(recording.data.ravel(), expected)
