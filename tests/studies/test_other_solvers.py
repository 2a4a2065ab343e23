import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import msjax as ms


def test_a_trial_may_call_optimistix():
    def trial(key):
        goal = jax.random.uniform(key, (2,), minval=1, maxval=2)
        solver = optimistix.LevenbergMarquardt(rtol=1e-10, atol=1e-10)
        found = optimistix.least_squares(
            lambda x, y: x**2 - y, solver, jnp.ones(2), goal, throw=False
        )
        return found.value, goal

    root, goal = ms.monte_carlo(trial, 0, 10)
    np.testing.assert_allclose(root, np.sqrt(goal), rtol=1e-8)
