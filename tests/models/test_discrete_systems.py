"""Discrete systems: conversion under a trace, other libraries' systems, and saved files."""

import json

import control
import jax
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests.systems import random_system, twin, wood_berry

OMEGA = np.geomspace(0.05, 25, 12)


def lag(delay):
    return ms.TransferFunction([2], [1, 0.6, 3], delay=delay)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_a_traced_delay_gives_the_same_response_and_its_derivative(method):
    def response(delay, **limit):
        return ms.discretize(lag(delay), 0.1, method, **limit).response(OMEGA)

    traced = jax.jit(lambda delay: response(delay, max_delay=0.5))
    for delay in (0.0, 0.03, 0.27, 0.5):
        np.testing.assert_allclose(traced(delay), response(delay), rtol=1e-9)
    slope = (response(0.27 + 1e-6) - response(0.27 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(traced)(0.27), slope, rtol=1e-6)
    assert np.isnan(traced(0.7)).all()
    with pytest.raises(ValueError, match="max_delay"):
        jax.jit(response)(0.27)


def test_a_constant_delay_needs_no_limit_under_jit():
    found = jax.jit(lambda k: ms.discretize(k * lag(0.27), 0.1).response(OMEGA))(3.0)
    np.testing.assert_allclose(found, 3 * ms.discretize(lag(0.27), 0.1).response(OMEGA), rtol=1e-9)


def test_prewarping_is_python_controls():
    system = random_system(np.random.default_rng(0), 2, 3)
    ours = ms.discretize(system, 0.1, "tustin", prewarp=20.0)
    theirs = twin(system).sample(0.1, "tustin", prewarp_frequency=20.0)
    expected = np.moveaxis(theirs(np.exp(0.1j * OMEGA)), -1, 0)
    np.testing.assert_allclose(ours.response(OMEGA), expected, rtol=1e-9)
    np.testing.assert_allclose(ours.response([20.0]), system.response([20.0]), rtol=1e-9)


NUM, DEN = [0.5, -0.2], [1, -1.2, 0.6]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ms.from_control(control.tf(NUM, DEN, 0.1)),
        lambda: ms.from_control(control.ss(control.tf(NUM, DEN, 0.1))),
        lambda: ms.from_scipy(scipy.signal.dlti(NUM, DEN, dt=0.1)),
        lambda: ms.from_scipy(scipy.signal.dlti(NUM, DEN, dt=0.1).to_zpk()),
        lambda: ms.from_scipy(ms.to_scipy(ms.from_control(control.tf(NUM, DEN, 0.1)))),
        lambda: ms.from_control(ms.to_control(ms.from_control(control.tf(NUM, DEN, 0.1)))),
    ],
)
def test_other_libraries_systems(make):
    system, z = make(), np.exp(0.1j * OMEGA)
    assert isinstance(system, ms.DiscreteSystem) and system.dt == 0.1
    expected = np.polyval(NUM, z) / np.polyval(DEN, z)
    np.testing.assert_allclose(system.response(OMEGA)[:, 0, 0], expected, rtol=1e-12)
    np.testing.assert_allclose(system.poles(), np.sort_complex(np.roots(DEN)), rtol=1e-12)


def test_a_system_without_a_period_is_refused():
    with pytest.raises(ValueError, match="dt"):
        ms.from_control(control.tf(NUM, DEN, True))


def test_descending_frequencies_keep_their_values_in_python_control():
    plant = lag(0.27)
    theirs = ms.to_control(plant, omega=OMEGA[::-1])
    np.testing.assert_allclose(theirs(1j * OMEGA), plant.response(OMEGA)[:, 0, 0], rtol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ms.discretize(lag(0.27), 0.1),
        lambda: wood_berry()[0],
        lambda: ms.feedback(lag(0.27)),
        lambda: ms.feedback(lag(0.27)) + lag(0.1),
    ],
)
def test_saving_keeps_the_response(make, tmp_path):
    ms.save(path := tmp_path / "system.json", system := make())
    loaded = ms.load(path)
    assert type(loaded) is type(system)
    np.testing.assert_array_equal(loaded.response(OMEGA), system.response(OMEGA))


def test_a_file_whose_links_miss_their_parts_is_refused(tmp_path):
    ms.save(path := tmp_path / "system.json", wood_berry()[0])
    content = json.loads(path.read_text())
    content["result"]["parts"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="links do not suit"):
        ms.load(path)


def test_what_a_discrete_system_cannot_do_is_refused():
    system = ms.discretize(lag(0.0), 0.1)
    for call in (lambda: system + system, lambda: system * system, lambda: lag(0.0) * system):
        with pytest.raises(ValueError, match="connect"):
            call()
    with pytest.raises(ValueError, match="pass the continuous model"):
        ms.Loop(system, system)
    with pytest.raises(ValueError, match="change dt"):
        ms.discretize(ms.TransferFunction([1], [1, -20]), 0.1, "tustin")
