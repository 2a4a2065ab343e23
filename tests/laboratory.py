"""Simulated laboratory records, made by SciPy's filters alone, with the true response."""

import numpy as np
import scipy.signal
import scipy.stats

DT = 0.01
PERIOD = 256
BINS = np.arange(3, 63)


def omega_of(bins, period=PERIOD):
    return 2 * np.pi * np.asarray(bins) / (period * DT)


def multisine(rng, n_u=1, m=None, n_periods=4, bins=BINS, period=PERIOD, amplitude=1.0):
    """(m, samples, n_u) of unit RMS, in orthogonal blocks with independent random phases."""
    m = m or n_u
    phase = rng.uniform(size=(m, len(bins), 1))
    phase = phase + rng.uniform(size=(m // n_u, len(bins), n_u)).repeat(n_u, axis=0)
    phase += np.outer(np.arange(m), np.arange(n_u))[:, None, :] / n_u
    spectrum = np.zeros((m, period // 2 + 1, n_u), complex)
    spectrum[:, bins] = np.reshape(amplitude, (-1, 1)) * np.exp(2j * np.pi * phase)
    one = np.fft.irfft(spectrum, period, axis=1)
    return np.tile(one / one.std(), (1, n_periods, 1))


class Plant:
    """A resonance at bin 25 of 256 behind a sample of delay, with a zero of its own an entry."""

    def __init__(self, n=1, radius=0.9):
        self.den = np.array([1, -2 * radius * np.cos(2 * np.pi * 25 / PERIOD), radius**2])
        gains = np.array([[0.3, 0.1], [-0.08, 0.25]])[:n, :n]
        zeros = np.array([[0.2, -0.5], [0.6, 0.1]])[:n, :n]
        self.num = np.stack([0 * gains, gains, -gains * zeros], axis=2)

    def response(self, omega):
        powers = np.exp(-1j * np.outer(np.asarray(omega) * DT, np.arange(3)))
        return np.einsum("yuk,lk->lyu", self.num, powers) / (powers @ self.den)[:, None, None]

    def from_rest(self, u):
        rows = [
            sum(scipy.signal.lfilter(b, self.den, u[..., j]) for j, b in enumerate(row))
            for row in self.num
        ]
        return np.stack(rows, axis=-1)

    def steady(self, u):
        omega = 2 * np.pi * np.fft.rfftfreq(u.shape[1], DT)
        spectrum = np.einsum("lyu,mlu->mly", self.response(omega), np.fft.rfft(u, axis=1))
        return np.fft.irfft(spectrum, u.shape[1], axis=1)

    def in_loop(self, r, disturbance, gain=0.3):
        """u and y in steady state under u = r − gain·y, with the disturbance added to y."""
        g = self.response(2 * np.pi * np.fft.rfftfreq(r.shape[1], DT))
        forced = np.fft.rfft(self.steady(r) + disturbance, axis=1)
        closed = np.linalg.inv(np.eye(g.shape[1]) + gain * g)
        y = np.fft.irfft(np.einsum("lab,mlb->mla", closed, forced), r.shape[1], axis=1)
        return r - gain * y, y


def colored(rng, shape, pole=0.8):
    """Stationary low-pass noise, correlated between channels."""
    white = rng.normal(size=(shape[0], shape[1] + 200, shape[2]))
    white[..., 1:] += 0.8 * white[..., :1]
    return scipy.signal.lfilter([1 - pole], [1, -pole], white, axis=1)[:, 200:]


def covered(frf, truth, level=0.95):
    """Whether each entry's region holds the truth."""
    dof = frf.noise_dof * (2 if frf.noise_cov.ndim == 3 else 1)
    ratio = np.abs(np.asarray(frf.response) - truth) ** 2 / np.asarray(frf.std) ** 2
    return ratio <= scipy.stats.f.ppf(level, 2, dof)


def condition(name, rng, n):
    """The plant, and the arguments of measure_frf, for one run under a named condition."""
    plant, options = Plant(n, 0.97 if "transient" in name else 0.9), {"noise": "colored"}
    n_periods = {"two periods": 2, "short transient": 2, "one period": 1}.get(name, 8)
    u = multisine(rng, n, n_periods=n_periods)
    white = rng.normal(size=u.shape)
    if name in ("colored", "two periods"):
        y = plant.steady(u) + 0.2 * colored(rng, u.shape)
    elif name == "one period":
        y = plant.steady(u) + 0.05 * colored(rng, u.shape)
    elif name == "input noise":
        y = plant.steady(u) + 0.05 * white
        u, options = u + 0.2 * rng.normal(size=u.shape), {}
    elif name == "closed loop":
        options["reference"] = u
        u, y = plant.in_loop(u, colored(rng, u.shape))
    elif name in ("transient", "short transient"):
        y, options = plant.from_rest(u) + 0.05 * white, {}
    elif name == "distortion":
        u = multisine(rng, n, 4 * n, n_periods=2)
        y = plant.steady(u + 0.05 * (u**2 - 1)) + 0.005 * rng.normal(size=u.shape)
        options = {"noise": "total"}
    return plant, (u, y, DT), options
