"""Limits and objectives, each as scores along the frequency axis whose largest one counts."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import concrete, is_traced, local, namespace, numeric
from msjax.loops.robust.peaks import BANDWIDTH_GAIN
from msjax.models.algebra.operations import system_of
from msjax.models.model import HasModel, Model, response_of
from msjax.models.sampled.system import DiscreteSystem

NAMES = ("S", "T", "KS", "GS", "K")
# Below the bandwidth S must fall by _SLOPE decades a decade, and from _DECADES lower down as fast
# as the loop's integrators let it. Convention: _SLOPE is a first-order loop's at its bandwidth.
# Without it the best S would lie flat just under 1/√2, and any change of gain would undo it.
_SLOPE, _DECADES = 0.5, 2
# Convention: without an integrator S cannot keep falling, and _LEVEL_SLOPE only keeps its bumps
# clear of 1/√2.
_LEVEL_SLOPE = 0.005
# Convention: the score of a node to which a goal does not apply, far below any that counts.
IDLE = -1e3


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """A limit or a weight as the user gave it: a number, a matrix, a model or a function."""

    given: Any
    what: str

    @staticmethod
    def of(given: Any, what: str) -> "Shape":
        if isinstance(given, Model | HasModel | DiscreteSystem):
            given = system_of(given)
        elif (library := type(given).__module__.partition(".")[0]) in ("control", "scipy"):
            raise ValueError(f"{what} is {library}'s own: convert it with from_{library}")
        elif not callable(given):
            given = numeric(given, what, finite=False)
            if given.ndim not in (0, 2):
                raise ValueError(f"{what} must be a number, a model or a function of omega")
        return Shape(given, what)

    def fixed(self) -> "Shape":
        """The same with no derivative."""
        if isinstance(self.given, Model) or not callable(self.given):
            return Shape(concrete(self.given, "tune"), self.what)
        return Shape(lambda omega: concrete(self.given(omega), "tune"), self.what)

    def at(self, omega: Any) -> Any:
        """(lines, rows, columns), with one row and column for a number."""
        if isinstance(self.given, Model):
            return local(response_of(self.given, omega))
        values = self.given(omega) if callable(self.given) else self.given
        values = numeric(values, self.what, dtype=complex, finite=False)
        if not callable(self.given) or not values.ndim:
            values = namespace(values).atleast_2d(values)
            return namespace(values).broadcast_to(values[None], (len(omega), *values.shape))
        if values.shape[0] != len(omega) or values.ndim not in (1, 3):
            raise ValueError(
                f"{self.what} gave shape {values.shape} for {len(omega)} frequencies: return one "
                "value for each"
            )
        return values if values.ndim == 3 else values[:, None, None]


class Transfer(NamedTuple):
    """A stack of closed-loop transfers, each with a `Shape` or None as its weight."""

    names: tuple[str, ...]
    weights: tuple[Shape | None, ...] = (None,)


class Scores(NamedTuple):
    """Scores, each a function of the log gains at two nodes, with its slopes by those."""

    values: np.ndarray
    nodes: np.ndarray  # (scores, 2)
    slopes: np.ndarray  # (scores, 2)

    @staticmethod
    def by_node(values: np.ndarray, slopes: Any = 1.0) -> "Scores":
        index, live = np.arange(len(values)), values > IDLE
        slopes = np.c_[slopes * live, 0 * index]
        return Scores(np.where(live | np.isnan(values), values, IDLE), np.c_[index, index], slopes)


@dataclasses.dataclass(frozen=True, eq=False)
class Goal:
    """A transfer whose largest singular value is held under a limit, or is minimised.

    Attributes:
        role: "robustness" comes first, then each "limit", and then the "objective".
    """

    transfer: Transfer
    role: str
    limit: Shape | None = None

    def log_limit(self, omega: np.ndarray) -> Any:
        if self.limit is None:
            return 0 * omega
        values = self.limit.at(omega)
        if values.shape[1:] != (1, 1):
            raise ValueError(
                f"{self.limit.what} must have one input and one output, since it bounds the "
                "largest singular value. For a weight on each channel, use an objective of weights"
            )
        xp, values = namespace(values), values[:, 0, 0]
        known = np.ones(1) if is_traced(values) else values
        negative = (known.real < 0) & (known.imag == 0) & (not isinstance(self.limit.given, Model))
        if (bad := np.isnan(known) | (known == 0) | negative).any():
            raise ValueError(
                f"{self.limit.what} is {known[bad][0].real:g} at {omega[bad][0]:.4g} rad/s, but "
                "must be positive. Infinity stands for no limit"
            )
        return xp.minimum(xp.log(abs(values)), -2 * IDLE)

    def scores(self, omega: np.ndarray, gains: np.ndarray, log_limit: np.ndarray) -> Scores:
        """From the log gains at ascending frequencies."""
        return Scores.by_node(gains - log_limit)


@dataclasses.dataclass(frozen=True, eq=False)
class Bandwidth(Goal):
    """Its largest score is minus the logarithm of the bandwidth, or of less if S falls too slowly.

    Attributes:
        integrators: the slope of log S at the lowest frequencies.
    """

    integrators: int = 1

    def below(self, omega: Any, gains: Any) -> tuple[Any, Any]:
        """The score of each node that lies below the bandwidth, and its slope by the gain."""
        xp, excess = namespace(gains), gains - np.log(BANDWIDTH_GAIN)
        near, far = (_SLOPE, self.integrators) if self.integrators else (_LEVEL_SLOPE,) * 2
        corner = -near * _DECADES * np.log(10)
        lower = xp.maximum(excess / near, corner / near + (excess - corner) / far)
        return lower - np.log(omega), xp.where(excess > corner, 1 / near, 1 / far)

    def scores(self, omega: np.ndarray, gains: np.ndarray, log_limit: np.ndarray) -> Scores:
        excess, at = gains - np.log(BANDWIDTH_GAIN), np.log(omega)
        k = int(np.argmax(np.r_[~(excess < 0), True]))
        values, slopes = self.below(omega, gains)
        # The node just above the first crossing stands for that crossing, and the later ones idle.
        found = Scores.by_node(np.where(np.arange(len(omega)) < max(k, 1), values, IDLE), slopes)
        crossing = Scores(np.array([-at[-1]]), np.zeros((1, 2), int), np.zeros((1, 2)))
        if 0 < k < len(omega):
            rise, run = excess[k] - excess[k - 1], at[k] - at[k - 1]
            share = -excess[k - 1] / rise
            crossing = Scores(
                np.array([-at[k - 1] - share * run]),
                np.array([[k - 1, k]]),
                np.array([[1 - share, share]]) * run / rise,
            )
        return Scores(*map(np.concatenate, zip(found, crossing, strict=True)))


def goals_of(limits: Any, objective: Any) -> list[Goal]:
    """The user's limits, and the objective unless it is a function."""
    if limits is None:
        limits = {"S": 2.0} if isinstance(objective, str) else {}
    goals = [
        Goal(Transfer((name,)), "limit", Shape.of(limit, f"the limit on {name}"))
        for name, limit in _by_name(limits, "limits", '{"S": 2.0}').items()
    ]
    if isinstance(objective, str) and objective == "bandwidth":
        return [*goals, Bandwidth(Transfer(("S",)), "objective")]
    if isinstance(objective, Callable) and not isinstance(objective, Model):  # type: ignore[arg-type]
        return goals
    if not isinstance(objective, Mapping) or not objective:
        raise ValueError(
            'objective must be "bandwidth", weights such as {"S": W1, "KS": W2}, or a function of '
            f"the Loop, but is {objective!r:.60}"
        )
    named = _by_name(objective, "objective", "")
    weights = tuple(Shape.of(x, f"the weight on {name}") for name, x in named.items())
    return [*goals, Goal(Transfer(tuple(named), weights), "objective")]


def _by_name(given: Any, what: str, example: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict such as {example}, but is {given!r:.60}")
    for name in given:
        if name not in NAMES:
            raise ValueError(f"{what} names {name!r}, but there are only {', '.join(NAMES)}")
    return {name: x for name, x in given.items() if x is not None}


def fixed(goal: Goal) -> Goal:
    """The goal with no derivative by its limit or its weights."""
    weights = tuple(x and x.fixed() for x in goal.transfer.weights)
    transfer = goal.transfer._replace(weights=weights)
    return dataclasses.replace(goal, transfer=transfer, limit=goal.limit and goal.limit.fixed())


def shapes_of(goal: Goal) -> list[Shape]:
    return [x for x in (goal.limit, *goal.transfer.weights) if x is not None]


def varies(goal: Goal) -> bool:
    """Whether a limit or a weight is traced."""
    return any(is_traced(x.at(np.ones(1))) for x in shapes_of(goal))
