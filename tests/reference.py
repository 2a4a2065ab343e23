"""The paper's equations in NumPy, as printed, to test the library against.

Samples lie at t0 + k·dt, and the DC line is dropped when there is no offset.
"""

import numpy as np


def signed_frequencies(u):
    """The frequency of each block of zeta: 0, ω₁, −ω₁, …"""
    omega = np.stack([u.omega, -np.asarray(u.omega)], axis=1).ravel()
    return omega if u.offset is None else np.concatenate([[0.0], omega])


def inputs(u, i, t):
    """Equation `input`, for experiment i at one time."""
    a, phi, omega = (np.asarray(x) for x in (u.amplitude, u.phase, u.omega))
    offset = 0.0 if u.offset is None else np.asarray(u.offset)[i]
    return offset + (a[i] * np.cos(omega[:, None] * t + phi[i])).sum(axis=0)


def zeta(u, i, t):
    """Equation `zeta`."""
    a, phi, omega = (np.asarray(x) for x in (u.amplitude, u.phase, u.omega))
    blocks = [] if u.offset is None else [np.asarray(u.offset)[i]]
    for line, w in enumerate(omega):
        blocks.append(a[i, line] / 2 * np.exp(1j * (w * t + phi[i, line])))
        blocks.append(a[i, line] / 2 * np.exp(-1j * (w * t + phi[i, line])))
    return np.concatenate(blocks)


def regressor(u, dt, n, t0=0.0):
    """The rows zetaᴴ, by experiment and then by sample."""
    m = u.amplitude.shape[0]
    return np.array([zeta(u, i, t0 + k * dt).conj() for i in range(m) for k in range(n)])


def z_matrix(u, dt, n, t0=0.0):
    """Equation `z`."""
    rows = regressor(u, dt, n, t0)
    return rows.conj().T @ rows


def stacked_estimate(u, y, dt, t0=0.0):
    """Least squares on zeta, stacked as in `hatgf`, and the unbiased estimate of Σ."""
    y = np.asarray(y)
    rows, outputs = regressor(u, dt, y.shape[1], t0), y.reshape(-1, y.shape[2])
    estimate = np.linalg.lstsq(rows, outputs.astype(complex), rcond=None)[0]
    error = (outputs - rows @ estimate).real
    return estimate, error.T @ error / max(len(rows) - rows.shape[1], 1)


def fir_estimate(u, y, dt, t0=0.0):
    """Equation `ls`: the taps, stacked as (taps · n_u, n_y)."""
    y, taps = np.asarray(y), len(signed_frequencies(u))
    rows = [
        np.concatenate([inputs(u, i, t0 + (k - r) * dt) for r in range(taps)])
        for i in range(y.shape[0])
        for k in range(y.shape[1])
    ]
    return np.linalg.lstsq(np.array(rows), y.reshape(-1, y.shape[2]), rcond=None)[0]


def stacked_model(g, u):
    """Equation `Gftheta`, for a function g(s) -> (n_y, n_u)."""
    return np.concatenate([np.atleast_2d(g(-1j * w)).T for w in signed_frequencies(u)])


def vec(matrix):
    return np.asarray(matrix).ravel(order="F")


def frf_cost(g, u, y, dt, cov, t0=0.0):
    """Equation `costipem`."""
    error = vec(stacked_estimate(u, y, dt, t0)[0] - stacked_model(g, u))
    weight = np.kron(np.linalg.inv(cov), z_matrix(u, dt, np.shape(y)[1], t0))
    return (error.conj() @ weight @ error).real


def time_cost(g, u, y, dt, cov, t0=0.0):
    """Equation `costpem`."""
    y = np.asarray(y)
    predicted = (regressor(u, dt, y.shape[1], t0) @ stacked_model(g, u)).real
    error = y.reshape(predicted.shape) - predicted
    return np.trace(error @ np.linalg.inv(cov) @ error.T)
