"""The accuracy of an estimator at each point of a sweep."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from msjax._arrays import confidence_level, is_traced, numeric
from msjax._frames import frame
from msjax._types import ArrayLike, PyTree
from msjax.fitting.errors.spread import spread_of
from msjax.fitting.result.fit import Fit
from msjax.models.model import Model, same_structure
from msjax.studies.sweep import Sweep, SweepSummary, points_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepTable:
    """The accuracy of an estimator along a sweep, from `sweep_table`.

    Print it, or draw it with `plot_sweep`. The statistics have the shape (points, parameters), and
    leave out the failed runs. One that the arguments of `sweep_table` did not allow is NaN.

    Attributes:
        over: The value of each keyword at each point.
        names: The names of the parameters.
        bias: The mean error.
        scatter: The sample standard deviation of the estimates.
        rms: The root mean square error.
        reported: The median of the standard errors that the runs reported.
        bound: The Cramér-Rao bound on `scatter`. It is infinite for an undetermined parameter.
        coverage: The share of runs whose normal interval at `level` contains the true value.
        level: The coverage that those intervals claim.
        n_runs: (points,) the number of runs, failed ones included.
        n_failed: (points,) the number of runs that failed.

    Examples:
        >>> def trial(key, noise):
        ...     return 3 + noise * jax.random.normal(key)
        >>> over = {"noise": [0.1, 0.4]}
        >>> table = ms.sweep_table(ms.monte_carlo(trial, 0, 1000, over=over), 3.0, over)
        >>> print(table.rms.shape, table.n_failed)
        (2, 1) [0 0]
    """

    over: dict[str, list[Any]]
    names: tuple[str, ...]
    bias: np.ndarray
    scatter: np.ndarray
    rms: np.ndarray
    reported: np.ndarray
    bound: np.ndarray
    coverage: np.ndarray
    level: float
    n_runs: np.ndarray
    n_failed: np.ndarray

    def to_pandas(self) -> Any:
        """Make a frame with a row for each parameter at each point.

        This is a workflow: it needs concrete values.

        Returns:
            A column for each keyword of the sweep, then `parameter`, the statistics and the counts.

        Examples:
            >>> def trial(key, noise):
            ...     return noise * jax.random.normal(key)
            >>> over = {"noise": [0.1, 0.4]}
            >>> runs = ms.monte_carlo(trial, 0, 99, over=over)
            >>> print(ms.sweep_table(runs, 0.0, over).to_pandas()["noise"].values)
            [0.1 0.4]
        """
        point, parameter = np.indices(self.bias.shape).reshape(2, -1)
        columns: dict[str, Any] = {"parameter": np.array(self.names)[parameter]}
        for name in (
            "bias",
            "scatter",
            "rms",
            "reported",
            "bound",
            "coverage",
            "n_runs",
            "n_failed",
        ):
            values = getattr(self, name)
            columns[name] = values.ravel() if values.ndim == 2 else values[point]
        swept = {
            f"{x}_value" if x in columns else x: [y[j] for j in point] for x, y in self.over.items()
        }
        return frame(swept | columns)

    def __repr__(self) -> str:
        statistics = {
            "bias": (self.bias, ".3g"),
            "scatter": (self.scatter, ".3g"),
            "RMS error": (self.rms, ".3g"),
            "reported": (self.reported, ".3g"),
            "Cramér-Rao": (self.bound, ".3g"),
            f"{100 * self.level:g} % coverage": (100 * self.coverage, ".1f"),
        }
        order = list(np.ndindex(len(self.names), len(self.n_runs)))
        columns = [["parameter", *("" if j else self.names[i] for i, j in order)]]
        for name, values in self.over.items():
            columns.append([name, *(point_label(values[j], j) for _, j in order)])
        for title, (numbers, style) in statistics.items():
            if not np.isnan(numbers).all():
                cells = [format(numbers[j, i], f"#{style}").rstrip(".") for i, j in order]
                columns.append([title, *("-" if cell == "nan" else cell for cell in cells)])
        columns.append(["failed", *(f"{self.n_failed[j]}/{self.n_runs[j]}" for _, j in order)])
        first, *rest = (max(map(len, column)) for column in columns)
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, rest)])
            for name, *cells in zip(*columns, strict=True)
        )


def point_label(value: object, index: int) -> str:
    """A number or a text as it is, and anything else by its position."""
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value) if isinstance(value, int | str | None) else f"#{index}"


def sweep_table(
    runs: Fit | Model | ArrayLike | SweepSummary,
    truth: Model | ArrayLike | Callable[..., Model | ArrayLike],
    over: Sweep,
    *,
    std: ArrayLike | None = None,
    information: Callable[..., ArrayLike] | None = None,
    failed: ArrayLike | None = None,
    level: float = 0.95,
) -> SweepTable:
    """Tabulate how accurate an estimator is at each point of a sweep.

    The table gives bias, scatter, RMS error, the Cramér-Rao bound, coverage and failures. A run
    counts as failed if its estimate is not finite, if its fit did not converge, or if `failed`
    marks it.

    This is a workflow: it needs concrete values.

    Args:
        runs: What `monte_carlo(..., over=over)` returned for a trial that gives a `Fit`, a model or
            a real array, with the axes (points, runs, ...). A summary has no single runs, and so
            gives no coverage.
        truth: The true model, an array in the shape of one estimate, or a function of the sweep's
            keywords that returns either.
        over: The sweep, as it was given to `monte_carlo`.
        std: The standard errors that the runs reported, in the shape of the estimates. Fits bring
            their own.
        information: A function of the sweep's keywords that returns the Fisher information of the
            parameters, such as a call of `fisher_information`. It gives the Cramér-Rao bound, in
            which parameters that were fixed count as known.
        failed: (points, runs) flags for further runs to leave out.
        level: The probability that the intervals estimate ± z·std claim, whose coverage is counted.

    Returns:
        The table. Print it, or draw it with `plot_sweep`.

    Raises:
        ValueError: If the runs do not match `over` or the truth.

    Examples:
        >>> def trial(key, noise):
        ...     return 3 + noise * jax.random.normal(key)
        >>> over = {"noise": [0.1, 0.4]}
        >>> table = ms.sweep_table(ms.monte_carlo(trial, 0, 1000, over=over), 3.0, over)
        >>> print(table.scatter[:, 0].round(1))
        [0.1 0.4]
    """
    points, level = points_of(over), confidence_level(level)
    if is_traced(runs):
        raise ValueError("a table needs concrete runs: make it outside jit, vmap and grad")
    if not (information is None or callable(information)):
        raise ValueError(
            "information must be a function of the sweep's keywords, such as "
            "lambda var: ms.fisher_information(plant, u, dt, n_samples, var)"
        )
    if isinstance(runs, SweepSummary):
        if std is not None or failed is not None:
            raise ValueError("a summary has no single runs: leave out std and failed")
        results, estimates = runs.mean, _values(runs.mean, "runs")[:, None]
    else:
        results, estimates = runs, _values(runs, "runs")
    if estimates.ndim < 2 or len(estimates) != len(points):
        raise ValueError(
            f"runs has shape {estimates.shape}, but its axes must be (points, runs, ...) with "
            f"{len(points)} points: pass the same over as to monte_carlo"
        )
    names = _names(results, estimates.shape[2:])
    true = [_truth(truth, point, results, estimates.shape[2:]) for point in points]
    errors = (estimates - np.array(true)[:, None]).reshape(*estimates.shape[:2], -1)

    if isinstance(runs, SweepSummary):
        n_runs, n_failed = runs.n_runs, runs.n_failed
        bias, scatter = errors[:, 0], _values(runs.std, "runs").reshape(len(points), -1)
        count = np.maximum(n_runs - n_failed, 1)[:, None]
        rms = np.sqrt(bias**2 + np.where(count > 1, scatter**2 * (count - 1) / count, 0))
        reported, coverage = np.full((2, *bias.shape), np.nan)
        known = scatter == 0
    else:
        spreads = _reported(runs, std, estimates.shape).reshape(errors.shape)
        bad = _failures(runs, failed, errors)
        n_runs, n_failed = np.full(len(points), errors.shape[1]), bad.sum(axis=1)
        rows = [_row(e[~b], s[~b], level) for e, s, b in zip(errors, spreads, bad, strict=True)]
        bias, scatter, rms, reported, coverage = np.stack(rows, axis=1)
        known = (reported == 0) | (scatter == 0)
    bound = np.full(bias.shape, np.nan)
    if information is not None:
        bound = np.array([_bound(information(**p), k) for p, k in zip(points, known, strict=True)])
    columns = {name: [point[name] for point in points] for name in over}
    return SweepTable(
        columns, names, bias, scatter, rms, reported, bound, coverage, level, n_runs, n_failed
    )


def _model(result: PyTree) -> Model | None:
    model = result.model if isinstance(result, Fit) else result
    return model if isinstance(model, Model) else None


def _values(result: PyTree, name: str) -> np.ndarray:
    if (model := _model(result)) is not None:
        return np.asarray(model.theta, float)
    if isinstance(result, dict) or (name == "runs" and isinstance(result, tuple)):
        raise ValueError(f"{name} holds several results: pass the one to tabulate")
    return numeric(result, name, finite=name == "truth")


def _names(results: PyTree, shape: tuple[int, ...]) -> tuple[str, ...]:
    if (model := _model(results)) is not None:
        return model.parameter_names
    return tuple(f"result{list(index) or ''}".replace(" ", "") for index in np.ndindex(shape))


def _truth(truth: Any, point: dict[str, Any], results: PyTree, shape: tuple[int, ...]) -> Any:
    value = truth(**point) if callable(truth) and not isinstance(truth, Model | Fit) else truth
    true, fitted = _model(value), _model(results)
    if true and fitted and not same_structure(true, fitted):
        raise ValueError(
            f"truth is a {type(true).__name__} with the parameters {true.parameter_names}, unlike "
            f"the {type(fitted).__name__} of the runs: give it in their structure"
        )
    values = _values(value, "truth")
    if values.shape not in [(), shape]:
        raise ValueError(
            f"truth has shape {values.shape}, but one estimate has shape {shape}. If it changes "
            "from point to point, pass a function of the sweep's keywords"
        )
    return np.broadcast_to(values, shape)


def _reported(runs: PyTree, std: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if std is None:
        return np.asarray(runs.std, float) if isinstance(runs, Fit) else np.full(shape, np.nan)
    spreads = numeric(std, "std", finite=False)
    if spreads.shape != shape:
        raise ValueError(f"std has shape {spreads.shape}: give one for each estimate, {shape}")
    return spreads


def _failures(runs: PyTree, failed: ArrayLike | None, errors: np.ndarray) -> np.ndarray:
    bad = ~np.isfinite(errors).all(axis=2)
    if isinstance(runs, Fit):
        bad |= ~np.asarray(runs.converged)
    if failed is not None:
        marked = np.asarray(failed)
        if marked.dtype != bool or marked.shape != bad.shape:
            raise ValueError(f"failed must hold True or False for each run, in shape {bad.shape}")
        bad |= marked
    return bad


def _row(errors: np.ndarray, spreads: np.ndarray, level: float) -> np.ndarray:
    """Bias, scatter, RMS error, reported error and coverage, from (runs, parameters)."""
    none = np.full(errors.shape[1], np.nan)
    if not len(errors):
        return np.stack([none] * 5)
    # Subtract the first run, so that a fixed parameter gets a scatter of exactly zero.
    scatter = (errors - errors[:1]).std(axis=0, ddof=1) if len(errors) > 1 else none
    reported = np.median(spreads, axis=0)
    covered = np.abs(errors) <= scipy.special.ndtri((1 + level) / 2) * spreads
    # A fixed or an undetermined parameter has no interval to test.
    coverage = np.where((reported > 0) & np.isfinite(reported), covered.mean(axis=0), np.nan)
    rms = np.sqrt((errors**2).mean(axis=0))
    return np.stack([errors.mean(axis=0), scatter, rms, reported, coverage])


def _bound(information: ArrayLike, known: np.ndarray) -> np.ndarray:
    matrix, size = numeric(information, "information"), len(known)
    if matrix.shape != (size, size) and not matrix.size == size == 1:
        raise ValueError(
            f"information returned shape {matrix.shape}, but there are {size} parameters: "
            f"return a {size}×{size} matrix"
        )
    # Keep a float32 matrix in float32, since its precision sets what counts as singular.
    single = getattr(information, "dtype", None) == np.float32
    matrix = matrix.reshape(size, size).astype(np.float32 if single else float)
    bound = np.zeros(size)
    if not known.all():
        free = matrix[np.ix_(~known, ~known)]
        bound[~known] = np.where(np.diag(free) > 0, spread_of(free).std(), np.inf)
    return bound
