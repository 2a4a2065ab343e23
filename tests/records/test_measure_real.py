"""measure_frf on the raw arrays of two public data sets."""

import numpy as np
import pytest
import scipy.io

import msjax as ms


@pytest.fixture(scope="module")
def motor(data_dir):
    names = ["iq_refx", "iq_adx", "theta_mx", "theta_my"]
    data = scipy.io.loadmat(data_dir / "motor" / "MultisineTypeA.mat", variable_names=names)
    return data["iq_refx"], data["iq_adx"], np.hstack([data["theta_mx"], -data["theta_my"]])


@pytest.mark.parametrize("route", ["reference", "current", "both"])
def test_motor(motor, route):
    reference, current, angles = motor
    u = reference if route == "reference" else current
    extra = {"reference": reference} if route == "both" else {}
    frf = ms.measure_frf(u, angles, 1 / 2500, noise="auto", **extra)
    found, hz = frf.measurement, np.asarray(frf.omega) / (2 * np.pi)
    assert (found.period, found.skipped_periods, found.noise) == (2500, 2, "colored")
    np.testing.assert_allclose(hz, np.arange(11, 251))
    acceleration = np.abs(frf.response[:, 1, 0]) * hz**2
    assert hz[np.argmax(acceleration)] in (pytest.approx(76), pytest.approx(77))


def test_mirror(data_dir):
    u, y = (
        np.load(data_dir / "mirror" / f"{name}_300mV_train.npy").transpose(2, 3, 0, 1)
        for name in "uy"
    )
    frf = ms.measure_frf(u.reshape(6, -1, 3), y.reshape(6, -1, 3), 1 / 6400, noise="auto")
    found = frf.measurement
    assert (found.period, found.transient, found.noise) == (8192, "none", "total")
    np.testing.assert_allclose(frf.omega, 2 * np.pi * 6400 / 8192 * np.arange(1, 3840))
    assert np.median(found.distortion_std / found.noise_std) > 3
    U, Y = (np.fft.rfft(x.mean(axis=1), axis=1)[:, 1:3840].transpose(1, 2, 0) for x in (u, y))
    # The mirror creeps, and taking that out moves the lowest lines.
    assert "Removed a steady drift from y." in found.notes
    assert (np.abs(frf.response - Y @ np.linalg.pinv(U)) < 0.2 * frf.std)[100:].all()
