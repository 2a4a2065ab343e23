"""The tabulated limits on a cost, against its exact law."""

import jax
import numpy as np
import pytest

from msjax.frf.noise.level import NoiseLevel


@pytest.mark.parametrize(
    ("level", "n_y"),
    [
        (NoiseLevel(), 1),
        *[(NoiseLevel("pooled", dof), n) for dof, n in [(3, 1), (12, 3), (4000, 2)]],
    ],
)
def test_a_cost_passes_each_limit_with_half_the_chance(level, n_y):
    terms = np.r_[1:40, 77, 1001, 68_786, 3_000_001].astype(np.int32)
    low, high = jax.vmap(lambda n: level.limits(n, n_y, 0.002))(terms).T
    np.testing.assert_allclose(1 - level.p_value(np.asarray(low), terms, n_y), 0.001, rtol=0.01)
    np.testing.assert_allclose(level.p_value(np.asarray(high), terms, n_y), 0.001, rtol=0.01)
