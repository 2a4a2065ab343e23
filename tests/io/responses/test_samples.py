"""Files that real instruments wrote, against their field's own reader or the numbers in them."""

import numpy as np
import pytest
import pyuff
import skrf

import msjax as ms


@pytest.mark.parametrize("name", ["190ghz_tx_measured.S2P", "ring_slot.s2p"])
def test_touchstone(data_dir, name):
    path = data_dir / "formats" / "touchstone" / name
    frf, network = ms.read_frf(path), skrf.Network()
    network.read_touchstone(str(path))
    np.testing.assert_allclose(frf.omega, 2 * np.pi * network.f, 1e-14)
    np.testing.assert_array_equal(frf.response, network.s)


@pytest.mark.parametrize(
    ("name", "last_of_header", "columns", "sign"),
    [
        ("exampleDataBioLogic.mpt", "freq/Hz", (0, 1, 2), -1),
        ("exampleDataGamry.DTA", "\t#\ts\tHz", (2, 3, 4), 1),
        ("exampleDataZPlot.z", "End Comments", (0, 4, 5), 1),
    ],
)
def test_potentiostats(data_dir, name, last_of_header, columns, sign):
    path = data_dir / "formats" / "impedance" / name
    rows = path.read_text("latin-1").partition(last_of_header)[2].splitlines()[1:]
    hz, real, imag = np.loadtxt(rows[::-1], usecols=columns, unpack=True)
    frf = ms.read_frf(path)
    np.testing.assert_allclose(frf.omega, 2 * np.pi * hz, 1e-14)
    np.testing.assert_array_equal(frf.response, (real + sign * 1j * imag)[:, None, None])


def test_uff(data_dir):
    path = data_dir / "formats" / "uff" / "non_ascii_header.uff"
    frf, dataset = ms.read_frf(path), pyuff.UFF(str(path)).read_sets(0)
    np.testing.assert_allclose(frf.omega, 2 * np.pi * dataset["x"], 1e-14)
    np.testing.assert_array_equal(frf.response[1:, 0, 0], dataset["data"][1:])
