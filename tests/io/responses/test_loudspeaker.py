"""FRD and ZMA files in the forms that loudspeaker programs write."""

import numpy as np
import pytest

import msjax as ms

HZ = np.array([10.5, 20.25, 40.5, 800.5, 1600.25])
SIZE = np.array([6.25, 9.5, 31.75, 7.5, 8.125])
DEG = np.array([1.5, 4.25, -2.5, -3.75, 0.5])
TURNS = np.exp(1j * np.radians(DEG))
RESPONSES = {".zma": SIZE * TURNS, ".frd": 10 ** (SIZE / 20) * TURNS}
REW = (
    "* Measurement data measured by REW V5.20\n* Format: 256k Log Swept Sine, 1 sweep at -12 dBFS\n"
    "* Frequency Step: 0.36621094 Hz\n* Start Frequency: 1.8310547 Hz\n*\n"
)


@pytest.fixture(params=RESPONSES)
def path(request, tmp_path):
    return tmp_path / f"woofer{request.param}"


def rows(form="{} {} {}", columns=(HZ, SIZE, DEG)):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def check(path, text, **options):
    path.write_text(text.replace("UNIT", "Ohms" if path.suffix == ".zma" else "dB"))
    frf = ms.read_frf(path, **options)
    np.testing.assert_allclose(frf.omega, 2 * np.pi * HZ)
    np.testing.assert_allclose(np.ravel(frf.response), RESPONSES[path.suffix])


@pytest.mark.parametrize(
    "above",
    [
        "",
        REW,
        f"{REW}* Freq(Hz) Z(UNIT) Phase(degrees)\n",
        f"{REW}* Freq(Hz), SPL(UNIT), Phase(degrees)\n",
        "*****\n* Data: Impedance (ohms), Phase (degrees)\n*****\n",
        "* Frequency response, magnitude and phase\n",
        "* Frequency response data\n",
        "* Left woofer cone\n",
        "* Start frequency 20 Hz, level -12 dB, phase 0 deg\n",
        "Freq(Hz)  Magn(UNIT)  Phase(deg)\n",
        "Freq[Hz]\tUNIT\tPhase[Deg]\n",
        '"Freq" "Mag" "Phase"\n',
        "Frequency\tImpedance\tPhase\n",
        "Made by a program\nSample rate 48000 24\n10 inch woofer\n2024-05-01 10:00\n\n",
        "; one kind of remark\n' another\n# 1 2 3\n// 4 5 6\n* 7 8 9\n* Sweep to 20 kHz\n",
    ],
)
@pytest.mark.parametrize("form", ["{} {} {}", "{}\t{}\t{}", "{}, {}, {}", "  {:.5E}  {:+}  {:+}"])
def test_headers_and_remarks(path, above, form):
    check(path, above + rows(form))


@pytest.mark.parametrize("form", ["{} {} {}", "{}\t{}\t{}", "{};{};{}"])
def test_decimal_commas(path, form):
    check(path, REW + rows(form).replace(".", ","))


def test_remarks_among_the_rows(path):
    check(path, rows("{} {} {} * checked\n* 1 2 3\n; next") + "End of data\n")


def test_a_second_sweep_is_another_table(path):
    text = rows(columns=(HZ, 2 * SIZE, DEG)) + "* Second run\n" + rows()
    with pytest.raises(ValueError, match="2 tables"):
        check(path, text)
    check(path, text, table=2)


@pytest.mark.parametrize(
    "header",
    [
        "* Freq(kHz), Level(UNIT), Phase(rad)\n",
        "Freq(kHz) Level Phase(rad)\n",
        "Freq Mag Phase\nkHz UNIT rad\n",
    ],
)
def test_a_header_overrules_the_suffix(path, header):
    check(path, header + rows(columns=(HZ / 1000, SIZE, np.radians(DEG))))


def test_named_columns_may_be_any(path):
    response = RESPONSES[path.suffix]
    columns = response.imag, response.real, HZ
    check(path, "imag real f(Hz)\n" + rows(columns=columns))
    check(path, REW + rows(columns=columns), columns=["imag", "real", "f (Hz)"])


def test_a_unit_in_a_sentence_is_announced(path):
    with pytest.warns(UserWarning, match="mentions 'kHz'.*`columns`"):
        check(path, "* The first column is in kHz\n" + rows())


def test_a_phase_of_zero_is_announced(path):
    path.write_text(rows("{} {} 0.0"))
    with pytest.warns(UserWarning, match="phase is 0 throughout"):
        ms.read_frf(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{} {}"), "needs its phase.*export it"),
        (f"{REW}* Freq(Hz), SPL(dB)\n" + rows("{}, {}"), "needs its phase"),
        (rows("{} {} {} 1"), "`columns`"),
        ("* A remark\n#DIV/0! 1.5 2.5\n" + rows(), "line 2"),
        (rows().replace("40.5", "4O.5"), "line 3"),
        (rows().replace("40.5 31.75", "x y"), "2 tables"),
        (rows().replace(" -2.5", ""), "line 3"),
    ],
)
def test_refusals(path, text, message):
    with pytest.raises(ValueError, match=message):
        check(path, text)
