import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from click.testing import CliRunner

import msjax as ms
from msjax.cli.console import as_flags
from msjax.cli.main import main
from msjax.report.page import Report
from tests import plants, rig

HZ, DAMPING = np.array([11.0, 83.0]), np.array([0.05, 0.02])
FS, RATE, PERIOD = 100, 1200, 256


def plant(delay=None):
    shapes = [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]]
    return ms.Modal(2 * np.pi * HZ, DAMPING, *shapes, delay=delay).to_state_space()


def run(command, *more, status=0):
    result = CliRunner().invoke(main, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_page(monkeypatch):
    """Drawing takes most of a command's time, and other tests cover it."""
    monkeypatch.setattr(Report, "write", lambda self, path: None)


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    """A design that reaches beyond twice the Nyquist frequency."""
    folder = tmp_path_factory.mktemp("design")
    run(f"design --band 2 115 --fs {FS} --inputs 2 --lines 60 --rms 1,2 --periods 4 --out", folder)
    return folder


def record(designed, model, step=RATE // FS, first=0, held=False):
    """Play the generator's CSV files through a plant in steady state, and save what is sampled."""
    rng, transfer = np.random.default_rng(0), plants.transfer(model)
    for i in (1, 2):
        played = np.loadtxt(designed / f"experiment{i}.csv", delimiter=",", skiprows=1)
        spectrum = np.fft.rfft(played[:, 1:], axis=0)
        outputs = np.zeros_like(spectrum)
        for k in np.flatnonzero(abs(spectrum[:, 0]) > 1e-3):
            s = 2j * np.pi * k * RATE / len(played)
            outputs[k] = transfer(s) @ spectrum[k] * (-np.expm1(-s / RATE) * RATE / s) ** held
        y = np.fft.irfft(outputs, axis=0) + rng.normal([3.0, -7.0], 0.01, (len(played), 2))
        rows = np.c_[played, y][first::step]
        np.savetxt(f"run{i}.csv", rows, delimiter=",", header="time (s),u1,u2,y1,y2", comments="")


def assert_recovered(delay=None):
    fit = ms.load("msjax-result/model.json")
    modes = fit.modes()
    assert (abs(modes.frequency - 2 * np.pi * HZ) < 4 * modes.frequency_std).all()
    assert (abs(modes.damping - DAMPING) < 4 * modes.damping_std).all()
    omega = 2 * np.pi * np.arange(2.0, 115.0)
    assert abs(fit.model.response(omega) - plant(delay).response(omega)).max() < 0.01
    assert (fit.model.delay is None) == (delay is None)


def test_the_signal_files_hold_the_design(designed):
    u = ms.load(designed / "design.json")
    about = json.loads((designed / "design.json").read_text())["about"]
    assert about["period"] == PERIOD
    assert ms.check_experiment(u, 1 / FS, PERIOD).leakage_free
    time, *table = np.loadtxt(designed / "experiment2.csv", delimiter=",", skiprows=1).T
    omega, amplitude, phase = (np.asarray(x) for x in (u.omega, u.amplitude[1], u.phase[1]))
    expected = (amplitude * np.cos(omega[:, None] * time[:, None, None] + phase)).sum(axis=1)
    np.testing.assert_allclose(np.transpose(table), expected, atol=1e-10)
    np.testing.assert_allclose(expected.std(axis=0), [1, 2])
    assert (abs(expected).max(axis=0) < [2.4, 4.8]).all()  # Random phases give about 3.3.
    rate, sound = scipy.io.wavfile.read(designed / "experiment2.wav")
    assert rate == RATE and abs(sound).max() < 1
    np.testing.assert_allclose(sound * about["wav_full_scale"], expected, atol=1e-6)
    matlab = scipy.io.loadmat(designed / "experiment2.mat")
    assert matlab["fs"] == RATE
    np.testing.assert_array_equal(matlab["u2"][:, 0], table[1])


def test_from_design_to_model_above_nyquist_and_on_from_the_frf(designed, no_page):
    record(designed, plant())
    result = run("identify run1.csv run2.csv --output Y1,y2 --design", designed / "design.json")
    assert_recovered()
    assert "above the Nyquist frequency" in result.stdout and "damping (%)" in result.stdout
    assert "Warning" not in result.output
    for name in ("frf.csv", "frf.json"):
        before = os.stat(f"msjax-result/{name}").st_ino
        os.remove("msjax-result/model.json")
        run(f"identify msjax-result/{name} --order 4 --no-delay")
        assert_recovered()
        assert os.stat(f"msjax-result/{name}").st_ino == before


def test_a_delay_is_found_through_a_hold_and_a_late_start(designed, no_page):
    record(designed, plant(0.003), first=77, held=True)
    run("identify run1.csv run2.csv -y y1,y2 --order 4 --hold -u", designed / "design.json")
    assert_recovered(0.003)


@pytest.mark.parametrize(
    ("step", "options"),
    [(3, "-u u1 -u u2"), (12, "-u u1,u2 --design DESIGN"), (7, "--design DESIGN")],
    ids=["measured input", "measured input above Nyquist", "leakage"],
)
def test_other_ways_to_the_response(designed, no_page, step, options):
    record(designed, plant(), step)
    options = [designed / "design.json" if x == "DESIGN" else x for x in options.split()]
    result = run("frf run1.csv run2.csv -y y1,y2", *options)
    frf = ms.load("msjax-result/frf.json")
    errors = abs(frf.response - plant().response(frf.omega)) / frf.std
    assert len(frf.omega) == 60
    assert np.mean(errors**2) == pytest.approx(1, abs=4 / np.sqrt(errors.size))
    assert ("no whole period" in result.stderr) == (step == 7)


@pytest.mark.parametrize("options", ["-u u1", ""])
def test_a_design_played_by_another_clock(no_page, options):
    run("design --band 5 200 --fs 1000 --lines 60 --phases random --format csv --out sig")
    u, rng = ms.load("sig/design.json"), np.random.default_rng(0)
    hz, time = np.asarray(u.omega) / (2 * np.pi) * 1.0001, np.arange(8000) / 1000
    waves = np.exp(2j * np.pi * np.outer(time, hz)) * np.ravel(u.amplitude * np.exp(1j * u.phase))
    rows = np.c_[time, *rig.noisy(rng, waves.real.sum(axis=1), (waves @ rig.plant(hz)).real)]
    np.savetxt("run.csv", rows, delimiter=",", header="time (s),u1,y1", comments="")
    result = run(f"frf run.csv --design sig/design.json -y y1 --span 0 7.5 {options}")
    assert "100.0 ppm fast" in result.stdout and "Warning" not in result.output
    rig.assert_right(ms.load("msjax-result/frf.json"), hz)


@pytest.mark.slow
def test_a_zippered_design_takes_one_record():
    run("design --band 5 200 --fs 1000 --inputs 2 --zippered --lines 60 --phases random --out sig")
    played = np.loadtxt("sig/experiment1.csv", delimiter=",", skiprows=1)
    y = rig.both_from_rest(played[:, 1:]) + np.random.default_rng(0).normal(
        0, 0.01, (len(played), 2)
    )
    np.savetxt(
        "run.csv", np.c_[played, y], delimiter=",", header="time (s),u1,u2,y1,y2", comments=""
    )
    result = run("identify run.csv --design sig/design.json -y y1,y2 --max-order 6 --runs 0")
    assert "50 % of the entries" in result.stdout and not Path("sig/experiment2.csv").exists()
    assert "nan" not in Path("msjax-result/frf.csv").read_text() + result.output
    rig.assert_two_modes(ms.load("msjax-result/frf.json"))
    assert "parts of the records that were used" in Path("msjax-result/report.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_a_bode_table_over_decades(no_page):
    hz, rng = np.geomspace(0.1, 1000, 80), np.random.default_rng(0)
    truth = ms.TransferFunction([1e4], np.convolve([1, 3.0], [1, 100, 1e6]))
    values = np.ravel(truth.response(2 * np.pi * hz)) * (
        rng.normal([1, 0], 0.01, (80, 2)) @ [1, 1j]
    )
    rows = np.c_[hz, 20 * np.log10(abs(values)), np.degrees(np.angle(values))]
    form = {"delimiter": ";", "comments": "", "encoding": "cp1252"}
    np.savetxt("bode.txt", rows, header="Frequency [Hz];Gain [dB];Phase [°]", **form)
    result = run("identify bode.txt --structure transfer-function")
    model = ms.load("msjax-result/model.json").model
    np.testing.assert_allclose(model.poles(), truth.poles(), rtol=0.02)
    assert "without standard errors" in result.stderr


@pytest.mark.parametrize(("option", "order"), [("", 2), ("--keep-wild-lines", 4)])
def test_a_wild_line_is_left_out_unless_it_is_kept(no_page, option, order):
    hz, rng = np.arange(1.0, 81), np.random.default_rng(0)
    response = 1 / (1 - (hz / 30) ** 2 + 0.1j * hz / 30) + rng.normal(0, 1e-3, (80, 2)) @ [1, 1j]
    response[60] += 0.5
    rows = np.c_[hz, response.real, response.imag]
    np.savetxt("wild.csv", rows, delimiter=",", header="frequency (Hz),real,imag", comments="")
    said = run(f"identify wild.csv --no-delay --max-order 4 {option}").output
    assert ("wild line, at 61 Hz" in said) == (not option)
    assert len(ms.load("msjax-result/model.json").model.A) == order


def test_a_band_and_entries_of_a_file_of_responses(no_page):
    hz = np.arange(1.0, 200)
    response = np.asarray(plant().response(2 * np.pi * hz))
    np.savez("test.npz", f_Hz=hz, H=response, other=response[::-1])
    result = run("identify test.npz --entries H --band 40 150 --order 4 --no-delay")
    assert "111, from 40 to 150 Hz" in result.stdout and "errors are taken as" in result.stdout
    np.testing.assert_array_equal(ms.load("msjax-result/frf.json").response, response[39:150])
    assert "--entries" in run("identify test.npz --entries G", status=1).stderr


@pytest.mark.mostly_slow("impedance/exampleDataZPlot.z---max-order 4-0.01")
@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("impedance/exampleDataBioLogic.mpt", "", 0.03),
        ("impedance/exampleDataZPlot.z", "--max-order 4", 0.01),
        ("touchstone/ring_slot.s2p", "--order 4", 1e-3),
        ("impedance/exampleDataGamry.DTA", "", 0.1),
        ("touchstone/190ghz_tx_measured.S2P", "", 0.04),
        ("touchstone/ring_slot.s2p", "", 1e-6),
        ("uff/non_ascii_header.uff", "", 0.6),
    ],
)
def test_an_instrument_s_file_in_one_command(data_dir, no_page, name, options, error):
    run(f"identify {options}", data_dir / "formats" / name)
    frf, fit = (ms.load(f"msjax-result/{x}.json") for x in ("frf", "model"))
    left = fit.model.response(frf.omega) - frf.response
    assert np.linalg.norm(left) < error * np.linalg.norm(frf.response)


def test_the_motor_in_one_command(data_dir, no_page):
    path = data_dir / "motor" / "MultisineTypeA.mat"
    result = run("identify --input iq_adx --output theta_mx,theta_my", path)
    for words in ("2500 Hz", "2500 samples", "240, from 11 to 250 Hz", "periods dropped"):
        assert words in result.stdout
    hz = np.arange(40, 250, 0.02)
    response = np.asarray(ms.load("msjax-result/model.json").model.response(2 * np.pi * hz))
    np.testing.assert_allclose(hz[abs(response[:, :, 0]).argmax(axis=0)], 76.4, atol=0.5)


def test_the_mirror_arrays_with_named_axes(data_dir, no_page):
    u, y = (data_dir / "mirror" / f"{name}_300mV_train.npy" for name in "uy")
    result = run("frf --axes sample,channel,experiment,period --fs 6400 -u", u, "-y", y)
    assert "6 experiments of 2 periods" in result.stdout and "distortion" in result.stdout
    assert np.loadtxt("msjax-result/frf.csv", delimiter=",", skiprows=1).shape == (3839, 46)


@pytest.mark.slow
def test_the_demo_in_a_process_of_its_own(pytestconfig):
    settings = {"PYTHONPATH": str(pytestconfig.rootpath), "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "msjax", "demo", "--runs", "32"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if line[:1].isdigit()]
    assert len(rows) == 4
    for true_hz, hz, _, hz_std, true_damping, damping, _, damping_std in rows:
        assert abs(float(true_hz) - float(hz)) < 4 * float(hz_std)
        assert abs(float(true_damping) - float(damping)) < 4 * float(damping_std)
    expected = {"bode.png", "frf.csv", "frf.json", "model.json", "report.html"}
    assert set(os.listdir("msjax-demo")) == expected
    assert Path("msjax-demo/report.html").read_text("utf-8").count('alt="Histogram"') == 8


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("identify no.csv -u u -y y", 1, "no.csv: no such file"),
        ("identify x.csv -u u -y z --fs 9", 1, "no channel 'z'; the channels are 'u', 'y'"),
        ("identify x.csv -u u -y y", 1, "give --fs"),
        ("identify x.csv -u u -y y --fs 9", 1, "is it the right channel"),
        ("identify x.csv -u u -y u --fs 9", 1, "both an input and an output"),
        ("identify x.csv -y y", 1, "--input or --design"),
        ("identify x.csv", 1, "give --input and --output"),
        ("identify x.csv --fs 9", 1, "with --fs the file must hold time records"),
        ("identify x.csv -y y --design x.csv", 1, "not a saved result"),
        ("identify x.csv -y y --fs 9 --design d/design.json", 1, "2 experiments, but"),
        ("identify d/design.json", 1, "holds a Multisine"),
        ("identify x.csv --order 0", 2, "--order"),
        ("frf x.csv --fs nan", 2, "not a positive number"),
        ("frf x.csv --lines 1,a", 2, "give numbers"),
        ("design --band 9 1 --fs 100", 1, "low end first"),
        ("design --band 1 90 --fs 100 --harmonics odd", 1, "--harmonics"),
        ("design --band 1 9 --fs 100 --generator-fs 10", 1, "--generator-fs must exceed"),
        ("design --band 1 9 --fs 100.5 --format wav", 1, "whole rate"),
        ("design --band 1e-9 9 --fs 100", 1, "too long"),
        ("design --band 1 9 --fs 100 --phases random --out d", 1, "holds another design"),
        ("design --band 1 9 --fs 100 --phases random --out x.csv/d", 1, "not a directory"),
    ],
)
def test_errors_are_one_line_and_write_nothing(command, status, message):
    np.savetxt("x.csv", np.random.default_rng(0).normal(size=(99, 2)), header="u y", comments="")
    os.mkdir("d")
    ms.save("d/design.json", ms.Multisine([1.0], 1.0, [[[0.0]], [[1.0]]]))
    result = run(command, status=status)
    (line,) = [line for line in result.output.splitlines() if not line.endswith(" ...")]
    assert line.startswith("Error: ") and message in line and "`" not in line
    assert sorted(os.listdir()) == ["d", "x.csv"]


def test_argument_names_become_flags_but_the_users_words_stay():
    own = "a/max_order.csv: '`x`' isn't it. Use "
    message = as_flags(own + 'noise="total", hold=True, `time_unit`, max_order')
    assert message == own + "--noise total, --hold, --time-unit, --max-order"
    assert as_flags("If it is unstable, pass stable=False").endswith("pass --unstable")
