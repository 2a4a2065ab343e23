"""Wild lines become no modes, true modes stay, and a forbidden unstable pole is named."""

import numpy as np
import pytest

import msjax as ms
from tests import rig

HZ, TF = np.geomspace(5, 300, 150), ms.TransferFunction


def noisy(response, seed=0):
    return response * (
        1 + 0.01 * np.random.default_rng(seed).normal(size=(len(response), 2)) @ [1, 1j]
    )


def hertz_of(fit):
    return np.asarray(fit.modes().frequency) / (2 * np.pi)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("lines", "factors", "order"),
    [
        ([20, 60], [3j, -2], None),
        ([20, 60], [3j, -2], 4),
        ([0, 40, 41, 149], [2, -3, 4j, 0.1], None),
    ],
)
def test_wild_lines_are_named_and_left_out(lines, factors, order, stated):
    response = noisy(rig.plant(HZ))
    response[lines] *= factors
    frf = ms.FRF.from_response(2 * np.pi * HZ, response, *[0.014 * abs(rig.plant(HZ))] * stated)
    places = ", ".join(f"{x:.5g}" for x in HZ[lines])
    with pytest.warns(UserWarning, match=f"{len(lines)} wild lines, at {places} Hz"):
        fit = ms.identify(frf, order, max_order=12)
    np.testing.assert_allclose(hertz_of(fit), rig.MODES, rtol=1e-3)


def test_they_can_be_kept():
    response = noisy(rig.plant(HZ))
    response[20] *= 3j
    frf = ms.FRF.from_response(2 * np.pi * HZ, response, 0.014 * abs(rig.plant(HZ)))
    np.testing.assert_allclose(hertz_of(ms.identify(frf, 6, wild_lines="keep"))[0], HZ[20], 0.01)
    with pytest.raises(ValueError, match="wild_lines must be"):
        ms.identify(frf, wild_lines=False)


@pytest.mark.parametrize("damping", [0.001, 0.003])
@pytest.mark.parametrize("order", [None, 4])
def test_a_sharp_mode_on_a_line_is_not_wild(damping, order):
    """Not even if the order is too low for it."""
    true = rig.plant(HZ) + 0.01 / (1 - (HZ / HZ[40]) ** 2 + 2j * damping * HZ / HZ[40])
    fit = ms.identify(ms.FRF.from_response(2 * np.pi * HZ, noisy(true), 0.014 * abs(true)), order)
    assert fit.dof >= 2 * len(HZ) - 13
    if order is None:
        np.testing.assert_allclose(hertz_of(fit), [HZ[40], *rig.MODES], rtol=1e-3)


@pytest.mark.parametrize("order", [3, None])
@pytest.mark.parametrize(
    ("plant", "near"),
    [
        (TF([1], [1, -0.05]) + TF([20], [1, 0.5, 400]), r"0\.0(5|49)"),
        (TF([1], [1, 1]) + TF([0.2], [1, -0.6, 400]), r"(20|19\.9)"),
    ],
    ids=["a slow pole", "a weak mode"],
)
def test_an_unstable_pole_that_is_forbidden_is_named(plant, near, order):
    omega = np.geomspace(0.3, 100, 200)
    true = np.ravel(plant.response(omega))
    frf = ms.FRF.from_response(omega, noisy(true), 0.014 * abs(true))
    with pytest.warns(UserWarning, match=f"unstable model.*near {near}.*stable=False"):
        ms.identify(frf, order)
    assert ms.identify(frf, 3, stable=False).model.poles().real.max() > 0
