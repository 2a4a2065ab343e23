"""identify on two public data sets, from their raw arrays."""

import numpy as np
import pytest
import scipy.io

import msjax as ms
from experiments import mirror


def test_the_mirror_at_order_28(data_dir):
    fit, score = mirror.identify(28)
    assert fit.converged and np.linalg.eigvals(fit.model.A).real.max() < 0
    assert score < 3.915  # The README says 3.91 %.


@pytest.mark.slow
def test_the_motor_resonates_at_76_hz(data_dir):
    names = ["iq_adx", "theta_mx", "theta_my"]
    data = scipy.io.loadmat(data_dir / "motor" / "MultisineTypeA.mat", variable_names=names)
    angles = np.hstack([data["theta_mx"], -data["theta_my"]])
    frf = ms.measure_frf(data["iq_adx"], angles, 1 / 2500, noise="auto")
    fit = ms.identify(frf, delay=True)
    assert len(fit.model.A) == 4
    assert abs(fit.modes().frequency[-1] / (2 * np.pi) - 76.4) < 0.5
