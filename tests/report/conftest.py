import matplotlib
import numpy as np
import pytest

import msjax as ms

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


@pytest.fixture(scope="session")
def resonance():
    """A noisy FRF with DC and two outputs, and its fit."""
    plant = ms.TransferFunction([[100.0], [-30.0]], [1.0, 1.0, 100.0])
    omega, rng = np.linspace(0, 30, 31), np.random.default_rng(0)
    noise = 0.02 * (rng.normal(size=(31, 2, 1)) + 1j * rng.normal(size=(31, 2, 1))) / np.sqrt(2)
    frf = ms.FRF.from_response(omega, plant.response(omega) + noise, 0.02)
    return frf, ms.identify(frf)
