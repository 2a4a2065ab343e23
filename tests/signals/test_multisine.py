import jax
import numpy as np
import pytest

import msjax as ms
from tests import reference
from tests.plants import random_multisine


@pytest.mark.parametrize("bins", [[3, 20, 450], [3.3, 20.1, 450.7]])
def test_samples_follow_the_papers_equation(bins):
    omega = 2 * np.pi * np.array(bins) / (150 * 0.1)
    omega[-1] += 2 * np.pi * 7 / 15
    u = random_multisine(np.random.default_rng(0), omega, 2, 3, dc=True)
    expected = [[reference.inputs(u, i, -0.7 + 0.1 * k) for k in range(300)] for i in range(3)]
    np.testing.assert_allclose(u.sample(0.1, 300, t0=-0.7), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("amplitude", "shape"),
    [
        (2, (1, 3, 1)),
        ([1, 2, 3], (1, 3, 1)),
        (np.ones((3, 2)), (1, 3, 2)),
        ([[1] * 3] * 2, (2, 3, 1)),
    ],
)
def test_short_forms_gain_their_axes(amplitude, shape):
    u = ms.Multisine([1, 2, 3], amplitude, 0, offset=1)
    assert u.amplitude.shape == u.phase.shape == shape
    assert u.offset.shape == (u.n_experiments, u.n_inputs) == shape[::2]


def test_the_derivative_by_a_frequency_on_a_bin():
    def last_sample(omega):
        return ms.Multisine(omega, 2, 0.3).sample(1.0, 8)[0, -1, 0]

    slope = jax.jit(jax.grad(last_sample))(np.pi / 4)
    np.testing.assert_allclose(slope, -14 * np.sin(7 * np.pi / 4 + 0.3))


def test_it_does_not_share_the_callers_memory():
    amplitude = np.ones((1, 2, 1))
    u = ms.Multisine([1, 2], amplitude, 0)
    amplitude[:] = 5
    np.testing.assert_array_equal(u.amplitude, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], 1, 0), "DC line is given as offset"),
        (([2, 1], 1, 0), "ascending"),
        (([1, 1], 1, 0), "ascending"),
        (([], 1, 0), "vector of frequencies"),
        (([1, np.nan], 1, 0), "omega holds NaN"),
        (([1, 2], 1j, 0), "must be real"),
        (([1, 2], [1, 2, 3], 0), "2 lines"),
        (([1, 2], np.ones((2, 2)), 0), "ambiguous"),
        (([1, 2], np.ones((2, 2, 1)), np.ones((3, 2, 1))), "do not agree"),
        (([1, 2], 1, 0, [1, 2]), "offset has shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.Multisine(*arguments)


@pytest.mark.parametrize(
    ("dt", "n", "message"), [(0, 5, "positive"), (1, 2.5, "whole number"), (1, 0, "at least 1")]
)
def test_bad_sampling_is_named(dt, n, message):
    with pytest.raises(ValueError, match=message):
        ms.Multisine([1], 1, 0).sample(dt, n)
