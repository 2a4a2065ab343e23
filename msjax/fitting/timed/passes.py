"""Fitting the plant and the noise in turn, until the weights no longer move the fit."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np

from msjax._arrays import constant, is_traced, namespace, repeat_while
from msjax._pytree import replace
from msjax.fitting.solve.solver import Solution
from msjax.fitting.timed.collection import Collection

# A pass descends until a step would gain less than _TOLERANCE·σ².
# Derived: the estimate is then within √0.01 = 0.1 standard errors of that pass's optimum.
_TOLERANCE = 0.01
# Convention: beyond _MANY_VALUES values the tolerance is relative. Weights depend on the size of
# the residual, which a smaller gain does not change.
_MANY_VALUES = 1000
# Convention: a limit on work. The weights of any pass give a consistent fit.
_MOST_PASSES = 6


class OnRecords(Protocol):
    """A `Problem` whose data are a `Collection`."""

    @property
    def records(self) -> Collection: ...

    def start(self) -> Any: ...

    def variables(self, solution: Solution) -> Any: ...

    def moved(self, x: Any, records: Collection) -> Self:
        """The problem that starts at x, on these records as they are centred."""

    def delay_at(self, x: Any) -> Any:
        """The delays (1 or n_y, 1 or n_u), or None."""

    def errors_at(self, z: Any) -> list[Any]:
        """Each part's whitened error (n_y, lines)."""

    def signals_at(self, x: Any) -> list[Any]:
        """For each part, whitened signals that span the slopes of the model's outputs."""


P = TypeVar("P", bound=OnRecords)


def settled(
    problem: P, solve: Callable[[Any, Any], Solution], slots: int, most: int = _MOST_PASSES
) -> P:
    """The problem for the last descent, with final weights and a start close to its optimum.

    The weights are constants to autodiff. With a reference the cost sees only what correlates with
    the slopes that the reference alone would cause, which is the optimal instrumental variable of
    Gilson and Van den Hof (2005).

    Args:
        solve: descends a problem to a relative tolerance.
        slots: under a trace, the most samples that a delay may make useless.
        most: the most passes.
    """
    frozen, traced = constant(problem), is_traced(problem)
    base, x = frozen.records, frozen.start()
    xp, gaps = namespace(frozen), [part.noise.gaps for part in base.parts]

    def renewed(x: Any, records: Collection, errors: list[Any]) -> tuple:
        """The whitening of each part for a descent from x."""
        delay = frozen.delay_at(x)
        records = records.without_lead_in(delay, gaps, slots if traced else None)
        if any(part.explained is not None for part in records.parts):
            clean = records.mapped(lambda part: part.open_loop())
            signals = frozen.moved(x, clean).signals_at(x)
            records = records.mapped(_instrumented, signals, errors)
        return tuple(replace(x.noise, basis=None) if traced else x.noise for x in records.parts)

    def posed(problem: P, x: Any, noises: tuple) -> P:
        records = problem.records.mapped(lambda part, noise: replace(part, noise=noise), noises)
        return problem.moved(x, records.centred(frozen.delay_at(x)))

    def advance(state: tuple) -> tuple:
        x, noises, _, number = state
        current = posed(frozen, x, noises)
        solution = solve(current, _TOLERANCE / min(base.n_values, _MANY_VALUES))
        x = xp.where(xp.isfinite(solution.x), solution.x, x)
        plain = current.records.mapped(_uninstrumented)
        errors = plain.unwhitened(current.moved(x, plain).errors_at(current.variables(solution)))
        noises = _like(renewed(x, plain.reweighted(errors, not traced), errors), noises, traced)
        moving = ((number == 0) | (solution.steps > 0)) & xp.isfinite(solution.local.value)
        return x, noises, moving, number + 1

    nothing = [0 * part.outputs for part in base.parts]
    if traced:
        base, x = _padded(base), x + 0 * base.squares()
    first = renewed(x, base, nothing)
    state = x, first, xp.asarray(True), np.int32(0)
    x, noises, _, _ = repeat_while(lambda s: s[2] & (s[3] < most), advance, state)
    last = posed(problem, x, noises)
    return last.moved(x, last.records.mapped(lambda part: replace(part, confined=True)))


def _instrumented(part: Any, signals: Any, error: Any) -> Any:
    if part.explained is None:
        return part
    return replace(part, noise=part.noise.instrumented(signals, error))


def _uninstrumented(part: Any) -> Any:
    return replace(part, noise=replace(part.noise, instruments=None, rest=None))


def _padded(records: Collection) -> Collection:
    """The records with white noise, in the shapes that any colour has under a trace."""
    flat = [(1 + 0 * x.outputs) / x.noise.scale[:, None] for x in records.parts]
    return records.reweighted(flat, False)


def _like(new: Any, old: Any, traced: bool) -> Any:
    return jax.tree.map(lambda a, b: a.astype(b.dtype), new, old) if traced else new
