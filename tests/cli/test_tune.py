"""From records to a C file in two commands."""

import contextlib

import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests.cli.test_commands import run
from tests.firmware import Compiled
from tests.report.test_page import Page

PLANT, DT = ms.TransferFunction([4e4], np.polymul([1, 20], [1, 2000]), delay=0.004), 0.002
NAME = "<b>*/flow"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tune")
    u = ms.design_multisine(2 * np.pi * np.arange(1, 200))
    inputs = ms.simulate(ms.TransferFunction([1], [1]), u, DT, 2000)[0]
    outputs = ms.simulate(PLANT, u, DT, 2000, noise_cov=1e-5, key=0)[0]
    np.savetxt(
        folder / "run.csv", np.c_[inputs, outputs], delimiter=",", header=f"u,{NAME}", comments=""
    )
    with contextlib.chdir(folder):
        run(f"identify run.csv -u u -y {NAME} --fs 500 --order 1 --delay --out result")
    return folder / "result"


@pytest.mark.slow
def test_the_c_file_keeps_the_limit_on_the_true_plant(result, tmp_path):
    options = "--limit S=1.5 --latency 1 --hold --output-limits -99,99 --name valve --out"
    printed = run(f"tune {options}", tmp_path, result).stdout
    assert "meets its limits" in printed and "whole cover" in printed and "500 Hz" in printed
    digital, errors = ms.load(tmp_path / "controller.json"), np.sin(np.arange(200.0))[:, None]
    assert 1.35 < ms.Loop(PLANT, digital, latency=DT).sensitivity_peak <= 1.5
    program = Compiled(tmp_path / "controller.c", 1, np.float32, "valve")
    expected = ms.simulate(digital, errors, DT)
    np.testing.assert_allclose(program.run(errors), expected, atol=1e-5)
    sections = np.loadtxt(tmp_path / "sections.csv", delimiter=",", skiprows=1, ndmin=2)[:, 3:]
    np.testing.assert_allclose(scipy.signal.sosfilt(sections, errors, 0), expected, atol=1e-10)
    page = Page(tmp_path / "tuning.html")
    assert program.names("error", 1) == [NAME] and "b" not in page.tags
    assert "worst case" in page.text and "Below that band" in page.text and len(page.links) == 6


@pytest.mark.slow
def test_limits_that_are_not_met_leave_only_the_page(result, tmp_path):
    printed = run("tune --limit S=0.9 --no-cover --hold --out", tmp_path, result, status=1).stderr
    assert "NOT met: S is 1" in printed and "--max-steps" in printed
    assert [x.name for x in tmp_path.iterdir()] == ["tuning.html"]
    assert "NOT met" in Page(tmp_path / "tuning.html").text


def test_mistakes_are_named_before_the_search(tmp_path):
    ms.save(model := tmp_path / "model.json", PLANT)
    ms.save(design := tmp_path / "design.json", ms.design_multisine([1.0, 2.0]))
    for options, path, words in [
        ("", design, "holds no model"),
        ("--no-cover", model, "as --fs"),
        ("--fs 500", model, "--no-cover"),
        ("--fs 500 --no-cover --output-limits 1,2,3", model, "takes pairs"),
        ("--fs 500 --no-cover --name 2x", model, "a letter and then"),
        ("--fs 500 --no-cover --controller lqr", model, "a number of states"),
    ]:
        assert words in run(f"tune {options} --out", tmp_path / "out", path, status=1).stderr
    assert "as in S=1.6" in run("tune --limit 2", model, status=2).stderr
