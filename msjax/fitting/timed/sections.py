"""A fit of sections to records."""

from collections.abc import Callable
from typing import Any, Self

from msjax._arrays import namespace
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray
from msjax.fitting.errors.linearised import Optimum
from msjax.fitting.sections.parameters import with_nonlinear
from msjax.fitting.sections.posing import as_sections
from msjax.fitting.sections.problem import SectionProblem
from msjax.fitting.sections.target import Target, Units
from msjax.fitting.solve.solver import Solution
from msjax.fitting.task import Task
from msjax.fitting.timed import passes
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.outputs import delays_of, lead_slots
from msjax.fitting.timed.target import Pulses, RecordTarget, target_for
from msjax.models.modal import Modal
from msjax.models.sections import Sections


@pytree
class RecordSections(SectionProblem):
    """`SectionProblem` for a `RecordTarget`. For `slots` see `passes.settled`."""

    target: RecordTarget
    slots: int = static(default=0)

    @classmethod
    def pose(cls, task: Task) -> Self:
        delay = delays_of(task.model)
        pulses = Pulses.of(isinstance(task.model, Modal), None if delay is None else delay.shape)
        posed: Any = as_sections(task, lambda records, start: _in_units(records, start, pulses))
        return replace(cls(*posed), slots=lead_slots(task.data, delay))

    def settled(self, solve: Callable[[Any, Any], Solution]) -> Self:
        return passes.settled(self, solve, self.slots)

    def optimum(self, z: AnyArray, solution: Solution, with_residual: bool) -> Optimum:
        assert self.units is not None
        found = super().optimum(z, solution, with_residual)
        return replace(found, cost_unit=self.records.cost_unit(self.units.outputs))

    @property
    def records(self) -> Collection:
        return self.target.records

    def moved(self, x: Any, records: Collection) -> Self:
        target = replace(self.target, records=records, pinned=True)
        return replace(self, model=with_nonlinear(self.model, x), target=target)

    def delay_at(self, x: Any) -> Any:
        return self.target.delay_of(with_nonlinear(self.model, x))

    def errors_at(self, z: Any) -> list[Any]:
        return self.target.errors(self.model_at(z))

    def signals_at(self, x: Any) -> list[Any]:
        each = self.target.functions(with_nonlinear(self.model, x), 2).rows
        return [rows.reshape(len(rows), -1, rows.shape[-1]) for rows in each]


def _in_units(
    records: Collection, start: Sections, pulses: Pulses
) -> tuple[Sections, Target, Units]:
    """The start with pulses that move nothing yet, and the records, both normalised."""
    target, units = target_for(records, pulses)
    xp, more = namespace(start), (0, pulses.size * records.n_records)
    direct = xp.pad(start.direct, ((0, 0), more))
    if records.shape == (1, 1) and pulses.size == 1:
        # With one output and one input, any numerator has rank one, so all are eliminated.
        start = replace(start, gains=xp.pad(start.gains, ((0, 0), (0, 0), more)), direct=direct.T)
    else:
        start = replace(start, inputs=xp.pad(start.inputs, ((0, 0), (0, 0), more)), direct=direct)
    return units.normalized(start), target, units
