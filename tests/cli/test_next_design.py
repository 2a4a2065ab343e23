"""`msjax design` on the result of an identification."""

import re

import numpy as np
import pytest

import msjax as ms
from tests.cli.test_commands import run

PLANT, DT = ms.TransferFunction([4000], [1, 4, 4000]), 0.01
NOISE = ms.NoiseSpectrum([6, 200], [1e-2, 1e-4])


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = ms.design_multisine(2 * np.pi * np.arange(1, 31), rms=0.5)
    y = ms.simulate(PLANT, u, DT, 3000, noise_cov=NOISE, key=0)
    frf = ms.measure_frf(u.sample(DT, 3000), y, DT, noise="colored")
    ms.save("frf.json", frf)
    ms.save("model.json", ms.fit(frf, PLANT))


def damping_std(u, n):
    modes = ms.expected_fit(PLANT, u, DT, n, NOISE).modes()
    return 100 * modes.damping_std[0] / modes.damping[0]


def test_the_design_keeps_the_rms_and_gives_the_gain_that_it_says():
    output = run("design . --damping 10 --out next").output
    u = ms.load("next/design.json")
    flat = ms.design_multisine(u.omega, rms=0.5)
    assert np.sum(u.amplitude**2 / 2) == pytest.approx(0.25, 1e-6)
    said = float(re.search(r"is (\S+) times smaller", output)[1])
    assert said > 3 and said == pytest.approx(
        (damping_std(flat, 700) / damping_std(u, 700)) ** 2, 0.3
    )


def test_an_accuracy_sets_the_length_and_a_peak_is_kept():
    run("design . --damping 10 --peak 1 --accuracy 0.01 --format csv --out next")
    played = np.loadtxt("next/experiment1.csv", delimiter=",", skiprows=1)[:, 1]
    assert 0.9 < abs(played).max() <= 1.001
    assert damping_std(ms.load("next/design.json"), len(played) - 100) == pytest.approx(0.01, 0.25)


def test_the_whole_model_is_the_aim_by_default():
    assert "mean variance" in run("design model.json --out next").output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--band 1 9 --fs 100 --peak 1", "--peak needs a model"),
        ("nowhere", "there is no"),
        (". --accuracy 1", "needs an aim"),
        (". --damping 500", "no mode near 500 Hz"),
        (". --inputs 2", "the model has 1"),
    ],
)
def test_what_is_missing_is_named(words, message):
    assert message in run(f"design {words}", status=1).output
