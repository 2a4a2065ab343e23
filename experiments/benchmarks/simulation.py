"""A million samples through the mirror's model of order 28, with its delay."""

import numpy as np
import scipy.signal

import msjax as ms
from experiments import mirror


def problem(n_samples=10**6):
    return mirror.identify()[0].model, np.random.default_rng(0).normal(size=(n_samples, 3))


def with_msjax(given):
    """Its time includes the discretisation."""
    return lambda: ms.simulate(*given, 1 / mirror.RATE)


def with_dlsim(given):
    """The model is discretised before the clock starts."""
    system = tuple(ms.discretize(given[0], 1 / mirror.RATE))
    return lambda: scipy.signal.dlsim(system, given[1])[1]


def agreement(given, ours, theirs):
    gap = np.abs(ours - theirs).max() / np.abs(ours).max()
    return gap < 1e-9, f"to {gap:.0e}"
