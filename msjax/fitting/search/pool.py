"""The best model met so far at each order, and the ways to better them."""

from collections.abc import Iterator

import numpy as np

from msjax.fitting.search.delay import group_delay, scan_delays
from msjax.fitting.search.moves import grown, losses, pruned, regrouped
from msjax.fitting.search.refine import SMALL_ORDER, refine
from msjax.fitting.search.sections import Family, Sections
from msjax.fitting.search.target import Target
from msjax.fitting.search.vector_fitting import relocate, spread_poles, with_residues


class Pool:
    """Models of one family, fitted to one target. Every move passes on a None."""

    def __init__(self, family: Family, target: Target) -> None:
        self.family, self.target = family, target
        self.degrees = (2,) if family.numerator == "modal" else (2, 1)
        self.best: dict[int, Sections] = {}
        self._group_delay: float | None = None

    def offer(self, start: Sections | None) -> Sections | None:
        """Descend from `start`, and keep the result if it is the best of its order."""
        if start is None or not start.free().any():
            return None
        model = regrouped(refine(regrouped(start, self.target), self.target), self.target)
        if not np.isfinite(model.cost):
            return None
        if model.order not in self.best or model.cost < self.best[model.order].cost:
            self.best[model.order] = model
        return model

    def afresh(self, order: int, *, logarithmic: bool = False) -> None:
        """Offer starts from vector fitting."""
        family, target = self.family, self.target
        poles = spread_poles(target, order - family.fixed_order, logarithmic=logarithmic)
        starts = [(0.0, poles)]
        if family.delay:
            if self._group_delay is None:
                self._group_delay = group_delay(target)
            few = target.thinned(max(150, 6 * order))
            starts = scan_delays(family, few, poles, self._group_delay)
        for delay, poles in starts[: None if order <= SMALL_ORDER else 1]:
            poles, _ = relocate(family, target, poles, delay, 12)
            self.offer(with_residues(family, target, poles, delay))
            if self.explains(order):
                break

    def grow(self, model: Sections | None, degree: int) -> Sections | None:
        """Offer the model with one more section."""
        return None if model is None else self.offer(grown(model, self.target, degree)[0])

    def prune(self, model: Sections | None, degree: int) -> Sections | None:
        """Offer the model with one section fewer."""
        if model is None or not model.sections:
            return None
        return self.offer(pruned(model, losses(model, self.target), degree))

    def explains(self, order: int) -> bool:
        """Whether the best model of this order leaves no more than noise could."""
        dof = max(self.target.n_reals - self.family.n_parameters(order), 1)
        limit = (dof + 3 * np.sqrt(2 * dof)) * self.target.variance
        return order in self.best and self.best[order].cost <= limit

    def exchange(self, order: int, *, blindly: bool) -> None:
        """Trade the least useful sections for better ones, for as long as that pays.

        A trade is tried when the estimates of gain and loss favour it or, if `blindly`, whenever
        the model falls short of the noise level.
        """
        for _ in range(2 * order):
            model = self.best[order]
            if not (blindly and not self.explains(order)) and not self._promising(model):
                return
            if not any(self.best[order].cost < 0.98 * model.cost for _ in self._trades(model)):
                return

    def _trades(self, model: Sections) -> Iterator[Sections | None]:
        """Every way back to the same order through a larger model, one at a time."""
        larger = self.grow(model, 2)
        yield self.prune(larger, 2)
        if 1 in self.degrees:
            yield self.prune(self.prune(larger, 1), 1)
            larger = self.grow(model, 1)
            yield self.prune(larger, 1)
            yield self.grow(self.prune(larger, 2), 1)

    def _promising(self, model: Sections) -> bool:
        gain = max(grown(model, self.target, degree)[1] for degree in self.degrees)
        return gain > max(losses(model, self.target)[:-1].min(), self.target.price(model.cost) * 4)
