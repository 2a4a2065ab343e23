"""A simulated rig with two light modes, and the faults of a laboratory, in NumPy alone."""

import warnings

import numpy as np

import msjax as ms

FS, N, LINES, MODES = 1000.0, 1000, np.arange(5, 201, 3), (37.0, 112.0)
GAINS = np.einsum("ik,jk->ijk", [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]])


def plant(hz, gains=(1, 0.5)):
    terms = zip(gains, MODES, (0.02, 0.01), strict=True)
    return sum(c / (1 - (hz / f) ** 2 + 2j * zeta * hz / f) for c, f, zeta in terms)


def matrix(hz):
    return np.moveaxis([[plant(hz, gains) for gains in row] for row in GAINS], 2, 0)


def steady(rng, hz=LINES, n=8 * N):
    """A multisine of unit RMS with random phases, and the plant's steady response."""
    start = np.exp(2j * np.pi * rng.random(len(hz))) * np.sqrt(2 / len(hz))
    weights = np.stack([start, start * plant(hz)], axis=1)
    first = np.exp(2j * np.pi * np.outer(np.arange(250), hz) / FS)
    turns = np.exp(2j * np.pi * np.outer(np.arange(0, n, 250), hz) / FS)
    return (first @ (turns[:, :, None] * weights)).real.reshape(-1, 2)[:n].T


def from_rest(u, gains=(1, 0.5)):
    size = 2 ** int(np.log2(len(u) + 4 * N) + 1)
    return np.fft.irfft(np.fft.rfft(u, size) * plant(np.fft.rfftfreq(size, 1 / FS), gains))[
        : len(u)
    ]


def both_from_rest(u):
    """The two outputs for (samples, 2) inputs."""
    return np.stack([sum(map(from_rest, u.T, row)) for row in GAINS], axis=1)


def noisy(rng, u, y):
    return u + 1e-3 * rng.normal(size=np.shape(u)), y + 1e-2 * rng.normal(size=np.shape(y))


def tone(hz, n, phase=1.0):
    return np.sin(2 * np.pi * hz * np.arange(n) / FS + phase)


def measure(u, y, **options):
    """The FRF, whose notes hold the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ms.measure_frf(u, y, 1 / FS, **{"noise": "auto"} | options)


def said(frf):
    return " ".join(frf.measurement.notes)


def hertz(frf):
    return np.asarray(frf.omega) / (2 * np.pi)


def errors(frf, truth=plant):
    """The error of each measured entry, and its stated size."""
    error = np.asarray(frf.response) - truth(hertz(frf)).reshape(frf.response.shape)
    return np.abs(error)[frf.measured], np.asarray(frf.std)[frf.measured]


def assert_right(frf, lines=LINES, truth=plant, periods=3):
    """These lines, with errors as stated and no larger than so many clean periods leave."""
    np.testing.assert_allclose(hertz(frf), lines, rtol=1e-6)
    error, std = errors(frf, truth)
    assert (error / std).max() < 4.5 and 0.5 < np.mean((error / std) ** 2) < 1.8
    assert np.median(error) < 0.01 * np.sqrt(2 * len(lines) / (N * periods))


def assert_two_modes(frf):
    modes = ms.identify(frf, max_order=8).modes()
    np.testing.assert_allclose(modes.frequency / (2 * np.pi), MODES, rtol=1e-4)
