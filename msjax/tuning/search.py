"""From several starts to the best controller: rounds of descent, and a race between the starts."""

from collections.abc import Callable, Sequence

import numpy as np

from msjax.tuning.cases import CHUNK
from msjax.tuning.descent import MARGIN, Point, Round, Task, point_at
from msjax.tuning.inspection import FINE, ROUGH, gaps_of, peaks_of

# Convention: limits on work. A round has at most _ROUND_STEPS steps.
_ROUND_STEPS = 50
# A descent has settled when two rounds in a row gain less than _SETTLED, in the logarithm.
# Tried: no result moves by 1 % from half to twice this value.
_SETTLED = 2e-5
# Convention: a descent gives up when _MOST_REFUSALS rounds in a row end worse than they began.
_MOST_REFUSALS = 6


class Descent:
    """The rounds from one start. `best` is the best point so far, by its `rank`."""

    def __init__(self, task: Task, point: Point, report: Callable[[Point], None]) -> None:
        self.task, self.point, self.best, self.report = task, point, point, report
        self.stage, self.squarings, self.steps, self.settled = point.stage, ROUGH, 0, False
        self._extra = [np.zeros(0)] * len(task.cases)
        self._refusals = self._stalls = 0
        self.price = 1.0

    def run(self, steps: int, squarings: int) -> None:
        """Go on until it has settled, or has taken `steps` steps in all."""
        if squarings != self.squarings:
            self.squarings, self.settled, self._refusals, self._stalls = squarings, False, 0, 0
            self.point, self.best = (self._anew(x) for x in (self.point, self.best))
        while not self.settled and self.steps < steps:
            self._round()
        if self.stage == "objective" and self.point.stage != "objective":
            # The last rounds overshot a limit. The nearest point that keeps it may still be best.
            repair = Descent(self.task, self.point, self.report)
            repair.squarings = squarings
            while (
                repair.stage != "objective" and not repair.settled and repair.steps < _ROUND_STEPS
            ):
                repair._round()
            self.best = min(self.best, repair.best, key=lambda x: x.rank)

    def _anew(self, point: Point) -> Point:
        return point_at(self.task, point.x, self.squarings) or point

    def _round(self) -> None:
        old, caution = self.point, 2.0**-self._refusals
        step = Round(self.task, old, self.stage, self.squarings, self._extra)
        outcome = step.run(max(int(_ROUND_STEPS * caution**2), 2), caution)
        new = point_at(self.task, outcome.x, self.squarings)
        # An inspection counts as the steps that would evaluate as many lines.
        self.steps += outcome.steps + max(2, len(old.inspections[0].omega) // (2 * CHUNK))
        self.price = outcome.price

        def merit(point: Point | None) -> float:
            if point is None or (self.stage != "robustness" and point.stage == "robustness"):
                return np.inf
            excess = max(point.highest["limit"] + MARGIN / 2, 0) * (self.stage == "objective")
            return point.highest[self.stage] / step.unit + 1.5 * self.price * excess

        gain = merit(old) - merit(new)
        if new is not None:
            self.best = min(self.best, new, key=lambda x: x.rank)
        if gain > 0:
            assert new is not None
            self.point, self._refusals = new, max(self._refusals - 1, 0)
            if self.stage != "objective" and new.stage != self.stage:
                self.stage, gain = new.stage, np.inf
        else:
            self._refusals += 1
        # The peaks of the point that is left behind stay in view, or the next round would return.
        if (other := old if gain > 0 else new) is not None:
            kept = [x[: len(x) * (gain <= 0)] for x in self._extra]
            self._extra = list(map(np.union1d, kept, _high_peaks(self.task, other)))
        tolerance = _SETTLED * (1 if self.squarings > ROUGH else 100)
        self._stalls = (self._stalls + 1) * (abs(gain) < tolerance)
        self.settled = self._stalls >= 2 or self._refusals >= _MOST_REFUSALS
        self.report(self.best)


def _high_peaks(task: Task, point: Point) -> list[np.ndarray]:
    """For each plant, the frequencies of the peaks that count or that break a limit."""
    found = []
    for case, inspection in zip(task.cases, point.inspections, strict=True):
        peaks = [k for gap in gaps_of(case, inspection) for k in peaks_of(gap)[:16] if gap[k] < 0.3]
        found.append(inspection.omega[np.array(peaks, int)])
    return found


def best_of(
    task: Task, starts: Sequence[Point], steps: int, report: Callable[[Point], None]
) -> Descent:
    """Race the starts for half of the steps, and give the rest to the winner."""
    descents = [Descent(task, x, report) for x in starts]
    for descent in descents:
        descent.run(steps // (2 * len(descents)), ROUGH)
    winner = min(descents, key=lambda x: x.best.rank)
    left = steps - sum(x.steps for x in descents)
    winner.run(winner.steps + left // 2, ROUGH)
    winner.run(winner.steps + steps - sum(x.steps for x in descents), FINE)
    return winner
