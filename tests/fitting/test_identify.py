import numpy as np
import pytest
import scipy.linalg

import msjax as ms
from tests.plants import leaky_aliased_experiment, random_system, transfer, two_modes

LINEAR = np.linspace(0.5, 150, 200)


def noisy(g, omega, level=1e-3, seed=0, relative=False):
    """An FRF of g(s) with known noise, and the cost of the truth on it."""
    truth = np.array([np.atleast_2d(g(1j * w)) for w in omega])
    rng = np.random.default_rng(seed)
    noise = (rng.normal(size=truth.shape) + 1j * rng.normal(size=truth.shape)) / np.sqrt(2)
    std = level * (np.abs(truth) if relative else np.sqrt(np.mean(np.abs(truth) ** 2)))
    return ms.FRF.from_response(omega, truth + std * noise, std), 2 * np.sum(np.abs(noise) ** 2)


def resonance(omega, zeta):
    return lambda s: omega**2 / (s**2 + 2 * zeta * omega * s + omega**2)


def poles(fit):
    values = np.linalg.eigvals(fit.model.to_state_space().A)
    return values[np.lexsort((values.imag, np.abs(values)))]


def test_random_systems_are_recovered_to_the_noise_level():
    missed = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        order, (n_y, n_u) = int(rng.integers(1, 13)), rng.integers(1, 4, 2)
        omega = LINEAR if seed % 2 else np.geomspace(0.3, 200, 120)
        plant = random_system(rng, order, n_y, n_u)
        frf, true_cost = noisy(transfer(plant), omega, 10 ** rng.uniform(-4, -1.5), seed)
        fit = ms.identify(frf, order, feedthrough=True)
        assert fit.model.A.shape == (order, order) and poles(fit).real.max() < 0
        # The maximum-likelihood model fits the data at least as well as the truth does.
        if not fit.cost <= true_cost:
            missed.append(seed)
    assert missed == []


def clear_system(rng):
    """Up to 8 states, whose poles are well apart and of similar weight."""
    n_y, n_u, n = *rng.integers(1, 4, 2), rng.integers(1, 5)
    blocks, gains = [], []
    for w in 4 * 2.7 ** np.arange(n) * rng.uniform(0.85, 1.15, n):
        zeta = rng.uniform(0.03, 0.2)
        real = rng.random() < 0.25
        blocks.append(np.array([[-w]]) if real else w * np.array([[0, 1], [-1, -2 * zeta]]))
        gains += [w] if real else [0, 4 * w * zeta]
    B, C = (
        rng.uniform(0.5, 1, (len(gains), k)) * rng.choice([-1, 1], (len(gains), k))
        for k in (n_u, n_y)
    )
    return ms.StateSpace(scipy.linalg.block_diag(*blocks), B * np.array(gains)[:, None], C.T)


@pytest.mark.slow
def test_the_order_is_chosen_correctly():
    missed = []
    for seed in range(30):
        plant = clear_system(np.random.default_rng(seed))
        fit = ms.identify(noisy(transfer(plant), np.geomspace(0.5, 200, 80), 3e-3, seed)[0])
        assert min(fit.candidates, key=lambda c: c.criterion).order == len(fit.model.A)
        if len(fit.model.A) != len(plant.A):
            missed.append(seed)
    assert missed == []


@pytest.mark.slow
def test_the_order_stays_sensible_under_distortion():
    g, omega = lambda s: resonance(20, 0.02)(s) + resonance(70, 0.03)(s), LINEAR
    for seed in range(5):
        distorted, _ = noisy(g, omega, 0.03, seed, relative=True)
        fit = ms.identify(ms.FRF.from_response(omega, distorted.response, 1e-5))
        assert len(fit.model.A) == 4 and fit.p_value < 1e-6
    assert "chosen" in str(fit)


def test_the_result_does_not_depend_on_units():
    plant = random_system(np.random.default_rng(1), 7, 2, 3, delay=0.02)
    frf, _ = noisy(transfer(plant), LINEAR)
    scale = np.outer([1e-6, 1e3], [1, 1e2, 1e-2])
    other = ms.FRF.from_response(1e4 * LINEAR, frf.response * scale[None], frf.std * scale[None])
    fit, rescaled = ms.identify(frf, 7, delay=True), ms.identify(other, 7, delay=True)
    np.testing.assert_allclose(poles(rescaled), 1e4 * poles(fit), rtol=1e-6)
    np.testing.assert_allclose(rescaled.cost, fit.cost, rtol=1e-8)
    expected = fit.model.response(LINEAR) * scale[None]
    np.testing.assert_allclose(rescaled.model.response(1e4 * LINEAR), expected, rtol=1e-6)


@pytest.mark.mostly_slow("state_space-StateSpace", "modal-Modal")
@pytest.mark.parametrize(
    ("structure", "kind"),
    [
        ("state_space", ms.StateSpace),
        ("modal", ms.Modal),
        ("transfer_function", ms.TransferFunction),
        ("matrix_fraction", ms.MatrixFraction),
    ],
)
def test_every_structure_ends_at_the_optimum_under_leakage(structure, kind):
    plant, (u, dt, n) = two_modes(delay=0.05), leaky_aliased_experiment()
    frf = ms.sample_frf(0, plant, u, dt, n, [[0.02, 0.01], [0.01, 0.03]])
    fit = ms.identify(frf, 4, structure=structure, delay=True, feedthrough=True)
    polished = ms.fit(frf, fit.model)
    assert isinstance(fit.model, kind) and fit.converged
    assert fit.cost <= ms.ml_cost(frf, plant) and fit.dof == polished.dof
    np.testing.assert_allclose([fit.cost, polished.cost], ms.ml_cost(frf, fit.model), rtol=1e-6)
    modes = fit.modes()
    assert np.all(np.abs(modes.frequency - [3, 8]) < 4 * modes.frequency_std)
    np.testing.assert_allclose(modes.damping_std, polished.modes().damping_std, rtol=1e-3)
    np.testing.assert_allclose(fit.std[-1], polished.std[-1], rtol=1e-3)


def test_noise_free_records():
    plant = random_system(np.random.default_rng(2), 5, 2, 2, band=(0.1, 2))
    u = ms.design_multisine(2 * np.pi * np.arange(1, 50) / 100, 2)
    frf = ms.estimate_frf(u, ms.simulate(plant, u, 1.0, 200), 1.0)
    for order in (5, None):
        fit = ms.identify(frf, order)
        assert fit.converged
        np.testing.assert_allclose(poles(fit), plant.poles(), rtol=1e-9)


@pytest.mark.parametrize("omega", [LINEAR, np.geomspace(0.5, 150, 200)])
def test_a_delay_of_many_cycles(omega):
    delay = 12.3 * 2 * np.pi / 150
    frf, true_cost = noisy(
        lambda s: (resonance(30, 0.05)(s) + 9 / (s + 9)) * np.exp(-s * delay), omega
    )
    for order in (3, None):
        fit = ms.identify(frf, order, delay=True)
        assert fit.cost <= true_cost and len(fit.model.A) == 3
        assert abs(fit.model.delay - delay) < 4 * fit.std[-1] < 1e-4


@pytest.mark.parametrize(
    ("modes", "omega"),
    [
        ([(0.3, 0.05), (8, 0.02), (600, 0.03)], np.geomspace(0.1, 1000, 150)),  # four decades
        ([(40.1, 0.001), (90, 0.02)], LINEAR),  # far narrower than the line spacing
        ([(50, 0.004), (50.5, 0.004)], np.linspace(30, 70, 300)),  # 1 % apart
    ],
)
def test_hard_modes(modes, omega):
    frf, true_cost = noisy(lambda s: sum(resonance(*m)(s) for m in modes), omega, relative=True)
    fit = ms.identify(frf)
    found, (frequency, damping) = fit.modes(), np.transpose(modes)
    assert fit.cost <= true_cost
    assert np.all(np.abs(found.frequency - frequency) < 4 * found.frequency_std)
    assert np.all(
        np.abs(found.damping - damping) < np.minimum(4 * found.damping_std, 0.1 * damping)
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_far_too_high_order_does_no_harm(seed):
    g = resonance(40, 0.05)
    frf, _ = noisy(g, LINEAR, 0.03, seed)
    right, high = ms.identify(frf, 2), ms.identify(frf, 20)
    assert high.cost <= right.cost and poles(high).real.max() < 0
    between = np.linspace(0.5, 150, 5000)
    error = [abs(transfer(high.model)(1j * w) - g(1j * w)) for w in between]
    assert np.max(error) < 5 * frf.std.max()


def test_a_single_sine_determines_one_pole_and_no_more():
    frf, _ = noisy(lambda s: 2 / (s + 1), [0.7], 1e-8)
    for order in (1, None):
        np.testing.assert_allclose(poles(ms.identify(frf, order)), [-1], rtol=1e-6)
    with pytest.raises(ValueError, match=r"cannot determine order 2.*lower the order to 1"):
        ms.identify(frf, 2)


@pytest.mark.parametrize("gain", [1e-9, 0.0])
def test_a_tiny_or_all_zero_output(gain):
    plant, u = two_modes(), ms.design_multisine(2 * np.pi * np.arange(1, 41) / 20, 2)
    y = np.asarray(ms.simulate(plant, u, 0.1, 400, noise_cov=1e-4, key=0)) * [1, gain]
    fit = ms.identify(ms.estimate_frf(u, y, 0.1))
    np.testing.assert_allclose(poles(fit), plant.poles(), rtol=1e-3)
    second = np.asarray(fit.model.response(u.omega) - gain * plant.response(u.omega))[:, 1]
    assert np.abs(second).max() <= 0.02 * gain + 1e-15


def test_an_all_zero_output_does_not_flatter_the_test_of_fit():
    u = ms.design_multisine(2 * np.pi * np.arange(1, 41) / 20)
    y = np.asarray(
        ms.simulate(ms.TransferFunction(9, [1, 1, 9]), u, 0.1, 400, noise_cov=0.01, key=0)
    )
    alone = ms.identify(ms.estimate_frf(u, y, 0.1), 2)
    frf = ms.estimate_frf(u, y * [1, 0], 0.1)
    both = ms.identify(frf, 2)
    assert both.dof == alone.dof == ms.fit(frf, both.model, fixed="D").dof
    np.testing.assert_allclose(both.p_value, alone.p_value, atol=0.02)


def test_a_matrix_fraction_holds_widely_spread_poles():
    frf, true_cost = noisy(
        lambda s: sum(w / (s + w) for w in 10.0 ** np.arange(-3, 4)),
        np.geomspace(1e-4, 1e4, 100),
        1e-6,
    )
    assert ms.identify(frf, 7, structure="matrix_fraction", feedthrough=True).cost <= true_cost


def test_a_limit_on_the_order_is_reported():
    frf, _ = noisy(lambda s: resonance(20, 0.05)(s) + resonance(70, 0.05)(s), LINEAR)
    with pytest.warns(UserWarning, match="highest tried, 2.*raise max_order"):
        ms.identify(frf, max_order=2)


def test_a_repeated_pole_takes_a_section_for_each_direction():
    frf, true_cost = noisy(
        lambda s: resonance(30, 0.05)(s) * np.array([[1, 0.2], [0.1, -1]]), LINEAR
    )
    assert ms.identify(frf, 4).cost <= true_cost


@pytest.mark.parametrize("structure", ["state_space", "modal", "transfer_function"])
def test_rigid_body_poles_are_held_at_zero(structure):
    frf, true_cost = noisy(lambda s: [[50 / s**2 - resonance(40, 0.02)(s)]], LINEAR, relative=True)
    fit = ms.identify(frf, structure=structure, rigid_body=1)
    assert fit.cost <= true_cost
    np.testing.assert_allclose(np.abs(poles(fit)), [0, 0, 40, 40], rtol=1e-4)


def test_poles_at_zero_are_found_unaided_or_held():
    frf, true_cost = noisy(lambda s: 50 / s**2 - resonance(40, 0.02)(s), LINEAR, relative=True)
    fit = ms.identify(frf, 4)
    assert fit.cost <= true_cost + 1 and np.abs(poles(fit)[:2]).max() < 0.05
    frf, true_cost = noisy(lambda s: resonance(40, 0.02)(s) / s, LINEAR, relative=True)
    fit = ms.identify(frf, integrators=1)
    assert fit.cost <= true_cost and len(poles(fit)) == 3 and poles(fit)[0] == 0


def test_an_unstable_plant_needs_stable_false():
    frf, true_cost = noisy(lambda s: resonance(40, -0.05)(s) + 5 / (s - 5), LINEAR)
    free = ms.identify(frf, stable=False)
    with pytest.warns(UserWarning, match="stable=False"):
        forced = ms.identify(frf, 3)
    assert free.cost <= true_cost and poles(forced).real.max() < 0 and forced.p_value < 1e-6
    np.testing.assert_allclose(poles(free).real, [5, 2, 2], rtol=1e-2)


def test_a_weak_narrow_mode_among_many_lines():
    omega = np.linspace(0.05, 150, 3000)
    g = lambda s: resonance(20, 0.05)(s) + 1e-5 * resonance(101.03, 1e-4)(s)  # noqa: E731
    frf, true_cost = noisy(g, omega)
    for order in (4, None):
        fit = ms.identify(frf, order)
        assert fit.cost <= true_cost and len(fit.model.A) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "at least 1"),
        ({"order": 3, "structure": "modal"}, "multiple of 2"),
        ({"structure": "zpk"}, "structure must be one of"),
        ({"order": 1, "rigid_body": 1}, "includes the 2 poles held at zero"),
        ({"rigid_body": 2}, "cannot tell 2 modes at zero apart"),
        ({"delay": "yes"}, "delay is True, False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.identify(noisy(resonance(40, 0.05), LINEAR)[0], **options)


@pytest.mark.parametrize("flag", [0, np.False_])
def test_any_false_value_rules_the_feedthrough_out(flag):
    omega = np.geomspace(0.1, 10, 20)
    frf = ms.FRF.from_response(omega, 2 / (1j * omega + 1) + 1e-3, std=0.01)
    assert ms.identify(frf, 1, feedthrough=flag).model.D == 0


def test_a_free_body_s_accelerations_refit_as_a_state_space():
    omega, rigid = np.linspace(1, 30, 60), {"rigid_output_shapes": 3.0, "rigid_input_shapes": 1.0}
    plant = ms.Modal([10.0], 0.05, [[0.02]], [[1.0]], derivative=2, **rigid)
    frf = ms.FRF.from_response(
        omega, plant.response(omega) + 1e-3 * np.cos(omega**3)[:, None, None], 1e-3
    )
    found = ms.identify(frf, 4, structure="modal", rigid_body=1, derivative=2)
    again = ms.fit(frf, found.model.to_state_space(), fixed=np.int64(0), errors="noise")
    assert again.cost <= found.cost * (1 + 1e-6)
