import numpy as np
import pytest

import msjax as ms
from tests import reference

OMEGA = 2 * np.pi * np.array([1, 2, 5]) / 16


@pytest.mark.parametrize(
    ("n_u", "m", "phases"), [(1, 1, "schroeder"), (2, 5, "random"), (3, 4, "schroeder")]
)
def test_inputs_are_orthogonal_with_the_power_asked_for(n_u, m, phases):
    rms, spectrum = np.arange(1.0, n_u + 1), np.array([1, 2, 3])
    u = ms.design_multisine(
        OMEGA, n_u, n_experiments=m, rms=rms, phases=phases, spectrum=spectrum, offset=0.5
    )
    powers = np.outer(np.repeat(spectrum**2, 2) / 28, rms**2)
    expected = 16 * m * np.diag([*[0.25] * n_u, *powers.ravel()])
    np.testing.assert_allclose(reference.z_matrix(u, 1.0, 16), expected, atol=1e-11)


def test_the_seed_decides_the_phases_and_blocks_differ():
    def phases(key):
        return np.asarray(ms.design_multisine(OMEGA, 2, n_experiments=5, key=key).phase)

    np.testing.assert_array_equal(phases(None), phases(0))
    assert (phases(0) != phases(1)).all() and (phases(0)[:2] != phases(0)[2:4]).all()


def test_schroeder_phases_are_the_classical_ones():
    k = np.arange(1, 41)
    u = ms.design_multisine(k, phases="schroeder")
    expected = np.exp(-1j * np.pi * k * (k - 1) / 40)
    np.testing.assert_allclose(np.exp(1j * np.ravel(u.phase)), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_inputs": 0}, "at least 1"),
        ({"n_inputs": 3, "n_experiments": 2}, "too few experiments"),
        ({"rms": -1}, "rms must be positive"),
        ({"rms": [1, 2]}, "each of the 1 inputs"),
        ({"spectrum": [1, 0, 1]}, "positive at every line"),
        ({"spectrum": [1, 1]}, "spectrum has shape"),
        ({"phases": "zero"}, "schroeder"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.design_multisine(OMEGA, **options)
