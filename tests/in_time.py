"""Records made by SciPy alone."""

import numpy as np
import scipy.signal

import msjax as ms

DT = 0.1
NUM, DEN = [2.0, 8.0], [1.0, 1.8, 4.8, 4.0]
OMEGA = np.geomspace(0.1, 20, 30)


def response(system, u, dt=DT, hold=True, delay=0.0, x0=None, fine=10):
    """The outputs for a held or joined input. The delay is a whole number of dt / fine."""
    system = scipy.signal.StateSpace(*(scipy.signal.tf2ss(*system) if len(system) == 2 else system))
    u = np.reshape(u, (len(u), -1))
    fine = fine if np.any(delay) else 1
    steps = np.round(np.broadcast_to(delay, u.shape[1]) / dt * fine)
    at = (np.arange(len(u) * fine)[:, None] - steps[None]) / fine
    at = np.floor(at + 1e-9) if hold is True else at
    seen = np.stack([np.interp(t, np.arange(len(u)), x) for t, x in zip(at.T, u.T, strict=True)], 1)
    time = np.arange(len(seen)) * dt / fine
    y = scipy.signal.lsim(system, seen, time, X0=x0, interp=hold is not True)[1]
    return y.reshape(len(seen), -1)[::fine]


def record(seed=0, n=400, noise=0.0, hold=True, delay=0.0, system=(NUM, DEN)):
    """A piece from the middle of a random experiment, with offsets."""
    rng = np.random.default_rng(seed)
    n_u = 1 if len(system) == 2 else np.shape(system[1])[1]
    u = rng.normal(size=(n + 50, n_u))
    y = response(system, u, hold=hold, delay=delay)
    return u[50:] + 3, y[50:] - 7 + noise * rng.normal(size=y[50:].shape)


def plant(delay=None):
    return ms.TransferFunction(NUM, DEN, delay=delay)


def two_by_two():
    A = np.array([[-0.3, 2, 0], [-2, -0.3, 0], [0, 0, -1.5]])
    B, C = np.array([[1, 0.2], [0, 1], [1, -1]]), np.array([[1, 0, 1], [0.5, 1, -2]])
    return A, B, C, np.zeros((2, 2))


def error(fit, truth, omega=OMEGA):
    """The largest error of the response, relative to its peak."""
    true = np.asarray(truth.response(omega))
    return abs(fit.model.response(omega) - true).max() / abs(true).max()


def sigmas(fit, truth, omega=OMEGA):
    """The largest error of the response, in its standard errors."""
    return np.max(
        abs(fit.model.response(omega) - truth.response(omega)) / ms.response_std(fit, omega)
    )


def in_loop(system, gain, reference, noise, dt=DT):
    """Inputs and outputs under the sampled controller u = r − gain·y."""
    A, B, C, _, _ = scipy.signal.cont2discrete(scipy.signal.tf2ss(*system), dt)
    x, u, y = np.zeros(len(A)), 0 * reference, 0 * reference
    for k in range(len(u)):
        y[k] = C[0] @ x + noise[k]
        u[k] = reference[k] - gain * y[k]
        x = A @ x + B[:, 0] * u[k]
    return u, y
