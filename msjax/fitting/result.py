"""The result of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from msjax._arrays import is_traced, namespace, to_device, to_host
from msjax._pytree import pytree, static
from msjax.fitting.gauge import Spread
from msjax.fitting.solver import Status
from msjax.frf.level import NoiseLevel
from msjax.models.model import Model


class Candidate(NamedTuple):
    """One order that `identify` tried. The lowest `criterion` wins.

    `cost` is that of the model compared, before the last refinement of the winner.
    """

    order: int
    n_parameters: int
    cost: float
    criterion: float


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


@pytree
class Fit:
    """A fitted model, and how far it can be trusted. Print it for a summary.

    Attributes:
        model: the estimate.
        cost: its `ml_cost`, or `prediction_error` for a time-domain fit, without any penalty.
        status: a `Status` code.
        steps: the number of steps tried.
        dof: the real values in the data, less the independent parameters: the expected cost.
        noise_cov: Σ, if it was estimated jointly with the model; otherwise None.
        exact: whether the covariance of the data was exact; see `FRF`.
        candidates: the orders compared, if `identify` chose the order.
    """

    model: Model
    cost: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    dof: Int[Array, ""]
    noise_cov: Float[Array, "n_y n_y"] | None
    _spread: Spread
    _level: NoiseLevel = static()
    _n_outputs: int = static()
    exact: bool = static()
    candidates: tuple[Candidate, ...] = static(default=())

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solver reached a stationary point."""
        return to_device(namespace(self.status).asarray(self.status) == Status.CONVERGED.value)

    @property
    def covariance(self) -> Float[Array, "n_theta n_theta"]:
        """The first-order covariance of `model.theta`, (JᵀJ)⁻¹; zero for fixed parameters.

        If some parameters are `undetermined` it is a generalised inverse, which is right for any
        quantity that the response determines. It takes no account of bounds or a penalty.
        """
        return self._spread.covariance

    @property
    def std(self) -> Float[Array, " n_theta"]:
        """The standard errors of `model.theta`; infinite where `undetermined`."""
        return to_device(self._spread.std())

    @property
    def undetermined(self) -> Bool[Array, " n_theta"]:
        """The parameters that can change, along with others, without changing the cost.

        In a state space or a mode shape some always can.
        """
        std = self._spread.std()
        return to_device(namespace(std).isinf(std))

    @property
    def p_value(self) -> Float[Array, ""]:
        """The chance that noise alone leaves a cost this high, by its χ² or F law.

        A tiny value says that the model misses something. NaN if there is nothing to test by.
        """
        return to_device(self._level.p_value(self.cost, self.dof, self._n_outputs))

    def modes(self) -> Modes:
        """Workflow. Natural frequencies and damping ratios, with their standard errors."""
        require_fit(self)
        if is_traced(self):
            raise ValueError("modes() needs concrete values: under jit use propagate and poles()")
        (poles, slopes), spread = pole_slopes(self.model), to_host(self._spread)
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

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost) != 0 or not hasattr(self.cost, "dtype"):
            return f"Fit({type(self.model).__name__}, shape={getattr(self.cost, 'shape', ())})"
        status = Status(int(self.status)).name.lower()
        return f"Fit({self.model!r}, cost={float(self.cost):.6g}, dof={int(self.dof)}, {status})"

    def __str__(self) -> str:
        from msjax.fitting.summary import summarize

        return repr(self) if is_traced(self) or np.ndim(self.cost) != 0 else summarize(self)


def require_fit(fit: Any) -> None:
    """Raise unless `fit` is one Fit."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"expected a Fit, but got a {type(fit).__name__}: pass what fit or identify returned"
        )
    if np.ndim(fit.cost) != 0:
        raise ValueError("this Fit is a batch of several: use jax.vmap, or pick one of them")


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
