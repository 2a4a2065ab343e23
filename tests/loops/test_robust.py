"""The worst case over a cover, against closed forms and a direct search over its plants."""

import jax
import numpy as np
import pytest
import scipy.optimize

import msjax as ms
from msjax.loops.robust.gains import Plants, blocks_of, log_gain
from msjax.loops.robust.peaks import opened_discs

LINES, DENSE = np.geomspace(0.05, 50, 120), np.geomspace(1e-3, 1e3, 100_000)
MODEL = ms.TransferFunction([1], [1, 1], delay=0.3)


def covered(model, plant):
    return ms.cover(model, ms.FRF.from_response(LINES, plant.response(LINES), std=1e-6))


@pytest.fixture(scope="module")
def cover():
    return covered(MODEL, MODEL * ms.TransferFunction([1.1], [0.05, 1]))


def pi(gain):
    return ms.TransferFunction(gain * np.array([1.0, 1.2]), [1, 0])


def test_one_loop_has_the_closed_forms_of_a_disc(cover):
    loop, K = ms.Loop(cover, pi(1.2)), pi(1.2).response(DENSE).ravel()
    L, radius = MODEL.response(DENSE).ravel() * K, abs(K) * cover.radius(DENSE)
    S = 1 / (abs(1 + L) - radius)
    # 1/(1 + L) maps the disc of L onto another disc.
    power = abs(1 + L) ** 2 - radius**2
    T = abs(1 - (1 + L).conj() / power) + radius / power
    assert (
        loop.robustly_stable and loop.sensitivity_peak == ms.Loop(MODEL, pi(1.2)).sensitivity_peak
    )
    assert loop.robust_margin == pytest.approx(float((abs(1 + L) / radius).min()), rel=1e-4)
    assert loop.worst_sensitivity_peak == pytest.approx(float(S.max()), rel=1e-4)
    assert loop.worst_complementary_sensitivity_peak == pytest.approx(float(T.max()), rel=1e-4)
    assert loop.worst_bandwidth == pytest.approx(DENSE[np.argmax(S > 0.5**0.5)], rel=3e-4)
    centres, radii = opened_discs(loop._closed, cover, DENSE[::1000], "outputs")
    np.testing.assert_allclose(np.c_[centres, radii], np.c_[L, radius][::1000], rtol=1e-6)


def test_a_loop_that_only_the_model_survives_is_not_robustly_stable(cover):
    loop = ms.Loop(cover, pi(4.6))
    assert loop.stable and not loop.robustly_stable and 0 < loop.robust_margin < 1
    assert loop.worst_sensitivity_peak == np.inf and loop.worst_bandwidth == 0
    assert "NOT STABLE" in str(loop) and ms.Loop(cover, pi(10)).robust_margin == 0


def test_the_bandwidth_of_an_integrator_is_its_gain():
    integrator = ms.TransferFunction([1], [1, 0])
    assert ms.Loop(integrator, 3.0).bandwidth == pytest.approx(3.0, rel=1e-8)
    assert ms.Loop(integrator, -3.0).bandwidth == 0 == ms.Loop(MODEL, 0.1).bandwidth


@pytest.mark.parametrize("name", ["S", "T", "KS", "GS"])
def test_the_worst_gain_of_a_mimo_set_is_reached_and_never_passed(name):
    rng = np.random.default_rng(0)
    G, K, left, right = rng.normal(size=(4, 2, 2, 2)) @ [1, 1j] * np.c_[[1, 0.3, 0.3, 0.5]][:, None]
    plants = Plants(G[None], left[None], right[None])
    worst = np.exp(log_gain(blocks_of([name], [None], plants, K[None]), 26))[0]

    def gain(x):
        change = x.reshape(2, 2, 2) @ [1, 1j]
        plant = G + left @ change @ right / np.linalg.norm(change, 2)
        S = np.linalg.inv(np.eye(2) + plant @ K)
        return -np.linalg.norm({"S": S, "T": np.eye(2) - S, "KS": K @ S, "GS": S @ plant}[name], 2)

    found = -min(scipy.optimize.minimize(gain, x).fun for x in rng.normal(size=(6, 8)))
    assert worst * (1 - 1e-3) < found <= worst * (1 + 1e-8)


@pytest.mark.parametrize("options", [{}, {"hold": False}, {"at": "inputs"}])
def test_a_digital_loop_on_the_true_plant_stays_within_the_worst_case(options):
    model = ms.block([[MODEL, 0.3 * MODEL], [-0.2 * MODEL, ms.TransferFunction([2], [1, 3])]])
    plant = model * ms.TransferFunction(np.diag([1.1, 0.9])[:, :, None], [0.03, 1])
    K = ms.discretize(ms.block([[pi(1), 0], [0, pi(1.5)]]), 0.1, "tustin")
    loop, true = (ms.Loop(x, K, latency=0.03, **options) for x in (covered(model, plant), plant))
    assert loop.sensitivity_peak < true.sensitivity_peak < loop.worst_sensitivity_peak < 2
    assert 0 < loop.worst_bandwidth < true.bandwidth


@pytest.mark.slow
def test_the_worst_peak_has_the_derivative_of_finite_differences(cover):
    def peak(gain):
        return ms.Loop(cover, gain * pi(1.0)).worst_sensitivity_peak

    slope = (peak(1.2001) - peak(1.1999)) / 2e-4
    assert jax.jit(jax.grad(peak))(1.2) == pytest.approx(float(slope), rel=1e-3)
