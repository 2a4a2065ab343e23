"""A loop in groups gives what `vmap` gives, and does less work."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax.studies import monte_carlo
from msjax.transforms.groups import in_groups
from msjax.transforms.jaxprs import loop_footprint


def test_one_slow_lane_in_each_group_does_not_hold_up_the_others():
    needed = np.where(np.arange(256) % 32 == 0, 200, 5)
    steps = []

    def advance(fixed, state, running, enough):
        def step(carry):
            jax.debug.callback(lambda: steps.append(1))
            count = carry[0] + carry[1]
            return count, carry[1] & (count < fixed[0])

        count, running = jax.lax.while_loop(lambda x: x[1].sum() > enough, step, (*state, running))
        return [count], running

    (counts,) = in_groups(
        advance, [jnp.array(needed)], [jnp.zeros(256, int)], jnp.ones(256, bool), 32
    )
    jax.effects_barrier()
    np.testing.assert_array_equal(counts, needed)
    # Stepping each group until its slowest lane has ended would take 8 · 200 steps.
    assert len(steps) < 260


def trial(key):
    def step(state):
        n, key, z, long = state
        key, own = jax.random.split(key)
        return n + 1, key, z * jnp.exp(-jax.random.uniform(own) + 1j), long + z.real

    start = 0, key, jnp.exp(3 * jax.random.normal(key)) + 0j, jnp.zeros(40)
    n, _, z, long = jax.lax.while_loop(lambda state: abs(state[2]) > 1, step, start)
    return n, z, long[:2]


def test_a_study_in_groups_with_keys_and_complex_numbers_and_lanes_that_never_step():
    found = monte_carlo(trial, 0, 5000, batch_size=2048)
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(np.arange(5000))
    chex.assert_trees_all_close(found, jax.jit(jax.vmap(trial))(keys), rtol=1e-12, atol=1e-12)
    assert found[0].min() == 0 and found[0].max() > 15


@pytest.mark.parametrize(
    ("function", "grouped"),
    [
        (lambda loop, x: loop(x), True),
        (lambda loop, x: loop(1.0) + x, False),
        (lambda loop, x: loop(jax.lax.fori_loop(0, 3, lambda _, y: loop(y), x)), False),
    ],
)
def test_only_outer_loops_that_vary_get_groups(function, grouped):
    def loop(x):
        return jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x)

    assert bool(loop_footprint(jax.make_jaxpr(lambda x: function(loop, x))(1.0).jaxpr)) == grouped
