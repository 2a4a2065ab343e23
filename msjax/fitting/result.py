"""The result of a fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msjax._arrays import is_traced, namespace, to_device
from msjax._pytree import pytree, static
from msjax.fitting import summary
from msjax.fitting.modes import Modes, modes_of
from msjax.fitting.redundancy import Spread
from msjax.fitting.solver import Status
from msjax.frf.noise_level import NoiseLevel
from msjax.models.model import Model


class Candidate(NamedTuple):
    """One order that `identify` tried. The lowest `criterion` wins.

    `cost` is that of the model compared, before the last refinement of the winner.
    """

    order: int
    n_parameters: int
    cost: float
    criterion: float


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

        J is the derivative of the whitened residual, so it includes the weights of the noise.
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
        return modes_of(self.model, self._spread)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost) != 0 or not hasattr(self.cost, "dtype"):
            return f"Fit({type(self.model).__name__}, shape={getattr(self.cost, 'shape', ())})"
        status = Status(int(self.status)).name.lower()
        return f"Fit({self.model!r}, cost={float(self.cost):.6g}, dof={int(self.dof)}, {status})"

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.cost) != 0:
            return repr(self)
        status = Status(int(self.status))
        lines = [summary.heading(self.model, status, int(self.steps))]
        if status != Status.NOT_FINITE:
            lines += [verdict(self), "", *summary.estimates(self.model, self._spread)]
            lines += ["", *summary.comparison(self.candidates)] if self.candidates else []
        return "\n".join(lines)


def verdict(fit: Fit) -> str:
    """The goodness-of-fit test in one sentence."""
    return summary.verdict(float(fit.cost), int(fit.dof), float(fit.p_value), fit.exact)


def require_fit(fit: object) -> None:
    """Raise unless `fit` is one Fit."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"expected a Fit, but got a {type(fit).__name__}: pass what fit or identify returned"
        )
    if np.ndim(fit.cost) != 0:
        raise ValueError("this Fit is a batch of several: use jax.vmap, or pick one of them")
