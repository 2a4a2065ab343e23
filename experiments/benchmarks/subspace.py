"""A real record beside a subspace fit in NumPy: the PO-MOESP of Verhaegen (1994)."""

import warnings

import numpy as np
import scipy.linalg
import scipy.signal

import msjax as ms
from experiments import any_input


def moesp(u, y, order, rows=None):
    """A, B, C and D of a discrete model, from inputs (samples, n_u) and outputs (samples, n_y)."""
    n_u, n_y = u.shape[1], y.shape[1]
    rows = rows or max(15, 2 * order // n_y)
    windows = [np.lib.stride_tricks.sliding_window_view(x, 2 * rows, 0) for x in (u, y)]
    (u_past, u_next), (y_past, y_next) = (
        [half.swapaxes(1, 2).reshape(len(x), -1) for half in np.split(x, 2, axis=2)]
        for x in windows
    )
    upper = scipy.linalg.qr(np.hstack([u_next, u_past, y_past, y_next]), mode="raw")[1]
    first, last = rows * n_u, rows * (2 * n_u + n_y)
    left, sizes, _ = np.linalg.svd(upper[first:last, last:].T, full_matrices=False)
    seen = left[:, :order] * sizes[:order] ** 0.5
    A, C = np.linalg.lstsq(seen[:-n_y], seen[n_y:])[0], seen[:n_y]
    return A, *_input_matrices(A, C, u, y)


def _input_matrices(A, C, u, y):
    """B, C and D, by least squares on the outputs along with the initial state."""
    (n, n_u), order = u.shape, len(A)
    drives = np.concatenate([np.eye(n, 1), np.vstack([np.zeros(n_u), u[:-1]])], axis=1)
    state, states = np.zeros((n_u + 1, order, order)), np.empty((n, n_u + 1, order, order))
    for k in range(n):
        states[k] = state = A @ state + drives[k, :, None, None] * np.eye(order)[None]
    columns = (C @ states).transpose(0, 2, 1, 3).reshape(n, -1)
    # Each output's feedthrough is projected out first, which keeps the problem narrow.
    through = np.linalg.lstsq(u, np.hstack([columns, y]))[0]
    rest = np.hstack([columns, y]) - u @ through
    basis, data = rest[:, : -len(C)].reshape(y.size, -1), rest[:, -len(C) :].ravel()
    found = np.linalg.lstsq(basis.T @ basis, basis.T @ data)[0]
    D = through[:, -len(C) :] - through[:, : -len(C)].reshape(n_u, len(C), -1) @ found
    return found.reshape(-1, order)[1:].T, C, D.T


def flexible():
    return any_input.daisy_records("flexible_structure")


def with_moesp(problem):
    u, y, n = problem
    return lambda: _packed(*moesp(u[:n], y[:n], 30))


def with_identify(order=30, noise="auto"):
    def contender(problem):
        u, y, n = problem
        warnings.filterwarnings("ignore", ".*suggests feedback")
        data = ms.TimeData(u[:n], y[:n], 1.0, hold=True, noise=noise)

        def run():
            model = ms.identify(data, order).model
            return _packed(model.A, model.B, model.C, model.D, model.delay)

        return run

    return contender


def agreement(problem, ours, theirs):
    """msjax must simulate the rest of the record better."""
    u, y, n = problem
    *matrices, delay = _unpacked(ours, u.shape[1])
    model = ms.StateSpace(*matrices, delay=delay)
    own = any_input.daisy_score(np.asarray(ms.simulate(model, u, 1.0, hold=True)), y, n)
    discrete = (*_unpacked(theirs, u.shape[1])[:4], 1)
    other = any_input.daisy_score(scipy.signal.dlsim(discrete, u)[1], y, n)
    return own < other, f"score {own:.4f} against {other:.4f}"


def _packed(A, B, C, D, delay=None):
    """One array, whose last row has the delay."""
    whole = np.block([[np.asarray(A), np.asarray(B)], [np.asarray(C), np.asarray(D)]])
    return np.vstack([whole, np.full(whole.shape[1], 0.0 if delay is None else float(delay))])


def _unpacked(whole, n_u):
    n = whole.shape[1] - n_u
    return whole[:n, :n], whole[:n, n:], whole[n:-1, :n], whole[n:-1, n:], whole[-1, 0]
