"""Mode shapes, and what a modal test needs of the defaults."""

import numpy as np
import pytest

import msjax as ms

OMEGA = 2 * np.pi * np.linspace(100, 5000, 500)
MODES = 2 * np.pi * np.array([700, 1600, 2900, 4200])
POLES = MODES * (-0.006 + 1j * np.sqrt(1 - 0.006**2))


def noise(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def with_residues(residues, omega=OMEGA):
    s = 1j * omega[:, None]
    return sum(
        np.einsum("lk,k...->l...", 1 / (s - p), r)
        for p, r in ((POLES, residues), (POLES.conj(), residues.conj()))
    )


def test_complex_shapes_scatter_as_stated():
    rng = np.random.default_rng(0)
    outputs, inputs = noise(rng, (4, 3)) / 3, noise(rng, (4, 2)) / 3
    outputs[:, 1] = inputs[:, 0] = 1
    residues = 1j * MODES[:, None, None] * outputs[:, :, None] * inputs[:, None]
    truth, squares, model = with_residues(residues), [], None
    for _ in range(20):
        frf = ms.FRF.from_response(OMEGA, truth + 0.5 * noise(rng, truth.shape), 0.5)
        fit = ms.identify(frf, 8) if model is None else ms.fit(frf, model)
        model, modes = fit.model, fit.modes()
        errors = np.c_[modes.output_shapes - outputs, modes.input_shapes - inputs]
        stated = np.c_[modes.output_shapes_std, modes.input_shapes_std]
        squares += list(abs(errors[stated > 0] / stated[stated > 0]) ** 2)
    # The mean of 240 exponential variates has a standard deviation of 0.065.
    assert len(squares) == 240 and 0.75 < np.mean(squares) < 1.25
    assert abs(modes.residues - residues).max() < 0.03 * abs(residues).max()
    np.testing.assert_allclose(np.diag(ms.mac(modes, outputs)), 1, atol=1e-3)


def test_the_assurance_criterion_by_hand():
    found = ms.mac([[1, 0], [1, 1j]], [[-3j, 0], [0, 2], [1, -1j]])
    np.testing.assert_allclose(found, [[1, 0, 0.5], [0.5, 0.5, 0]], atol=1e-15)
    with pytest.raises(ValueError, match="axes swapped"):
        ms.mac(np.ones((2, 3)), np.ones((3, 2)))


def test_the_modal_structure_says_that_it_cannot_hold_a_complex_mode():
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(4, 6)) * np.exp(1j * np.radians([0, 0, 50, 0]))[:, None]
    shapes[1, :3] = 1j * np.linalg.norm(shapes[1, 3:]) * np.array([0.6, 0.8, 0])
    truth = with_residues(1j * MODES[:, None] * shapes)
    frf = ms.FRF.from_response(OMEGA, truth + 0.05 * noise(rng, truth.shape))
    with pytest.warns(UserWarning, match='complex ones.*structure="state_space"'):
        ms.identify(frf, 10, structure="modal")
    modes = ms.identify(frf, 8).modes()
    np.testing.assert_allclose(modes.pole, POLES, rtol=3e-5)
    np.testing.assert_allclose(modes.collinearity, [1, 0, 1, 1], atol=1e-3)


@pytest.mark.mostly_slow("2")
@pytest.mark.parametrize("derivative", [1, 2])
def test_velocities_and_accelerations_need_no_spare_modes(tmp_path, derivative):
    rng = np.random.default_rng(derivative)
    shapes = rng.normal(size=(4, 3)), rng.normal(size=(4, 2))
    plant = ms.Modal(MODES, [0.006] * 4, *shapes, derivative=derivative)
    truth = (
        ms.Modal(MODES, [0.006] * 4, *shapes).response(OMEGA)
        * (1j * OMEGA[:, None, None]) ** derivative
    )
    for model in (plant, plant.to_state_space()):
        np.testing.assert_allclose(model.response(OMEGA), truth, rtol=1e-9)
    std = 0.01 * abs(truth).mean()
    frf = ms.FRF.from_response(OMEGA, truth + std * noise(rng, truth.shape), std)
    fit = ms.identify(frf, max_order=14, structure="modal")
    assert fit.model.derivative == derivative and fit.p_value > 1e-3
    np.testing.assert_allclose(fit.model.frequencies, MODES, rtol=1e-4)
    np.testing.assert_allclose(np.diag(ms.mac(fit.modes(), shapes[0])), 1, atol=1e-4)
    # A start of the user's own takes another route to the same optimum.
    again = ms.fit(frf, plant)
    np.testing.assert_allclose(again.modes().damping_std, fit.modes().damping_std, rtol=1e-3)
    assert again.cost == pytest.approx(float(fit.cost), abs=0.01)
    ms.save(tmp_path / "fit.json", fit)
    assert ms.ml_cost(frf, ms.load(tmp_path / "fit.json").model) == ms.ml_cost(frf, fit.model)


def test_the_lines_below_the_sensors_corner_do_not_rule_the_fit():
    rng, hz, modes = np.random.default_rng(1), np.arange(1.0, 2001), [300, 700, 1100, 1600]
    s = 1j * hz[:, None] / modes
    response = (s**2 / (s**2 + 0.016 * s + 1)) @ rng.normal(size=(4, 4)) + 0.5
    response *= (1 / (1 + (8 / hz) ** 4))[:, None]
    response *= 1 + 0.028 * noise(rng, response.shape)
    found = ms.identify(ms.FRF.from_response(2 * np.pi * hz, response, weight="auto"), 8).modes()
    np.testing.assert_allclose(found.frequency / (2 * np.pi), modes, rtol=1e-4)
    np.testing.assert_allclose(found.damping, 0.008, rtol=0.02)


def test_a_reversed_phase_is_named():
    omega = 2 * np.pi * np.logspace(1, 5, 81)
    impedance = (60 + 50 / (1 + 1j * omega / 600)) * (
        1 + 1e-3 * noise(np.random.default_rng(0), [81])
    )
    fit = ms.identify(ms.FRF.from_response(omega, impedance, weight="auto"), max_order=6)
    np.testing.assert_allclose(fit.model.poles(), [-600], rtol=0.01)
    with pytest.warns(UserWarning, match="phase reversed"):
        ms.identify(ms.FRF.from_response(omega, impedance.conj(), weight="auto"), max_order=6)
