"""A fit in words and tables."""

import contextlib
from collections.abc import Sequence

import numpy as np

from msjax.fitting.errors.spread import Spread
from msjax.fitting.result.modes import modes_of
from msjax.fitting.solve.status import Status
from msjax.models.modal import Modal
from msjax.models.model import Model, delay_names
from msjax.models.parametric import Parametric
from msjax.models.state_space import StateSpace

# A fit is reported to miss something if its p-value is below SIGNIFICANCE.
# Derived: that happens to one correct model in a hundred.
SIGNIFICANCE = 0.01
# Convention: a model with more than _MAX_LISTED parameters, which is about a screenful, is printed
# as a table of its modes.
_MAX_LISTED = 24

_ENDINGS = {
    Status.CONVERGED: "converged in {} steps",
    Status.MAX_STEPS: (
        "NOT CONVERGED: still descending after {} steps. Fit again from fit.model or raise "
        "max_steps; if spare poles are cancelling each other, lower the order"
    ),
    Status.STALLED: (
        "NOT CONVERGED: stalled after {} steps, since no step lowers the cost although its "
        "gradient is not zero. Find a better start, as with identify, or make the response smooth "
        "in the parameters"
    ),
    Status.NOT_FINITE: (
        "FAILED: the cost is not finite, as when the data or the start contain NaN. Repeat the "
        "call outside jit and vmap, where an error names the cause"
    ),
}


def ending(status: Status, steps: int) -> str:
    """How the solver ended and, if it failed, what to try."""
    return _ENDINGS[status].format(steps)


def estimates(model: Model, spread: Spread) -> list[str]:
    """A table of the modes, or of the parameters, with their standard errors."""
    names, theta, std = model.parameter_names, np.asarray(model.theta), np.asarray(spread.std())
    by_modes = isinstance(model, StateSpace | Modal) or (
        len(names) > _MAX_LISTED and not isinstance(model, Parametric)
    )
    modes = None
    if by_modes:
        with contextlib.suppress(ValueError):  # If a pole is infinite, list the parameters.
            modes = modes_of(model, spread)
    if modes is not None:
        rows = [
            (
                with_error(w / (2 * np.pi), dw / (2 * np.pi)),
                with_error(w, dw),
                with_error(100 * z, 100 * dz) if p.imag else _real_pole(p.real),
            )
            for p, w, dw, z, dz in zip(*modes, strict=True)
        ]
        lines = table(("frequency (Hz)", "(rad/s)", "damping (%)"), rows)
        for k, name in enumerate(delays := delay_names(model)):
            lines.append(f"{name} (s): {with_error(theta[k - len(delays)], std[k - len(delays)])}")
        return lines
    listed = [(n, with_error(v, e)) for n, v, e in zip(names, theta, std, strict=True)]
    return table(("parameter", "estimate ± standard error"), listed)


def comparison(candidates: Sequence[tuple[int, int, float, float]]) -> list[str]:
    """A table of the orders that were tried."""
    best = min(criterion for *_, criterion in candidates)
    words = {best: "chosen", np.inf: "simulates worse from rest"}
    rows = [
        (str(order), f"{cost:.6g}", words.get(criterion, f"+{criterion - best:.1f}"))
        for order, _, cost, criterion in candidates
    ]
    return table(("order", "cost", "criterion"), rows)


def verdict(cost: float, dof: int, p: float, exact: bool, robust: bool) -> str:
    """The goodness-of-fit test in one sentence."""
    head = f"cost {cost:.6g} on {dof} degrees of freedom"
    if np.isnan(p):
        reason = "the model can match any data" if dof <= 0 else "the noise level is unknown"
        return f"{head}: no test of the fit, as {reason}"
    head += f" (p {'< 1e-6' if p < 1e-6 else f'= {p:.2g}'}{'' if exact else ', approximate'})"
    if p > 1 - SIGNIFICANCE / 10 and robust:
        ratio = np.sqrt(cost / dof)
        return f"{head}: the residual is {ratio:.3g} times the noise, which is overstated"
    if p >= SIGNIFICANCE:
        return f"{head}: the model explains the data to the noise level"
    return (
        f"{head}: the residual is {np.sqrt(cost / dof):.3g} times the noise, so the model misses "
        f"something{'' if robust else ' and the standard errors are too small'}"
    )


def kind_of_errors(robust: bool) -> str:
    """Where the standard errors come from."""
    return "robust, from the residual" if robust else "from the noise model"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "   ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]


def _real_pole(value: float) -> str:
    return "pole at zero" if value == 0 else "real pole" if value < 0 else "real pole, unstable"


def with_error(value: float, error: float) -> str:
    """Two digits of the error, and the value to the same place: '139.0 ± 4.0'."""
    if np.isinf(error):
        return f"{value:.4g} (not determined)"
    if not error > 0:
        return f"{value:.6g}"
    error = float(f"{error:.2g}")
    places = 1 - int(np.floor(np.log10(error)))
    if -3 <= places <= 7 and abs(value) < 1e7:
        return " ± ".join(f"{round(float(x), places):.{max(places, 0)}f}" for x in (value, error))
    digits = np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(np.clip(digits, 2, 10))}g}".rstrip(".") + f" ± {error:#.2g}".rstrip(".")
