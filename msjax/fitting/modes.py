"""A model's poles as natural frequencies and damping ratios, with their standard errors."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from msjax._arrays import to_host
from msjax.fitting.spread import Spread
from msjax.models.model import Model


class Modes(NamedTuple):
    """One entry for each real pole and each complex pair, by ascending frequency.

    `frequency` is the pole's modulus in rad/s. `damping` is 1 for a stable real pole, negative for
    an unstable one, and NaN at the origin.
    """

    pole: np.ndarray
    frequency: np.ndarray
    frequency_std: np.ndarray
    damping: np.ndarray
    damping_std: np.ndarray


def modes_of(model: Model, spread: Spread) -> Modes:
    """The modes of a concrete model whose `theta` has this spread."""
    (poles, slopes), spread = pole_slopes(model), to_host(spread)
    frequency, moving = np.abs(poles), poles != 0
    safe = np.where(moving, poles, 1)
    # d log p = d|p|/|p| + i d(angle), and ζ = −cos(angle).
    relative = np.where(moving[:, None], slopes, 0) / safe[:, None]
    return Modes(
        poles,
        frequency,
        frequency * spread.std(relative.real),
        np.where(moving, -safe.real / np.abs(safe), np.nan),
        spread.std(relative.imag * (safe.imag / np.abs(safe))[:, None]),
    )


def pole_slopes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The real poles and the upper one of each pair, and their derivatives by `theta`.

    Each derivative comes from the pole's own two eigenvectors. Autodiff inverts the matrix of all
    of them, which one rigid-body mode makes singular.
    """
    A = to_host(_state_matrix(model))
    if not np.isfinite(A).all():
        raise ValueError(
            "the poles are not finite: the fit failed, or the denominator's highest coefficient "
            "is singular"
        )
    poles, left, right = scipy.linalg.eig(A, left=True)
    keep = [i for i in np.argsort(np.abs(poles), kind="stable") if poles[i].imag >= 0]
    left, right = left.T[keep].conj(), right.T[keep]
    # A repeated pole has no derivative. A huge one says so, and gives 0 if the pole is held fixed.
    overlap = (left * right).sum(axis=1)
    overlap = np.where(np.abs(overlap) > 1e-100, overlap, 1e-100)
    by_entry = left[:, :, None] * right[:, None, :]
    real, imaginary = to_host(_pull_back(model, np.stack([by_entry.real, by_entry.imag])))
    return poles[keep], (real + 1j * imaginary) / overlap[:, None]


_state_matrix = jax.jit(lambda model: model._state_matrix())


@jax.jit
def _pull_back(model: Model, by_entry: Array) -> Array:
    _, pull = jax.vjp(lambda theta: model.with_theta(theta)._state_matrix(), model.theta)
    return jax.vmap(jax.vmap(pull))(by_entry)[0]
