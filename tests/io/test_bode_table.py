import csv

import numpy as np
import pytest
import scipy.io

import msjax as ms
from msjax.io.bode_table import read_bode_table, write_bode_table

HZ = np.array([0.5, 1.25, 2.5, 5.5, 9.5])
G = 40 / (1 + 1j * HZ) ** 3
DB, DEG = 20 * np.log10(abs(G)), np.degrees(np.angle(G))


def table(folder, header, *columns, separator=","):
    rows = [separator.join(map(repr, row)) for row in np.column_stack(columns).tolist()]
    (folder / "bode.csv").write_text("\n".join([header, *rows]), "utf-8")
    return folder / "bode.csv"


def check(found):
    np.testing.assert_allclose(found.frf.omega, 2 * np.pi * HZ)
    np.testing.assert_allclose(found.frf.response[:, 0, 0], G)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Frequency (Hz),Magnitude (dB),Phase (deg)", (HZ, DB, DEG)),
        ("freq_khz,gain_db,phase_rad", (HZ / 1e3, DB, np.angle(G))),
        ("omega [rad/s],Re,Im,coherence", (2 * np.pi * HZ, G.real, G.imag, HZ / 10)),
        ("Hz,dB,°", (HZ[::-1], DB[::-1], DEG[::-1])),
        ("Trace 1\nphase,f,abs\ndeg,Hz,m/N", (DEG, HZ, abs(G))),
        ("f/Hz,Real part,Imaginary part", (HZ, G.real, G.imag)),
        ("Frequency (Hz),Channel 2 Magnitude (dB),Channel 2 Phase (deg)", (HZ, DB, DEG)),
    ],
)
def test_tables_as_analysers_save_them(tmp_path, header, columns):
    check(read_bode_table(table(tmp_path, header, *columns)))


@pytest.mark.parametrize("columns", [(HZ, DB, DEG), (HZ, abs(G), np.angle(G))])
def test_an_assumed_unit_is_announced(tmp_path, columns):
    with pytest.warns(UserWarning, match="states no unit") as caught:
        check(read_bode_table(table(tmp_path, "frequency,magnitude,phase", *columns)))
    assert len(caught) == 3


def test_columns_name_a_table_without_a_header(tmp_path):
    check(read_bode_table(table(tmp_path, "", HZ, DB, DEG), ["f (Hz)", "mag (dB)", "phase (deg)"]))


def test_a_complex_variable_of_a_mat_file(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"f_Hz": HZ, "G": G})
    check(read_bode_table(tmp_path / "x.mat"))


@pytest.mark.parametrize("std", [None, 0.1])
def test_what_is_written_reads_back_and_holds_no_formula(tmp_path, std):
    response = np.random.default_rng(0).normal(size=(5, 2, 3, 2)) @ [1, 1j]
    frf = ms.FRF.from_response(2 * np.pi * HZ, response, std)
    inputs, outputs = ["=1+1", '-a,"b";=c', "F [N]"], ["@x (µm/s)", "phase"]
    write_bode_table(tmp_path / "frf.csv", frf, inputs, outputs)
    header = next(csv.reader((tmp_path / "frf.csv").read_text("utf-8-sig").splitlines()))
    assert len(header) == 1 + 6 * (5 if std else 4)
    assert all(name[0].isalpha() for name in header)
    found = read_bode_table(tmp_path / "frf.csv")
    assert (found.inputs, found.outputs) == ([x.replace(";", "; ") for x in inputs], outputs)
    np.testing.assert_array_equal(found.frf.response, response)
    np.testing.assert_allclose(found.frf.std, frf.std)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("u,y,z", (HZ, DB, DEG), "not Bode data"),
        ("f (Hz),mag (dB)", (HZ, DB), "only 'mag'"),
        ("f (rpm),re,im", (HZ, DB, DEG), "rpm"),
        ("f (Hz),re,im", (HZ[[0, 1, 1, 2, 3]], DB, DEG), "1.25 Hz.*repeated"),
        ("f (Hz),mag (dB),phase", (HZ, DB, -2 * HZ), "degrees or radians"),
        ("f (Hz),mag (V/V),phase (deg)", (HZ, DB, DEG), "negative"),
        ("f (Hz),re G11,im G11,re G22,im G22", (HZ, DB, DEG, DB, DEG), "each output over each"),
        ("f (Hz),re,im,std (dB)", (HZ, DB, DEG, HZ), "units of the response"),
        ("f (Hz),re,im", (HZ, DB, np.where(HZ > 2, np.nan, DEG)), "line 4"),
        (
            "f (Hz),re a,im a,re b,im b",
            (HZ, DB, DEG, *[np.where(HZ > 2, np.nan, DB)] * 2),
            "line 4",
        ),
        ("f (Hz),re,im,std", (HZ, DB, DEG, np.where(HZ > 2, np.nan, HZ)), "line 4"),
    ],
)
def test_refusals(tmp_path, header, columns, message):
    with pytest.raises(ValueError, match=f"bode.csv.*{message}"):
        read_bode_table(table(tmp_path, header, *columns))
