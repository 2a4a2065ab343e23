"""The best model met so far at each order, and the moves that improve on them, on the host."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from msjax.fitting.search.descent import Solved, descend
from msjax.fitting.search.family import Family
from msjax.fitting.search.moves import best_addition, losses, regrouped
from msjax.fitting.search.policy import STEPS, TOLERANCE, is_explained, worth
from msjax.fitting.search.starts.delay import group_delays, scan_delays
from msjax.fitting.search.starts.fresh import SPARE_POLES, fresh_start
from msjax.fitting.search.starts.loewner import loewner_start
from msjax.fitting.search.starts.records import SCAN_POLES
from msjax.fitting.search.starts.vector_fitting import spread_poles
from msjax.fitting.sections.target import Target
from msjax.fitting.timed.target import RecordTarget
from msjax.models.sections import Sections

# Up to this order a fit is cheap, so the search tries several starts, and every way of adding or
# dropping a section. Tried: no case changes from half to twice this value.
SMALL_ORDER = 16
# A starting model gets up to _START_ROUNDS rounds of vector fitting.
# Tried: at half, 1 of 12 noisy plants ends in a local minimum; at twice, nothing changes.
_START_ROUNDS = 12
# A trade is worth trying if its new section is predicted to lower the cost by _MIN_TRADE_PRICES
# times the price. Trading goes on while each trade lowers the cost by _MIN_TRADE_GAIN·cost.
# Tried: no case changes from half to twice either value.
_MIN_TRADE_PRICES = 4
_MIN_TRADE_GAIN = 0.02

# Data count as nearly free of noise ("clean") if a model has cost < _CLEAN·Σ|data|². They count as
# "smooth" if cost < _SMOOTH·Σ|data|² and yet the residual is not white, as for exact values of an
# irrational function. Tried: no case changes from half to twice either value.
_CLEAN = 1e-6
_SMOOTH = 1e-10

# A record shows a pole to decay if it lasts _DECAYS time constants. A slower pole that leaves more
# than noise must lower the cost by the factor _SLOW_GAIN.
# Convention: 5 % of a free motion is then left at the record's end, and the gain is 3 dB.
_DECAYS, _SLOW_GAIN = 3.0, 2.0

# A callback that gets the order of each model that is tried.
Progress = Callable[[int], None]


def refine(family: Family, model: Sections, target: Target, max_steps: int = STEPS) -> Solved:
    """Descend far enough to compare models.

    A pole that is slower than a record can mimic any trend in it, through its initial state, and
    then ruins a simulation. So it must prove itself, by leaving only noise or by a large gain.
    """
    solved = descend(model, target, family.limits(model), max_steps, TOLERANCE)
    held = with_slowest(family, target)
    if held is family or not (solved.solution.x < held.limits(solved.model)[0]).any():
        return solved
    if is_explained(solved.model, family.n_parameters(model.order), target):
        return solved
    other = descend(solved.model, target, held.limits(solved.model), max_steps, TOLERANCE)
    return other if other.cost < _SLOW_GAIN * solved.cost else solved


def with_slowest(family: Family, target: Target) -> Family:
    """The family without the poles that records are too short to show decaying."""
    if not (isinstance(target, RecordTarget) and target.records.n_records and family.stable):
        return family
    longest = max(x.noise.n_samples * x.dt for x in target.records.parts)
    return dataclasses.replace(family, slowest=float(_DECAYS / longest))


def leaves_noise(family: Family, model: Sections, target: Target) -> bool:
    """`is_explained`, where the noise of records may have any level and any colour."""
    own = target.reweighted(model) if isinstance(target, RecordTarget) else target
    return bool(is_explained(model, family.n_parameters(model.order), own))


def is_smooth(family: Family, model: Sections, target: Target) -> bool:
    """Whether the model matches five digits of the data, yet leaves more than noise."""
    size = family.n_parameters(model.order)
    return bool(
        target.cost(model) < _SMOOTH * target.squares() and not is_explained(model, size, target)
    )


class Pool:
    """Models of one family, fitted to one target. A move that is given None returns None."""

    def __init__(self, family: Family, target: Target, progress: Progress) -> None:
        self.family, self.target, self.progress = family, target, progress
        self.degrees = (2,) if family.modal else (2, 1)
        # A model of records costs more, and a scan of their delays takes no more poles than this.
        self.small = SCAN_POLES if isinstance(target, RecordTarget) else SMALL_ORDER
        self.best: dict[int, Solved] = {}
        self._explains: dict[int, bool] = {}
        self._group_delays: np.ndarray | None = None

    def offer(self, start: Sections | None) -> Solved | None:
        """Descend from `start`, and keep the result if it is the best of its order."""
        if start is None or not len(start.den) or not np.isfinite(start.den).all():
            return None
        order = start.order
        self.progress(order)
        solved = refine(self.family, regrouped(self.family, start, self.target), self.target)
        if not np.isfinite(solved.cost):
            return None
        if order not in self.best or solved.cost < self.best[order].cost:
            self.best[order] = solved
            self._explains.pop(order, None)
        return solved

    def afresh(
        self,
        order: int,
        *,
        spare: int = SPARE_POLES,
        logarithmic: bool = False,
        clean: bool = False,
    ) -> None:
        """Offer starts from vector fitting and, for clean data, from the Loewner matrix."""
        family, target, n = self.family, self.target, order - self.family.fixed_order
        delays = [None]
        below = [known for known in self.best if self.small <= known < order]
        if below:
            # Reuse the delay of the largest model below this order. One that is not small
            # has found it already, so no scan is needed.
            delays = [self.best[max(below)].model.delay]
        elif family.delay is not None:
            if self._group_delays is None:
                self._group_delays = group_delays(target, family.delay)
            poles = spread_poles(target, n, logarithmic=logarithmic)
            count = 3 if order <= self.small else 1
            delays = scan_delays(family, target, poles, n, self._group_delays, count)
        for delay in delays:
            options = {"spare": spare, "logarithmic": logarithmic}
            self.offer(fresh_start(family, target, order, delay, _START_ROUNDS, **options))
            if self.explains(order):
                return
        clean = (clean and order in self.best) or self.is_clean(order)
        if clean and not isinstance(target, RecordTarget):
            self.offer(loewner_start(family, target, order, self.best[order].model.delay))

    def is_costly(self, order: int) -> bool:
        """Whether a model of this order takes so long to fit that only pairs of poles are tried."""
        return isinstance(self.target, RecordTarget) and order > SMALL_ORDER

    def is_clean(self, order: int) -> bool:
        """Whether the best model of this order matches three digits of the data."""
        return order in self.best and self.best[order].cost < _CLEAN * self.target.squares()

    def is_smooth(self, order: int) -> bool:
        """Whether the best model of this order matches five digits, yet leaves more than noise."""
        return order in self.best and is_smooth(self.family, self.best[order].model, self.target)

    def grow(self, solved: Solved | None, degree: int) -> Solved | None:
        """Offer the model with one more section."""
        if solved is None:
            return None
        section, _ = best_addition(self.family, solved.model, self.target, degree)
        return self.offer(solved.model.joined(section))

    def prune(self, solved: Solved | None, degree: int) -> Solved | None:
        """Offer the model without its least useful section of this degree."""
        if solved is None:
            return None
        model = regrouped(self.family, solved.model, self.target)
        if model is not solved.model:
            solved = refine(self.family, model, self.target, max_steps=0)
        loss = losses(solved.model, solved.root)[:, 0 if degree == 1 else 2]
        if not np.isfinite(loss).any():
            return None
        return self.offer(model.taken(np.arange(len(loss)) != np.nanargmin(loss)))

    def explains(self, order: int) -> bool:
        """Whether the best model of this order leaves only noise."""
        if order in self.best and order not in self._explains:
            self._explains[order] = leaves_noise(self.family, self.best[order].model, self.target)
        return self._explains.get(order, False)

    def exchange(self, order: int, *, blindly: bool) -> None:
        """Trade the least useful sections for better ones, for as long as that pays.

        A trade is tried when the estimates of gain and loss favour it or, if `blindly`, whenever
        the model leaves more than noise.
        """
        for _ in range(2 * order):
            solved = self.best[order]
            if not (blindly and not self.explains(order)) and not self._promising(solved):
                return
            enough = (1 - _MIN_TRADE_GAIN) * solved.cost
            if not any(self.best[order].cost < enough for _ in self._trades(solved)):
                return

    def _trades(self, solved: Solved) -> Iterator[Solved | None]:
        """Every way back to the same order through a larger model, one at a time."""
        larger = self.grow(solved, 2)
        yield self.prune(larger, 2)
        if 1 in self.degrees and not self.is_costly(solved.model.order):
            yield self.prune(self.prune(larger, 1), 1)
            larger = self.grow(solved, 1)
            yield self.prune(larger, 1)
            yield self.grow(self.prune(larger, 2), 1)

    def _promising(self, solved: Solved) -> bool:
        model, size = solved.model, self.family.n_parameters(solved.model.order)
        gain = max(best_addition(self.family, model, self.target, n)[1] for n in self.degrees)
        least = _MIN_TRADE_PRICES * worth(solved.cost, size, self.target)
        return gain > max(losses(model, solved.root).min(), least)
