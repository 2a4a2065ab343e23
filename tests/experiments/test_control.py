import jax
import numpy as np
import pytest

from experiments import control

FLAT = np.zeros(len(control.OMEGA))


@pytest.mark.slow
def test_the_differentiable_cost_is_the_h2_norm_and_instability_is_seen():
    gain = control.tune(control.as_batch(control.PLANT))
    assert np.exp(control.log_cost(gain, control.PLANT)) == pytest.approx(
        float(control.true_cost(gain)), rel=0.005
    )
    assert control.true_cost(gain) < 0.1 * control.true_cost(0 * gain)
    assert control.true_cost(3 * gain) == np.inf


@pytest.mark.slow
def test_the_design_gradient_matches_finite_differences_at_constant_power():
    key, direction = jax.random.key(0), np.random.default_rng(0).normal(size=len(FLAT))

    def tuned(spectrum):
        return control.tune(control.plausible_models(key, spectrum, control.PLANT)[1])

    gradient = control.design_gradient(key, FLAT, control.PLANT, tuned(FLAT))
    up, down = (control.log_cost(tuned(h * direction), control.PLANT) for h in (0.01, -0.01))
    assert gradient @ direction == pytest.approx(float(up - down) / 0.02, rel=0.02)
    amplitude = np.asarray(control.multisine(direction).amplitude)
    np.testing.assert_allclose((amplitude**2).sum(axis=1) / 2, 1)
