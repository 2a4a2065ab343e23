"""Several FRFs, one model."""

import jax
import numpy as np
import pytest

import msjax as ms
from tests.plants import bode_data, two_modes

PLANT = ms.TransferFunction([9.0], [1, 0.6, 9])
FRACTION = ms.MatrixFraction([[[1, 0.2], [0, 0.5]]], [[[1, 0], [0.3, 1]]])


def experiments(n):
    """Other bands and sample rates, with DC and lines in common. The second leaks."""
    low = ms.design_multisine(np.pi / 4 * np.arange(1, 9), n, offset=1.0)
    high = ms.design_multisine(np.pi / 2 * np.arange(2, 12), n, offset=0.5)
    return [
        (low, 0.2, 200, 0.04 * np.eye(n) + 0.01),
        (high, 0.05, 1001, 0.01 * np.arange(1, n + 1)),
    ]


def draw(key, plant, setups, **options):
    keys = jax.random.split(jax.random.key(key) if isinstance(key, int) else key, len(setups))
    return [ms.sample_frf(k, plant, *x, **options) for k, x in zip(keys, setups, strict=True)]


@pytest.mark.mostly_slow("plant0")
@pytest.mark.parametrize("plant", [PLANT, FRACTION])
def test_the_covariance_is_the_inverse_of_the_summed_information(plant):
    setups = experiments(plant.n_inputs)
    frfs = draw(0, plant, setups)
    fit = ms.fit(frfs, plant)
    information = sum(ms.fisher_information(fit.model, *x) for x in setups)
    np.testing.assert_allclose(fit.covariance @ information, np.eye(len(fit.std)), atol=1e-8)
    assert fit.cost == pytest.approx(sum(ms.ml_cost(x, fit.model) for x in frfs))
    assert fit.dof == (17 + 21) * plant.n_inputs**2 - len(fit.std) and fit.exact


@pytest.mark.slow
def test_errors_test_and_regions_agree_with_the_scatter():
    n, setups = 4000, experiments(1)

    def trial(key):
        frfs = draw(key, PLANT, setups, estimate_noise=True)
        fit = ms.fit(frfs, PLANT, errors="noise")
        inside = ms.confidence_region(frfs, PLANT, 0.9).contains(PLANT)
        return (fit.model.theta - PLANT.theta) / fit.std, fit.p_value < 0.1, inside

    z, rejected, inside = ms.monte_carlo(trial, 0, n)
    np.testing.assert_allclose(z.std(axis=0), 1, atol=4 / np.sqrt(2 * n))
    np.testing.assert_allclose([rejected.mean(), 1 - inside.mean()], 0.1, atol=4 * 0.3 / n**0.5)


@pytest.mark.mostly_slow("one leaks")
@pytest.mark.parametrize("kinds", ["whole periods", "one leaks", "one is Bode data"])
def test_identify_reaches_the_optimum_of_the_sum(kinds):
    plant, cov = two_modes(delay=0.05), [[0.02, 0.01], [0.01, 0.04]]
    low, high = (ms.design_multisine(np.pi / 10 * x, 2) for x in (np.r_[1:20], np.r_[8:50:2]))
    frfs = [ms.sample_frf(0, plant, low, 0.1, 400, cov)]
    if kinds == "one is Bode data":
        std = 0.01 * np.array([[[1, 3], [2, 1]]]) * np.ones((21, 1, 1))
        frfs.append(bode_data(plant, high.omega, std))
    else:
        frfs.append(ms.sample_frf(1, plant, high, 0.05, 800 + 51 * (kinds == "one leaks"), 0.01))
    found = ms.identify(frfs, delay=True, structure="modal", feedthrough=False, errors="noise")
    refit = ms.fit(frfs, plant, errors="noise")
    assert len(found.model.frequencies) == 2 and found.dof == refit.dof
    assert found.cost == pytest.approx(
        sum(float(ms.ml_cost(x, refit.model)) for x in frfs), rel=1e-6
    )
    np.testing.assert_allclose(found.modes()[1:], refit.modes()[1:], rtol=1e-3)


def test_identify_takes_clean_data_whose_lines_all_coincide():
    omega, plant = np.linspace(0.5, 12, 40), two_modes(delay=0.4)
    frfs = [bode_data(plant, omega, 1e-8, seed) for seed in range(3)]
    fit = ms.identify(frfs, 4, delay=True)
    np.testing.assert_allclose(fit.model.response(omega), plant.response(omega), atol=1e-7)


def test_an_unknown_level_is_taken_from_each_residual():
    omega, stds = np.linspace(0.5, 8, 150), (0.001, 0.1)
    known = [bode_data(PLANT, omega, std, seed) for seed, std in enumerate(stds)]
    unknown = [ms.FRF.from_response(omega, x.response) for x in known]
    best = ms.fit(known, PLANT)
    for frfs in (unknown, [unknown[0], known[1]]):
        fit = ms.fit(frfs, PLANT)
        assert (np.abs(fit.model.theta - best.model.theta) < 0.1 * best.std).all()
        np.testing.assert_allclose(fit.std, best.std, rtol=0.35)


@pytest.mark.slow
def test_the_gradient_reaches_every_experiment():
    def damping(noise):
        setups = [(*x[:3], v) for x, v in zip(experiments(1), noise, strict=True)]
        return ms.fit(draw(0, PLANT, setups), PLANT, errors="noise").model.theta[1]

    both, x = jax.jit(jax.value_and_grad(damping)), np.array([0.04, 0.01])
    expected = [(both(x + h)[0] - both(x - h)[0]) / 2e-7 for h in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(both(x)[1], expected, rtol=1e-5)


def test_lists_that_cannot_be_fitted():
    one, other = (draw(0, x, experiments(x.n_inputs))[0] for x in (PLANT, FRACTION))
    for frfs, message in [([], "empty"), ([one, other], "same channels"), ([one, one], "twice")]:
        with pytest.raises(ValueError, match=message):
            ms.fit(frfs, PLANT)


def test_robust_errors_of_two_frfs_with_a_dc_line_each():
    setups = [
        (ms.design_multisine(np.arange(1, 41) * np.pi / k, offset=1.0), 0.1, 600, 0.01)
        for k in (10, 15)
    ]
    robust, plain = (ms.fit(draw(0, PLANT, setups), PLANT, errors=x) for x in ("robust", "noise"))
    np.testing.assert_allclose(robust.std, plain.std, rtol=0.35)
    assert np.ptp(robust.std / plain.std) > 1e-3  # More than one factor on them all.


def test_channels_in_another_order_are_refused(tmp_path):
    (tmp_path / "frf.csv").write_text("f (Hz),a re,a im,b re,b im\n1,1,2,3,4\n2,5,6,7,8\n")
    frf = ms.read_frf(tmp_path / "frf.csv", weight="absolute")
    with pytest.raises(ValueError, match="same outputs in different orders"):
        ms.identify([frf, frf.select(outputs=["b", "a"])], 1)
