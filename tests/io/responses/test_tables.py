"""Tables of analysers, potentiostats and simulators."""

import csv
import tracemalloc

import numpy as np
import openpyxl
import pytest

import msjax as ms
from msjax.io.bode_table import write_bode_table
from msjax.io.responses import text_columns

HZ = np.array([0.5, 1.25, 2.5, 5.5, 9.5])
G = 40 / (1 + 1j * HZ) ** 3
RE, IM, DB, DEG = G.real, G.imag, 20 * np.log10(abs(G)), np.degrees(np.angle(G))
POLAR = [f"({a:.12e}dB,{b:.12e}°)" for a, b in zip(DB, DEG, strict=True)]
CARTESIAN = [f"{x.real:.12e},{x.imag:.12e}" for x in G]


def rows_of(header, *columns):
    separator = next((x for x in "\t;" if x in header.split("\n")[-1]), ",")
    return "\n".join([header, *(separator.join(map(str, x)) for x in zip(*columns, strict=True))])


@pytest.fixture
def read(tmp_path):
    def read(*parts, encoding="utf-8", **options):
        (tmp_path / "bode.csv").write_text(rows_of(*parts), encoding)
        return ms.read_frf(tmp_path / "bode.csv", **options)

    return read


def check(frf, response=G):
    np.testing.assert_allclose(frf.omega, 2 * np.pi * HZ)
    np.testing.assert_allclose(frf.response, np.reshape(response, (5, -1, 1)))


LAYOUTS = [
    ("Frequency (Hz),Magnitude (dB),Phase (deg)", HZ, DB, DEG),
    ("freq_khz,gain_db,phase_rad", HZ / 1e3, DB, np.angle(G)),
    ("omega [rad/s],Re,Im,coherence", 2 * np.pi * HZ, RE, IM, HZ / 10),
    ("Hz,dB,°", HZ[::-1], DB[::-1], DEG[::-1]),
    ("Trace 1\nphase,f,abs\ndeg,Hz,m/N", DEG, HZ, abs(G)),
    ("Frequency (Hz),Gain (dB),Phase (deg)\nHz,-,-", HZ, DB, DEG),
    ("f/Hz,Real part,Imaginary part", HZ, RE, IM),
    ("#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)", range(5), HZ, [0.2] * 5, DB, DEG),
    ("Frequency (Hz),Channel 2 Magnitude (dB),Channel 2 Phase (deg)", HZ, DB, DEG),
    (
        "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (°)",
        *(HZ, 0 * HZ, DB, DEG),
    ),
    ("Frequency (Hz);Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)", HZ, DB, DEG),
    ("Frequency (Hz),TR1: Gain (Real),TR1: Gain (Imag),TR1: Gain (dB)", HZ, RE, IM, DB),
    (
        "Frequency (Hz);Trace 1: Real;Trace 1: Imaginary;Trace 2: Real;Trace 2: Imaginary",
        *(HZ, RE, IM, RE, IM),
    ),
    ("Freq. (Hz)\tV(out)", HZ, POLAR),
    ("Freq. (Hz)\tV(out)", HZ, CARTESIAN),
    ("f (Hz);G", HZ, G),
    ("Frequency (Hz)\tZre\tZim", HZ, RE, IM),
    ("Freq\tZreal\tZimag\nHz\tohm\tohm", HZ, RE, IM),
    ("Freq(Hz)\tZ'(a)\tZ''(b)", HZ, RE, IM),
    ("freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1", HZ, RE, -IM, HZ, HZ),
    ("Frequency (Hz),|Z| (Ω),Phase (°)", HZ, abs(G), DEG),
    ("Frequency (Hz),Magnitude (%),Phase (*)", HZ, 100 * abs(G), DEG),
    ("Frequency (Hz),Gain (dB),Phase lag (deg)", HZ, DB, -DEG),
    ("f (Hz),-Gain (dB),Phase (deg)", HZ, -DB, DEG),
    ("f (Hz),Z' (Ohms),Z'' (Ω)", HZ, RE, IM),
    ("freq_Hz,re_Z,neg_im_Z", HZ, RE, -IM),
    ("f (Hz),Z Real (Ohm),Z -Imag (Ohm)", HZ, RE, -IM),
    ("f (Hz),Real (Z'),Imaginary (-Z'')", HZ, RE, -IM),
    ("f (Hz),Trace 1 - Real,Trace 1 - Imag", HZ, RE, IM),
    ("f (Hz),impedance_R/Ohm,impedance_I/Ohm", HZ, RE, IM),
    ("f (Hz),vr(out),vi(out)", HZ, RE, IM),
    ("* made by a program\n* Freq(Hz),SPL(dB),Phase(degrees)", HZ, DB, DEG),
    ("Definition=Point #,Frequency(Hz),Z Real,Z Imag,0", range(5), HZ, RE, IM),
    ("\"  Freq (Hz)    Ampl   Z'(a)    Z''(b)\"", HZ, 0 * HZ, RE, IM),
    ("High Frequency (Hz) = 2e+6\nFreq/Hz,Z'/ohm,Z''/ohm,Z/ohm", HZ, RE, IM, abs(G)),
    ("freq_MHz,real,imag", HZ / 1e6, RE, IM),
    ("Frequency/MHz,real,imag", HZ / 1e6, RE, IM),
    ("freq_GHz,real,imag", HZ / 1e9, RE, IM),
    ("Frequency (GHz),real,imag", HZ / 1e9, RE, IM),
    ("Frequency (mHz),real,imag", HZ * 1e3, RE, IM),
    ("Angular frequency,real,imag", 2 * np.pi * HZ, RE, IM),
    ("Start frequency: 0.5 Hz\nt,V\n0,1\n1,2\n2,3\n\nf (Hz),re,im", HZ, RE, IM),
    ("f (Hz),re,im", *(np.r_[0, x, 0] for x in (HZ, RE, IM))),
]


@pytest.mark.parametrize("layout", LAYOUTS, ids=[x[0] for x in LAYOUTS])
def test_tables_as_instruments_save_them(read, layout):
    check(read(*layout, encoding="utf-8" if "Ω" in layout[0] else "cp1252"))


@pytest.mark.parametrize("columns", [(HZ, DB, DEG), (HZ, abs(G), np.angle(G))])
def test_an_assumed_unit_is_announced(read, columns):
    with pytest.warns(UserWarning, match="states no unit") as caught:
        check(read("frequency,magnitude,phase", *columns))
    assert len(caught) == 3


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        (("", HZ, DB, DEG), ["f (Hz)", "mag (dB)", "phase (deg)"]),
        (("a,b,c", HZ, RE, -IM), "f (Hz),real,-imag"),
        (("f (Hz),Z',Z''", HZ, RE, -IM), ["3=-imag"]),
        (("t,a,b,c,d", DB, HZ, DEG, RE, IM), ["a=f (Hz)", "4=real", "d=imag"]),
        (("f (Hz),re a,im a,re b,im b", HZ, DB, DEG, RE, IM), ["f", "re b", "im b"]),
        (("Freq.\tV(out)", HZ, POLAR), ["f (Hz)", "mag (dB)", "phase (deg)"]),
    ],
)
def test_columns_name_or_pick_those_that_matter(read, layout, names):
    check(read(*layout, columns=names))


def test_entries_pick_responses_and_channels_keep_their_names(read):
    layout = "f (Hz),re tip,im tip,re root,im root", HZ, RE, IM, IM, RE
    assert read(*layout).outputs == ("tip", "root") and "so few lines" in read(*layout).notes[0]
    check(read(*layout), np.c_[G, 1j * G.conj()])
    check(read(*layout, entries="root"), 1j * G.conj())
    with pytest.raises(ValueError, match=r"no response 'middle'.*'tip', 'root'"):
        read(*layout, entries="middle")


def test_repeated_frequencies_are_averaged_by_their_precision(read):
    parts = np.tile(HZ, 2), np.r_[RE + 1, RE - 4], np.tile(IM, 2), np.repeat([1, 2], 5)
    with pytest.warns(UserWarning, match="5 lines stood in the file more than once"):
        check(frf := read("f (Hz),re,im,std", *parts))
    np.testing.assert_allclose(frf.std, 1.25**-0.5)


def test_one_of_two_tables_must_be_chosen(read):
    layout = rows_of("f (Hz),re,im", HZ, IM, RE) + "\nSweep 2\nf (Hz),re,im", HZ, RE, IM
    with pytest.raises(ValueError, match=r"2 tables.*`table`"):
        read(*layout)
    check(read(*layout, table=2))


@pytest.mark.parametrize("name", ["neg. phase Z (deg)", "neg. Phase / °"])
def test_a_phase_that_contradicts_the_imaginary_part_is_announced(read, name):
    with pytest.warns(UserWarning, match=r'opposite signs.*"3=-imag"'):
        read(f"f (Hz),Z',Z'',{name}", HZ, RE, -IM, -DEG)


def test_a_second_sweep_without_names_is_not_passed_over(read):
    layout, names = (rows_of("Run", HZ, IM, RE) + "\nNext run", HZ, RE, IM), ["f (Hz)", "re", "im"]
    with pytest.raises(ValueError, match=r"2 tables.*`table`"):
        read(*layout, columns=names)
    check(read(*layout, columns=names, table=2))


def test_the_logarithm_of_the_frequency(read):
    with pytest.warns(UserWarning, match="logarithm"):
        check(read("Frequency Log(Hz), Gain (dB), Phase (deg)", np.log10(HZ), DB, DEG))


def test_a_stored_trace_beside_the_live_one(read):
    header = "f (Hz);Trace 1: Gain (dB);Trace 2: Phase (°);Memory 1: Gain (dB);Memory 1: Phase (°)"
    check(read(header, HZ, DB, DEG, DB + 20, DEG), np.c_[G, 10 * G])


@pytest.mark.parametrize("title", ["* Data: Impedance (ohms), Phase (degrees)", "Made on bench A"])
def test_a_sentence_above_the_rows_is_no_header(tmp_path, title):
    np.savetxt(tmp_path / "a.txt", np.c_[HZ, RE, IM], header=title, comments="")
    check(ms.read_frf(tmp_path / "a.txt", columns=["f (Hz)", "real", "imag"]))


def long_table(path, n_rows, n_entries, form=".,"):
    """Write a table with this decimal mark and separator, and return its response."""
    parts = np.random.default_rng(0).integers(10**7, 10**8, (n_rows, 2 * n_entries)) / 10**9
    names = ",".join(["f (Hz)", *(f"re p{k},im p{k}" for k in range(n_entries))])
    table = np.c_[1 + np.arange(n_rows), parts]
    np.savetxt(path, table, "%.9e", ",", header=names, comments="")
    path.write_text(path.read_text().translate(str.maketrans(".,", form)))
    return parts.view(complex)[..., None]


@pytest.mark.parametrize("form", [".,", ",;"])
@pytest.mark.parametrize("shape", [(20_000, 1), (1000, 30)])
def test_a_table_takes_at_most_four_times_its_size(tmp_path, monkeypatch, shape, form):
    monkeypatch.setattr(text_columns, "_BLOCK_BYTES", 2**14)
    response = long_table(path := tmp_path / "a.csv", *shape, form)
    ms.read_frf(path, weight="relative")  # The first call imports and compiles.
    tracemalloc.start()
    try:
        frf = ms.read_frf(path, weight="relative")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(frf.response, response)
    assert peak < 4 * path.stat().st_size


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("700,1,nan", "'im p0' is 'nan'"),
        ("700,9.91E37,1", "'re p0' is '9.91E37'"),
        ("700,,1", "'re p0' is empty"),
        ("700,1_0,1", "'re p0' is '1_0'"),
        ("700,1,", "'im p0' is empty"),
        ("700,1", ".* has 2 cell"),
        ("700,1,1,1", ".* has 4 cell"),
    ],
)
def test_a_fault_in_a_later_block_is_found_by_its_line(tmp_path, monkeypatch, row, message):
    monkeypatch.setattr(text_columns, "_BLOCK_BYTES", 2**10)
    long_table(path := tmp_path / "a.csv", 900, 1)
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:700], "", "# a remark", row, *lines[701:]]))
    with pytest.raises(ValueError, match=f"line 703: {message}"):
        ms.read_frf(path)


def test_a_gap_hides_no_later_fault(read):
    with pytest.raises(ValueError, match=r"line 5: .* is 'x'"):
        read("f (Hz),real y / u (abs),imag y / u (abs)", HZ, [1, "", 1, "x", 1], IM)


def test_a_workbook_holds_responses_and_records(tmp_path):
    book = openpyxl.Workbook()
    for name, header, columns in (
        ("sweep", ["f (Hz)", "Gain (dB)", "Phase (°)"], (HZ, DB, DEG)),
        ("record", ["time (ms)", "u", "y"], (np.arange(5), RE, IM)),
    ):
        sheet = book.create_sheet(name)
        for row in [["Operator", "nobody"], [], header, *np.column_stack(columns).tolist()]:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    check(ms.read_frf(tmp_path / "book.xlsx"))
    record = ms.read(tmp_path / "book.xlsx", ["u", "y"], table="record")
    assert record.dt == pytest.approx(1e-3)
    np.testing.assert_allclose(np.squeeze(record.data), np.c_[RE, IM])
    with pytest.raises(ValueError, match=r"sweep.*record"):
        ms.read(tmp_path / "book.xlsx")


@pytest.mark.parametrize(("std", "gaps"), [(None, False), (0.1, False), (0.1, True)])
def test_what_is_written_reads_back_and_holds_no_formula(tmp_path, std, gaps):
    response = np.random.default_rng(0).normal(size=(5, 2, 3, 2)) @ [1, 1j]
    if gaps:
        response = np.where(np.eye(3)[np.arange(5) % 3, None], response, np.nan)
    frf = ms.FRF.from_response(2 * np.pi * HZ, response, std, measured=~np.isnan(response))
    inputs, outputs = ["=1+1", '-a,"b";=c', "F [N]"], ["@x (µm/s)", "phase"]
    write_bode_table(tmp_path / "frf.csv", frf, inputs, outputs)
    header = next(csv.reader((tmp_path / "frf.csv").read_text("utf-8-sig").splitlines()))
    assert len(header) == 1 + 6 * (5 if std else 4)
    assert all(name[0].isalpha() for name in header)
    found = ms.read_frf(tmp_path / "frf.csv")
    assert [*found.inputs, *found.outputs] == [x.replace(";", "; ") for x in inputs] + outputs
    np.testing.assert_array_equal(found.response, response)
    np.testing.assert_allclose(found.std, frf.std)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("u,y,z", (HZ, DB, DEG), "not a frequency response"),
        ("f (Hz),mag (dB)", (HZ, DB), "only 'mag"),
        ("f (rpm),re,im", (HZ, DB, DEG), "rpm"),
        ("f (mhz),re,im", (HZ, DB, DEG), "mHz, Hz, kHz, MHz"),
        ("f (Hz),mag (dB),phase", (HZ, DB, -2 * HZ), "degrees or radians"),
        ("f (Hz),mag (V/V),phase (deg)", (HZ, DB, DEG), "negative"),
        ("f (Hz),gain (dB),mag (dB),phase (deg)", (HZ, DB, HZ, DEG), "could be the magnitude"),
        ("f (Hz),re,im,std (dB)", (HZ, DB, DEG, HZ), "units of the response"),
        ("f (Hz),re,im", (HZ, DB, np.where(HZ > 2, np.nan, DEG)), "line 4"),
        ("f (Hz),re,im", (HZ, DB, [1, 2, "overload", 4, 5]), "line 4"),
        ("f (Hz),re,im", (HZ, RE, [1, 2, 9.9e37, 4, 5]), "line 4"),
        ("f (Hz),Real (mOhm*m),Imag (Ohm*m)", (HZ, RE, IM), "one unit"),
        ("f (Hz),Real (mV),Imag (V)", (HZ, RE, IM), "one unit"),
        ("f (Hz),Acc -Z Magnitude (dB),Acc -Z Phase (deg)", (HZ, DB, DEG), "negated"),
        ("f (Hz),-Z Magnitude (dB),-Z Phase (deg)", (HZ, DB, DEG), "negated"),
        ("f (Hz),Lead-lag gain (dB),Lead-lag phase (deg)", (HZ, DB, DEG), "negated"),
        ("f (Hz),Acc -Z Real,Acc -Z Imag", (HZ, RE, IM), "negated"),
        ("f (Hz),Z' (mOhm),Z'' (MOhm)", (HZ, RE, IM), "one unit"),
        ("f (Hz),re,im", (["#DIV/0!", 2, 3, 4, 5], RE, IM), "line 2"),
        ("f (Hz),re,im,std", (HZ, RE, IM, ["1-"] * 5), "line 2: 'std' is '1-'"),
        ("f (Hz),re,im", ([f'"{k},000"' for k in range(1, 6)], RE, IM), "`decimal`"),
        ("f (Hz),re,im,std", (HZ, DB, DEG, np.where(HZ > 2, np.nan, HZ)), "line 4"),
    ],
)
def test_refusals(read, header, columns, message):
    with pytest.raises(ValueError, match=f"bode.csv.*{message}"):
        read(header, *columns)
