"""A simulated modal test, from its FRFs to a model, beside sdypy-EMA's LSCF."""

import os
import warnings
from dataclasses import dataclass

import numpy as np

import msjax as ms


@dataclass(frozen=True)
class ModalTest:
    """Accelerances (lines, 12) of ten modes, with noise that is part absolute and part relative."""

    hz: np.ndarray
    modes: np.ndarray
    truth: np.ndarray
    measured: np.ndarray


def simulated(n_lines=15_000, seed=0):
    rng, hz = np.random.default_rng(seed), np.arange(n_lines) * (3750 / n_lines)
    modes = np.array([143, 352, 611, 655, 1020, 1388, 1873, 2290, 2860, 3410.0])
    damping, s = rng.uniform(0.003, 0.012, 10), 1j * hz[:, None] / modes
    points = np.linspace(0.04, 0.97, 12)
    shapes = np.cos(np.pi * np.outer(np.arange(10) + 1.5, points) + np.pi / 4)
    truth = (s**2 / (s**2 + 2 * damping * s + 1)) @ (shapes * shapes[:, :1])
    size = np.hypot(0.01 * np.sqrt(np.mean(abs(truth) ** 2)), 0.02 * abs(truth))
    noise = rng.normal(size=(*truth.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return ModalTest(hz, modes, truth, truth + size * noise)


def with_msjax(test):
    """As the command line does it: the weights, the order and the delay are all its own choice."""

    def run():
        frf = ms.FRF.from_response(2 * np.pi * test.hz, test.measured, weight="auto")
        return ms.identify(frf, delay="auto").model.response(frf.omega)[:, :, 0]

    return run


def with_lscf(test):
    """It is told the frequencies of the true modes, as a user would pick them from its diagram."""
    os.environ["TQDM_DISABLE"] = "1"
    from sdypy import EMA

    warnings.filterwarnings("ignore", "f_upper")  # It drops the last line, and then misses it.

    def run():
        model = EMA.Model(
            test.measured.T, test.hz, lower=10, upper=test.hz[-1], pol_order_high=60,
            frf_form="accelerance",
        )  # fmt: skip
        model.get_poles(show_progress=False)
        model.select_closest_poles(test.modes.tolist())
        return model.get_constants(whose_poles="own")[0].T

    return run


def agreement(test, ours, theirs):
    """Each side's RMS error against the true response, on the lines that both give."""
    n = min(len(ours), len(theirs))
    errors = [
        100 * np.linalg.norm(x[:n] - test.truth[:n]) / np.linalg.norm(test.truth[:n])
        for x in (ours, theirs)
    ]
    return errors[0] < errors[1], "errors of {:.3g} % and {:.3g} %".format(*errors)
