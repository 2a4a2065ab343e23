"""Plants and experiments that several tests share."""

import numpy as np
import scipy.linalg

import msjax as ms


def random_multisine(rng, omega, n_u, m, dc):
    shape = (m, len(omega), n_u)
    offset = rng.normal(size=(m, n_u)) + 3 * np.eye(m, n_u) if dc else None
    return ms.Multisine(omega, rng.uniform(0.5, 1.5, shape), rng.uniform(0, 7, shape), offset)


def random_covariance(rng, n):
    factor = rng.normal(size=(n, n)) + 2 * np.eye(n)
    return factor @ factor.T + 0.1 * np.eye(n)


def random_system(rng, order, n_y, n_u, band=(1.0, 100.0), real_share=0.3, delay=None):
    """A stable system with real and complex poles spread over the band."""
    blocks, gains = [], []
    while (left := order - sum(map(len, blocks))) > 0:
        w = np.exp(rng.uniform(*np.log(band)))
        zeta = np.exp(rng.uniform(np.log(0.02), np.log(0.5)))
        if left == 1 or rng.random() < real_share:
            blocks.append(np.array([[-w]]))
            gains.append(w)
        else:
            blocks.append(w * np.array([[0, 1], [-1, -2 * zeta]]))
            gains += [w * zeta**0.5] * 2
    B = rng.normal(size=(order, n_u)) * np.array(gains)[:, None]
    A, C = scipy.linalg.block_diag(*blocks), rng.normal(size=(n_y, order))
    return ms.StateSpace(A, B, C, 0.3 * rng.normal(size=(n_y, n_u)) * rng.integers(2), delay)


def transfer(model):
    """A state space as a NumPy function of s."""
    A, B, C, D = (np.asarray(x) for x in (model.A, model.B, model.C, model.D))
    delay = 0.0 if model.delay is None else np.asarray(model.delay)
    return lambda s: (C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D) * np.exp(-s * delay)


def bode_data(model, omega, std, seed=0):
    """The model's response with circular noise of a known size."""
    response = np.asarray(model.response(omega))
    noise = np.random.default_rng(seed).normal(size=(*response.shape, 2)) @ [1, 1j] / 2**0.5
    return ms.FRF.from_response(omega, response + std * noise, std)


def two_modes(**extras):
    """A 2×2 resonant plant."""
    return ms.Modal([3, 8], [0.1, 0.05], [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]], **extras)


def leaky_aliased_experiment(m=3, dc=True):
    """(u, dt, n_samples) for two inputs, with no whole periods and two lines above Nyquist."""
    omega = [0.9, 2.6, 3.3, 5.1, 7.4, 8.3, 10.9, 14.6, 18.5]
    return random_multisine(np.random.default_rng(7), omega, 2, m, dc), 0.25, 57
