"""A fit near its optimum, as the covariance needs it."""

from typing import Any, NamedTuple, Protocol

from msjax._pytree import pytree, static
from msjax._types import AnyArray
from msjax.fitting.errors.spread import Spread
from msjax.frf.noise.weights import Weights
from msjax.models.model import Model


class Maps(Protocol):
    """The linear maps between signals and the coordinates of a `Spread`. It is a pytree."""

    def influence(self, weighed: AnyArray) -> Any:
        """(JᵀJ)⁻¹Jᵀ: the errors (k, coordinates) that weighed errors (k, signal) of data cause."""

    def effect(self, changes: AnyArray) -> Any:
        """J: the changes (k, signal) of the response, for changes (k, coordinates)."""


class Linearised(NamedTuple):
    """The residual `error` and the response `fitted`, with the maps to and from the estimate.

    Signals are as in `Weights`, (n_y, n_u, 2·lines), and have the model's delay taken out.
    """

    omega: Any
    weights: Weights
    error: Any
    fitted: Any
    maps: Maps  # until `formed`, it may be a pytree whose own `formed` makes them
    raw: tuple[()] | None = None  # not None for a record's spectrum, which has no smooth bias

    def formed(self) -> "Linearised":
        """The same with its `Maps`, which may be costly to make."""
        return self._replace(maps=self.maps.formed()) if hasattr(self.maps, "formed") else self

    def unexplained(self, error: AnyArray) -> Any:
        """What is left of an error once the parameters have followed it."""
        return error - self.maps.effect(self.maps.influence(self.weights.weigh(error)[None]))[0]

    def whitened(self, down: Weights) -> tuple[Any, Any]:
        """The residual and the response in units of the noise, given the first of the `roots`."""
        error, fitted = (down.weigh(self.weights.weigh(x)) for x in (self.error, self.fitted))
        return error, fitted


@pytree
class Optimum:
    """What a `Problem` gives back: a fit whose kind of errors is still to be chosen.

    Attributes:
        dof: the number of real values in the data less that of the independent parameters.
        spread: (JᵀJ)⁻¹.
        linearised: the residual, without which the errors come from the noise model.
        delays: for each delay, its derivative by the coordinates and its `delay_curvature`.
        noise_cov: Σ, if it was estimated with the model.
        multiply_out: whether the final covariance is to be one matrix over `theta`.
        cost_unit: a factor on the cost that is reported, or None.
        from_prior: the part of the covariance that a prior's own error causes, or None.
    """

    model: Model
    cost: Any
    dof: Any
    spread: Spread
    n_outputs: int = static()
    linearised: Linearised | None = None
    delays: tuple[tuple[Any, Any], ...] = ()
    noise_cov: Any = None
    multiply_out: bool = static(default=False)
    cost_unit: Any = None
    from_prior: Any = None
