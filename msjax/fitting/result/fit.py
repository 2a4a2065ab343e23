"""The result of a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from msjax._arrays import is_traced, local, namespace, to_device, to_host
from msjax._frames import frame
from msjax._labels import Labelled, Labels
from msjax._pytree import over_stack, pytree, replace, set_fields, static, viewed
from msjax.fitting.errors.spread import Spread
from msjax.fitting.result import summary
from msjax.fitting.result.modes import Modes, modes_of
from msjax.fitting.result.route import Route, code_of, routes_of
from msjax.fitting.solve.status import Status, by_name
from msjax.frf.noise.level import NoiseLevel
from msjax.models.model import Model
from msjax.models.operators import Operators

# Convention: the tables of the orders tried and of their poles are padded to multiples of these
# numbers of rows, so that fits have equal shapes and can be stacked. With the default `max_order`
# of 60, they have up to 60 and about 1830 rows before the padding.
_CANDIDATE_ROWS, _POLE_ROWS = 64, 2048


class Candidate(NamedTuple):
    """One order that `identify` tried, as an item of `Fit.candidates`.

    Attributes:
        order: The number of states.
        n_parameters: The number of independent parameters.
        cost: The `ml_cost` of the model that was compared, before the winner's last refinement.
        criterion: The Bayesian information criterion. The lowest wins.

    Examples:
        >>> omega = np.geomspace(0.1, 10, 20)
        >>> fit = ms.identify(ms.FRF.from_response(omega, 2 / (1j * omega + 1), std=0.01))
        >>> min(fit.candidates, key=lambda candidate: candidate.criterion).order
        1
    """

    order: int
    n_parameters: int
    cost: float
    criterion: float


@pytree
class Fit(Operators, Labelled):
    """A fitted model, and how far it can be trusted. Print it for a summary.

    It comes from `identify`, `fit` or `fit_time_domain`. `vmap` and `monte_carlo` return a stack of
    fits, of which `fits[i]` is one and `len(fits)` the number.

    In algebra a fit stands for its model, as in `fit * controller`, `fit[0, 1]` and `fit(1j)`.

    Test a fit with `if fit.converged:`. Like most objects, a `Fit` itself is always true.

    Attributes:
        model: The estimate.
        cost: Its `ml_cost`, or its `prediction_error` for a fit in the time domain, without any
            penalty. If Σ or the levels of several FRFs were estimated too, it is weighted by those.
        status: How the fit ended. It is the integer code of a `Status`, and prints by name.
        steps: The number of steps tried.
        dof: The number of real values in the data less the number of independent parameters, which
            is the expected cost.
        noise_cov: (n_y, n_y) the noise covariance Σ, if it was estimated jointly with the model;
            otherwise None.
        robust: Whether the covariance was taken from the residual. This is `errors` as a flag, for
            use under `jit`.
        exact: Whether the covariance of the data was exact, as in `FRF`.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> print(fit.dof, fit.errors, fit.std.round(3))
        5 noise [0.037 0.004 0.002]
    """

    model: Model
    cost: Float[Array, ""]
    status: Int[Array, ""] = viewed(by_name)
    steps: Int[Array, ""]
    dof: Int[Array, ""]
    noise_cov: Float[Array, "n_y n_y"] | None
    robust: Bool[Array, ""]
    _spread: Spread
    _candidates: Any  # a row for each order that was compared, padded with rows of zeros
    _tried_poles: Any  # a row (order, real part, imaginary part) for each pole, padded with zeros
    _route: Any  # the number that stands for the route; see `code_of`
    _level: NoiseLevel = static()
    _n_outputs: int = static()
    exact: bool = static()
    _sampling: Any = None  # as for an `FRF`

    def __init__(
        self,
        model: Model,
        cost: Float[Array, ""],
        status: Int[Array, ""],
        steps: Int[Array, ""],
        dof: Int[Array, ""],
        noise_cov: Float[Array, "n_y n_y"] | None,
        _spread: Spread,
        _level: NoiseLevel,
        _n_outputs: int,
        exact: bool,
        candidates: Sequence[Candidate] = (),
    ) -> None:
        set_fields(self, model=model, cost=cost, status=status, steps=steps, dof=dof, exact=exact)
        set_fields(self, noise_cov=noise_cov, _spread=_spread, _level=_level, _n_outputs=_n_outputs)
        set_fields(self, _candidates=candidate_table(candidates), robust=np.False_)
        set_fields(self, _tried_poles=None, _route=code_of(None))

    @property
    def _depth(self) -> int:
        return np.ndim(self.cost)

    @property
    def _labels(self) -> Labels:  # type: ignore[override]
        return self.model._labels

    def _shape(self) -> tuple[int, ...]:
        return self.model._shape()

    def _labelled(self, labels: Labels) -> "Fit":
        return replace(self, model=self.model._labelled(labels))

    def to_pandas(self) -> Any:
        """Make a frame of the parameters. For the modes use `fit.modes().to_pandas()`.

        This is a workflow: it needs concrete values.

        Returns:
            The columns `estimate` and `std`, with a row for each of `model.parameter_names`.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
            >>> print(fit.to_pandas().loc["den[1]", "std"].round(3))
            0.004
        """
        require_fit(self)
        estimate, std = to_host((self.model.theta, self.std))
        columns = {"parameter": self.model.parameter_names, "estimate": estimate, "std": std}
        return frame(columns).set_index("parameter")

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """A `Candidate` for each order that was compared, if `identify` chose the order."""
        if self._candidates is None:
            return ()
        if is_traced(self._candidates) or self._depth:
            raise ValueError("candidates are those of one concrete fit: use fits[i], outside jit")
        rows = np.asarray(self._candidates).tolist()
        return tuple(Candidate(int(n), int(size), *rest) for n, size, *rest in rows if n)

    @property
    def errors(self) -> str | np.ndarray:
        """The kind of covariance that this fit has, "noise" or "robust"; an array for a stack."""
        if is_traced(self.robust):
            raise ValueError("a traced fit's kind of errors is no text: use fit.robust")
        kinds = np.where(self.robust, "robust", "noise")
        return kinds if kinds.ndim else str(kinds)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solver reached a stationary point."""
        return to_device(local(self._code) == Status.CONVERGED.value)

    @property
    def _code(self) -> Int[Array, ""]:
        """`status` as the leaf that it is."""
        return vars(self)["status"]

    @property
    def message(self) -> str:
        """How the fit ended in words and, if it failed, why and what to try."""
        if is_traced(self._code) or self._depth:
            raise ValueError("a message is that of one concrete fit: use fits[i], outside jit")
        return summary.ending(Status(int(self._code)), int(self.steps))

    @property
    def route(self) -> Route | None:
        """How the fit was computed and why; None if it was saved without that."""
        if is_traced(self._route) or len(routes := routes_of(self._route)) > 1:
            raise ValueError("these fits may differ in their routes: use fits[i], outside jit")
        return next(iter(routes), None)

    def __getstate__(self) -> dict[str, Any]:
        # The routes' texts are pickled too, since the fit has only their numbers, which another
        # process could not look up.
        known = isinstance(self._route, np.ndarray | np.generic | Array) and not is_traced(self)
        return vars(self) | {"routes": routes_of(self._route) if known else set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_fields(self, **{"_route": code_of(None)} | state)
        for route in vars(self).pop("routes", ()):
            code_of(route)

    @property
    def cov(self) -> Float[Array, "n_theta n_theta"]:
        """(n_theta, n_theta) the first-order covariance of `model.theta`.

        It is zero for fixed parameters. If `errors` is "noise" it is (JᵀJ)⁻¹, where J is the
        derivative of the whitened residual, scaled for a noise level that is unknown or estimated
        at each line, and widened along a weakly determined delay. If some parameters are
        `undetermined` it is a generalised inverse, which is right for any quantity that the
        response determines. It takes no account of bounds or a penalty.
        """
        return to_device(self._over_spreads(lambda spread: spread.dense().covariance))

    @property
    def covariance(self) -> Float[Array, "n_theta n_theta"]:
        """Another name for `cov`."""
        return self.cov

    @property
    def std(self) -> Float[Array, " n_theta"]:
        """(n_theta,) the standard errors of `model.theta`; infinite where `undetermined`."""
        return to_device(self._over_spreads(Spread.std))

    @property
    def undetermined(self) -> Bool[Array, " n_theta"]:
        """(n_theta,) flags for the parameters that can change without changing the cost.

        They do so along with others. In a state space or a mode shape some always can.
        """
        std = self._over_spreads(Spread.std)
        return to_device(namespace(std).isinf(std))

    @property
    def p_value(self) -> Float[Array, ""]:
        """The chance that noise alone leaves a cost this high, by its χ² or F law.

        A tiny value says that the model misses something. NaN if there is nothing to test by.
        """
        return to_device(self._level.p_value(self.cost, self.dof, self._n_outputs))

    def _over_spreads(self, function: Callable[[Spread], Any]) -> Any:
        plain = self._spread.directions is None
        return over_stack(function, self._spread, 0 if plain else self._depth)

    def modes(self) -> Modes:
        """List the natural frequencies, damping ratios and shapes, with their standard errors.

        This is a workflow: it needs concrete values.

        Returns:
            The modes, by ascending frequency.

        Raises:
            ValueError: If the model is not rational, or the fit is traced, a stack or not finite.
                Under `jit`, use `propagate` with `poles`.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
            >>> modes = fit.modes()
            >>> print(modes.frequency.round(2), modes.frequency_std.round(3))
            [2.] [0.001]
        """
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
        lines = [f"{self.model!r}: {self.message}"]
        if int(self.status) != Status.NOT_FINITE:
            lines += [
                verdict(self),
                f"standard errors: {summary.kind_of_errors(bool(self.robust))}",
                *([f"route: {self.route}"] if self.route else []),
                "",
                *summary.estimates(self.model, self._spread),
            ]
            lines += ["", *summary.comparison(self.candidates)] if self.candidates else []
        return "\n".join(lines)


def candidate_table(candidates: Sequence[Candidate]) -> np.ndarray | None:
    """The candidates as an array whose shape hardly ever varies, so that fits can be stacked."""
    if not candidates:
        return None
    return np.pad(np.array(candidates, float), ((0, -len(candidates) % _CANDIDATE_ROWS), (0, 0)))


def pole_table(tried: Mapping[int, np.ndarray]) -> np.ndarray | None:
    """The real poles and the upper ones of each order, as an array like `candidate_table`."""
    rows = [(n, x.real, x.imag) for n, poles in tried.items() for x in poles if x.imag >= 0]
    return np.pad(np.array(rows), ((0, -len(rows) % _POLE_ROWS), (0, 0))) if rows else None


def tried_poles(fit: Fit) -> dict[int, np.ndarray]:
    """The inverse of `pole_table`, for one concrete fit."""
    rows = np.zeros((0, 3)) if fit._tried_poles is None else np.asarray(fit._tried_poles, float)
    return {int(n): rows[rows[:, 0] == n, 1:] @ [1, 1j] for n in np.unique(rows[:, 0]) if n}


def verdict(fit: Fit) -> str:
    """The goodness-of-fit test in one sentence."""
    return summary.verdict(
        float(fit.cost), int(fit.dof), float(fit.p_value), fit.exact, bool(fit.robust)
    )


def require_fit(fit: object) -> None:
    """Raise unless `fit` is one Fit."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"expected a Fit, but got a {type(fit).__name__}: pass what fit or identify returned"
        )
    if np.ndim(fit.cost) != 0:
        raise ValueError("this Fit is a batch of several: use jax.vmap, or pick one with fits[i]")
    fit.model._refresh()


def with_origin(fit: Fit, frfs: Sequence[Any], start: Model | None = None) -> Fit:
    """The fit with the names of its FRFs or else of its start, and with how they were sampled."""
    records = [x._sampling for x in frfs]
    alike = len(records) == 1 or (
        not is_traced(records) and all(np.array_equal(x, records[0]) for x in records)
    )
    # A traced model keeps the structure of its start, so that `scan` and `cond` can exchange them.
    labels = Labels.of(start) if start is not None and is_traced(fit) else Labels.of(*frfs, start)
    return replace(fit._labelled(labels), _sampling=to_device(records[0]) if alike else None)


def with_route(fit: Fit, route: Route | None) -> Fit:
    return replace(fit, _route=to_device(code_of(route)))
