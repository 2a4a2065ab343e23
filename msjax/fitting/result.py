"""The result of a fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msjax._arrays import is_traced, namespace, to_device, to_host
from msjax._pytree import pytree, static
from msjax.fitting.gauge import Spread
from msjax.fitting.solver import Status
from msjax.frf.level import NoiseLevel
from msjax.models.model import Model


class Candidate(NamedTuple):
    """One order that `identify` tried. The lowest `criterion` wins."""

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
        quantity that the response determines.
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
        poles, slopes = to_host(_pole_slopes(self.model))
        keep = poles.imag >= 0
        poles, slopes, spread = poles[keep], slopes[keep], to_host(self._spread)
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


@jax.jit
def _pole_slopes(model: Model) -> tuple[Any, Any]:
    def parts(theta: Array) -> tuple[Array, Array]:
        poles = model.with_theta(theta).poles()
        return poles.real, poles.imag

    real, imaginary = jax.jacrev(parts)(model.theta)
    return model.poles(), real + 1j * imaginary
