"""What TimeData takes and refuses, and how validate, the report and the command line use it."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import msjax as ms
from msjax.cli.main import main
from tests.in_time import DT, plant, record, response

U, Y = record(n=100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U[:-1]}, "same records and samples"),
        ({"u": U * np.nan}, "record 0 of u"),
        ({"y": Y * np.inf}, "record 0 of y"),
        ({"y": Y * np.nan}, "only 0 samples"),
        ({"u": U[:4], "y": Y[:4]}, "6 samples"),
        ({"dt": -1}, "dt"),
        ({"hold": "zoh"}, "hold must be"),
        ({"noise": "pink"}, "noise must be"),
        ({"band": (3, 1)}, "low < high"),
        ({"band": (1, 1.1)}, "too few lines"),
        ({"reference": U[:50]}, "reference has"),
        ({"missing": np.zeros(7)}, "missing has"),
        ({"u": 0 * U}, "input 0 never changes"),
        ({"u": np.c_[U, 2 * U]}, "inputs 0, 1 move together"),
    ],
)
def test_bad_records_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        ms.identify(ms.TimeData(**{"u": U, "y": Y, "dt": DT} | changes), 2)


@pytest.mark.parametrize("hold", [True, "linear"])
def test_validate_finds_the_initial_state(hold):
    u, y = record(n=100, hold=hold, delay=0.26)
    y[40:50] = np.nan
    check = ms.validate(plant(0.26), ms.TimeData(u, y, DT, hold))
    assert check.error[0] < 1e-9 and np.isnan(check.measured[0, 45, 0])
    np.testing.assert_allclose(check.simulated[0], record(n=100, hold=hold, delay=0.26)[1])
    assert ms.validate(plant(0.4), ms.TimeData(u, y, DT, hold)).error[0] > 0.05


def test_validate_takes_records_alone_and_with_the_same_channels():
    data = ms.TimeData(U, Y, DT, True)
    with pytest.raises(ValueError, match="pass it alone"):
        ms.validate(plant(), data, hold=True)
    with pytest.raises(ValueError, match=r"\(2, 1\), but the records have \(1, 1\)"):
        ms.validate(ms.block([[plant()], [plant()]]), data)


def test_the_report_shows_the_simulation(tmp_path):
    data = ms.TimeData(*record(noise=0.02), DT, True)
    fit = ms.identify(data, 3, delay=False)
    ms.write_report(tmp_path / "page.html", data, fit)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert f"{100 * ms.validate(fit, data).error[0]:.3g} % of the output" in page
    assert "initial state that fits best" in page and "was not used in the fit" in page
    ms.save(tmp_path / "fit.json", fit)
    assert str(ms.load(tmp_path / "fit.json").model) == str(fit.model)


def command(folder, u, y, *options):
    table = np.c_[DT * np.arange(len(u)), u, y]
    np.savetxt(folder / "run.csv", table, delimiter=",", header="time [s],valve,level", comments="")
    words = ["identify", folder / "run.csv", "--input", "valve", "--output", "level", "--hold"]
    done = CliRunner().invoke(main, [*map(str, [*words, "--out", folder, *options])])
    assert done.exit_code == 0, done.output
    assert "does not repeat" in done.output
    return ms.load(Path(folder) / "model.json")


def test_the_command_fits_a_step(tmp_path):
    u = 1.0 * (np.arange(400) >= 40)
    y = response(([2], [5, 1]), u, delay=1.23) + 0.03 * np.random.default_rng(0).normal(
        size=(400, 1)
    )
    model = command(tmp_path, u, y).model
    assert model.outputs == ("level",) and abs(model.delay - 1.23) < 0.1
    np.testing.assert_allclose([model.dc_gain().item(), model.poles().item()], [2, -0.2], 0.03)


def test_the_command_keeps_a_response_for_plots(tmp_path):
    u, y = record(n=1000, noise=0.01)
    y += 0.002 * np.arange(1000)[:, None]
    fit = command(tmp_path, u, y, "--order", 3, "--drift", "--band", 0, 2)
    assert ms.load(tmp_path / "frf.json").omega.max() < 12.6
    np.testing.assert_allclose(fit.model.response([0.1, 2.0]), plant().response([0.1, 2.0]), 0.02)
