"""Random systems, and their twins in python-control."""

import control
import numpy as np
import scipy.linalg

import msjax as ms


def random_system(rng, n_y, n_u, n=None, *, feedthrough=None, delay=None):
    """A stable state space with a dense A, and poles of 0.3 to 30 rad/s and 2 to 70 % damping."""
    n = rng.integers(2, 7) if n is None else n
    sizes, damping = 10 ** rng.uniform(-0.5, 1.5, n), 10 ** rng.uniform(-1.7, -0.15, n)
    blocks = [
        w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(sizes, damping[: n // 2], strict=False)
    ]
    A = scipy.linalg.block_diag(*blocks, *-sizes[n - n % 2 :])
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    direct = rng.random() < 0.5 if feedthrough is None else feedthrough
    B, C, D = (rng.normal(size=shape) for shape in [(n, n_u), (n_y, n), (n_y, n_u)])
    return ms.StateSpace(turn @ A @ turn.T, B, C, D * direct, delay)


def twin(system):
    """The same matrices in python-control, without any delay."""
    period = [float(system.dt)] if isinstance(system, ms.DiscreteSystem) else []
    return control.ss(*(np.array(getattr(system, name)) for name in "ABCD"), *period)


def values(system, points):
    """A system of python-control at complex points, as (points, n_y, n_u)."""
    return np.moveaxis(system(points, squeeze=False), -1, 0)


def assert_close(found, expected, tolerance=1e-8):
    """Relative to the largest entry."""
    assert np.shape(found) == np.shape(expected)
    size = np.abs(np.asarray(expected)).max(initial=0)
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=tolerance * size)


def wood_berry():
    """The distillation column of Wood and Berry (1973), and its (gain, lag, delay) by entry."""
    entries = np.array([[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.2, 3)]])
    rows = [
        [ms.TransferFunction([k], [lag, 1], delay=late) for k, lag, late in row] for row in entries
    ]
    return ms.block(rows), entries.transpose(2, 0, 1)
