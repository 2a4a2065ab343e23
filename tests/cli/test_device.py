import numpy as np
import pytest
from click.testing import CliRunner

from msjax.cli import device
from msjax.cli.main import main


@pytest.mark.slow
def test_the_check_runs_and_prints_both_speeds():
    result = CliRunner().invoke(main, ["check-device", "--runs", "64"])
    assert result.exit_code == 0, result.output
    rows = [line.split() for line in result.stdout.splitlines() if line.startswith("CPU")]
    assert [row[-3] for row in rows] == ["64", "64"] and "The results agree." in result.stdout


@pytest.mark.parametrize(("error", "status"), [(0.01, 0), (0.1, 1), (np.nan, 1)])
def test_one_wrong_run_fails_it(monkeypatch, error, status):
    sound = np.random.default_rng(0).normal(size=(500, 3))
    wrong = sound.copy()
    wrong[7, 1] += error
    sides = iter(device.Timed({"poles": x}, 2.0, 1.0) for x in (wrong, sound[:100]))
    monkeypatch.setattr(device, "_timed", lambda *_: next(sides))
    result = CliRunner().invoke(main, ["check-device"])
    assert result.exit_code == status and ("disagree on the poles" in result.output) == status
