"""Choosing the kind of a fit's covariance, and widening it where first order is not enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msjax._arrays import constant, dot, local, namespace
from msjax._batched import in_flagged_lanes
from msjax._types import AnyArray
from msjax.fitting.errors.acceptance import FEWEST_LINES, is_rejected
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.errors.sandwich import draws, n_draws
from msjax.fitting.errors.spread import Spread
from msjax.frf.frf import FRF
from msjax.frf.noise.level import NoiseLevel

_KINDS = ("auto", "noise", "robust")
# A delay's standard error σ is widened until ±_INTERVAL_SIGMAS·σ is a true confidence interval.
# Derived: ±3σ is the interval of 99.7 %.
_INTERVAL_SIGMAS = 3.0
# A delay's standard error is left as it is if it would grow by a factor below _LEAST_WIDENING.
# Tried: with this value from 1.05 to 1.2, ±3σ covers the true delay in all 12 records. With no
# widening, it does in 11.
_LEAST_WIDENING = 1.1
# Convention: a limit on work. Widening a delay's standard error takes a pass over the lines, so it
# is done only for the first MOST_DELAYS delays.
MOST_DELAYS = 8


@dataclass(frozen=True)
class Errors:
    """The kind of covariance that was asked for, and what is known of the noise.

    With `from_residual` the weights were estimated from the residual, whose size so says nothing.
    """

    kind: str
    level: NoiseLevel
    exact: bool
    from_residual: bool = False


def errors_for(frf: FRF, kind: str) -> Errors:
    """The request, checked."""
    require_kind(kind)
    return Errors(kind, frf.noise_level, frf.exact)


def require_kind(kind: str) -> None:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f'errors must be "auto", "noise" or "robust", but is {kind!r}')


def chosen_spread(errors: Errors, optimum: Optimum, scatter: Any) -> tuple[Spread, Any]:
    """The spread to report, and whether it is the robust one. `scatter` is as in `Task`."""
    spread, at, cost, dof = optimum.spread, optimum.linearised, optimum.cost, optimum.dof
    xp, level = namespace(spread, cost), errors.level
    stated = level.inflation(optimum.n_outputs) * level.variance(cost, dof)
    if errors.kind == "noise" or at is None:
        return spread.scaled(stated), xp.asarray(False)
    robust = (
        xp.asarray(True)
        if errors.kind == "robust"
        else is_rejected(at, None if errors.from_residual else level, *constant((cost, dof)))
    )
    if errors.kind == "auto":
        robust = robust & (dof > 0)
    found = cost / xp.where(dof > 0, dof, xp.where(robust, np.nan, 1)).astype(cost.dtype)
    factor = xp.where(robust, found, stated)
    if len(at.omega) < FEWEST_LINES:
        return spread.scaled(factor), robust
    none = xp.zeros((n_draws(at.error.size), spread.n_coordinates), cost.dtype)
    # With few degrees of freedom, as with few lines, the sandwich formula is not used. The
    # covariance is then (JᵀJ)⁻¹ times the cost per degree of freedom.
    shaped = robust & (dof >= FEWEST_LINES)
    scaled = spread.with_draws(none, xp.asarray(False), factor)
    operands = spread, at, scatter, factor, optimum.from_prior
    return in_flagged_lanes(shaped, _sandwiched, operands, scaled), robust


def _sandwiched(operands: tuple) -> Spread:
    spread, at, scatter, factor, from_prior = operands
    drawn = draws(at.formed(), scatter)
    found = spread.with_draws(drawn, drawn.any(), factor)
    if from_prior is None:
        return found
    return found._replace(covariance=found.covariance + drawn.any() * from_prior)


def delay_curvature(spread: Spread, slope: AnyArray, bend: Callable[[AnyArray], Any]) -> Any:
    """κ such that a change τ of a delay, with all else following, moves the response by τ + κτ².

    Args:
        slope: the delay's derivative by the first coordinates of the spread (JᵀJ)⁻¹.
        bend: for a change d of those, ½·⟨G′d, G″[d, d]⟩ / ⟨G′d, G′d⟩ under the weights.
    """
    xp, (moved, std) = namespace(spread, slope), _delay_error(*constant((spread, slope)))
    return xp.nan_to_num(xp.abs(constant(bend(moved))) / xp.where(std > 0, std, np.inf))


def widened_for_delay(spread: Spread, slope: AnyArray, curvature: Any) -> Spread:
    """The spread, wider along a delay's error if the cost flattens out in that direction.

    Where the response falls as 1/ω² or faster, other residues mimic a delay to first order. The
    estimate then lies on the flank of a fold, whose slope overstates what the data know.
    """
    xp, (moved, std) = namespace(spread, slope, curvature), _delay_error(spread, slope)
    # A change τ of the delay raises the cost by ((τ − κτ²)/σ)², where κ is `curvature`. With z =
    # _INTERVAL_SIGMAS, that reaches z² at τ = factor·z·σ, so σ is widened by `factor`.
    factor = 2 / (1 + xp.sqrt(xp.maximum(1 - 4 * _INTERVAL_SIGMAS * curvature * constant(std), 0)))
    extra = moved * xp.sqrt(xp.where(factor > _LEAST_WIDENING, factor**2 - 1, 0))
    return spread._replace(covariance=spread.covariance + extra[:, None] * extra[None])


def _delay_error(spread: Spread, slope: AnyArray) -> tuple[Any, Any]:
    """How the coordinates move with one standard error of the delay, and that error."""
    xp = namespace(spread, slope)
    moved = dot(local(spread.covariance)[:, : len(slope)], slope)
    variance = (moved[: len(slope)] * slope).sum()
    std = xp.sqrt(xp.where(variance > 0, variance, 1))
    return moved / std, std * (variance > 0)
