"""Batches with the lanes last give what `vmap` gives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msjax._arrays import if_any_lane
from msjax.transforms.lanes import batched


def arithmetic(shared, x):
    matrix = x.reshape(2, 3) @ shared[:3, :2] + shared[0, 0]
    picked = jnp.pad(x, (1, 2), constant_values=7.0)[np.array([[8, 1], [3, 3]])].T[::-1]
    parts = jnp.concatenate([x, jnp.stack(jnp.split(x, 2)).max(axis=0), shared[1]])
    turned = jnp.where(x > 0, jnp.exp(1j * x), 2).conj().sum()
    return matrix, picked, parts[1::3], turned, (x > 0).any(), jnp.clip(x, -0.5, x[0]), shared * 2


def others(shared, x):
    long = jnp.cos(x[0] * jnp.arange(40.0))
    solved = jnp.linalg.solve(jnp.diag(2 + x**2), x)
    branch = jax.lax.cond(x[1] > 0, jnp.sin, jnp.cumsum, x)
    return long.sum(), solved, branch, x[x.argmax()], jnp.sort(x), x[:0], x.at[2].set(long[3])


def loops(shared, x):
    def halve(state):
        n, values, long = state
        inner = jax.lax.while_loop(lambda k: k < n, lambda k: k + 2, 0)
        return n + 1, values / 2 + 1e-3 * inner * shared[0, 0], long + values[0]

    start = 0, 30 * x, jnp.zeros(50)
    return jax.lax.while_loop(lambda s: (abs(s[1]).max() > 1) & (s[0] < 6), halve, start)


@pytest.mark.parametrize(
    ("function", "width", "last"),
    [
        (arithmetic, 9, True),
        (others, 9, True),
        (loops, 9, True),
        (loops, 4, True),
        (loops, 2, False),
    ],
)
def test_agrees_with_vmap(function, width, last):
    rng = np.random.default_rng(0)
    shared, each = rng.normal(size=(4, 14)), rng.normal(size=(9, 6))
    program = jax.make_jaxpr(function)(shared, each[0])
    ours = jax.jit(lambda shared, each: batched(program, [shared], each, width, last))(shared, each)
    theirs = jax.tree.leaves(jax.jit(jax.vmap(function, (None, 0)))(shared, each))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-13, atol=1e-14)


def test_small_arrays_do_have_their_lanes_last():
    shared, each = np.ones((4, 14)), np.ones((9, 6))
    program = jax.make_jaxpr(arithmetic)(shared, each[0])
    eqns = jax.make_jaxpr(lambda x: batched(program, [shared], x, 9, True))(each).eqns
    first = {
        eqn.primitive.name
        for eqn in eqns
        if eqn.outvars[0].aval.shape[:1] == (9,) != eqn.outvars[0].aval.shape[-1:]
    }
    assert first <= {"transpose", "broadcast_in_dim", "slice"}, first


def test_a_branch_on_any_lane_stays_a_branch():
    def rare(x):
        return if_any_lane(x[0] > 9, lambda: jnp.linalg.inv(jnp.diag(x))[0], lambda: x)

    def trial(x):
        return rare(x) + jax.lax.while_loop(lambda y: y[1] < 3, lambda y: rare(y) + 1, x)

    each = np.random.default_rng(0).normal(size=(9, 6))
    program = jax.make_jaxpr(trial)(each[0])
    ours = jax.jit(lambda x: batched(program, [], x, 4, True)[0])
    assert ours.lower(each).as_text().count("stablehlo.case") == 2
    np.testing.assert_allclose(ours(each), jax.vmap(trial)(each))
