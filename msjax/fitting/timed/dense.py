"""A fit to records in the model's own parameters, with their initial states eliminated."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from msjax._arrays import dot
from msjax._linalg import gram
from msjax._pytree import pytree, replace, static
from msjax.fitting.dense.covariance import Jacobian
from msjax.fitting.dense.normal import Normal
from msjax.fitting.dense.problem import DenseProblem
from msjax.fitting.errors.linearised import Linearised, Optimum
from msjax.fitting.errors.spread import Spread
from msjax.fitting.solve.solver import Solution
from msjax.fitting.task import Task
from msjax.fitting.timed import passes
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.outputs import Outputs, delays_of, lead_slots

# Convention: a limit on memory. The slopes are computed together while they have at most
# _MOST_VALUES complex values for each state, and otherwise one by one.
_MOST_VALUES = 2**20


@pytree
class RecordProblem(DenseProblem):
    """`DenseProblem` for a `Collection`. Its J is that of Kaufman (1975).

    Attributes:
        first: the x to start from, if it is not the model's.
        slots: see `passes.settled`.
    """

    first: Any = None
    slots: int = static(default=0)

    @classmethod
    def pose(cls, task: Task) -> Self:
        assert isinstance(task.data, Collection)
        return replace(super().pose(task), slots=lead_slots(task.data, delays_of(task.model)))

    def settled(self, solve: Callable[[Any, Any], Solution]) -> Self:
        return passes.settled(self, solve, self.slots)

    def start(self) -> Array:
        return super().start() if self.first is None else self.first

    def cost(self, z: Array) -> Array:
        return (self.residual(z) ** 2).sum() + self.beyond_data(z)

    def residual(self, x: Array) -> Array:
        return self.records.signal(self.errors_at(x))[:, 0]

    def normal(self, data: Any, x: Array) -> Normal:
        return Normal(*gram(*self.columns(x)))

    def columns(self, x: Array) -> tuple[Array, Array]:
        each = [Outputs(self.model_at(x), part) for part in self.records.parts]
        slopes = self.records.signal([own.beyond_states(self._slopes(own, x)) for own in each])
        return -slopes.reshape(len(x), -1), self.records.signal([own.error for own in each]).ravel()

    def counted(self, x: Array) -> Any:
        states = sum(Outputs(self.model_at(x), part).n_states for part in self.records.parts)
        return self.records.n_left() - states

    def linearised(self, x: Array, directions: Array, spread: Spread) -> Linearised:
        columns, error = self.columns(x)
        error = error.reshape(self.records.shape[0], 1, -1)
        slopes = -dot((directions / self.scale[:, None]).T, columns).reshape(-1, *error.shape)
        return self.records.linearised(error, Jacobian(slopes, spread.covariance))

    def optimum(self, z: Array, solution: Solution, with_residual: bool) -> Optimum:  # type: ignore[override]
        found = super().optimum(z, solution, with_residual)
        return replace(found, cost_unit=self.records.cost_unit())

    @property
    def records(self) -> Collection:
        assert isinstance(self.data, Collection)
        return self.data

    def moved(self, x: Any, records: Collection) -> Self:
        return replace(self, first=x, data=records)

    def delay_at(self, x: Any) -> Any:
        return delays_of(self.model_at(x))

    def errors_at(self, z: Any) -> list[Any]:
        return [Outputs(self.model_at(z), part).error for part in self.records.parts]

    def signals_at(self, x: Any) -> list[Any]:
        each = [Outputs(self.model_at(x), part) for part in self.records.parts]
        return [jnp.concatenate([self._slopes(own, x), own.free], axis=1) for own in each]

    def _slopes(self, outputs: Outputs, x: Array) -> Any:
        """(n_y, parameters, lines): the whitened slopes of the outputs, at fixed initial states."""
        nearby = outputs.nearby()

        def along(change: Array) -> Any:
            slope = jax.jvp(lambda x: nearby(self.model_at(x)), (x,), (change,))[1]
            return outputs.whitened(slope[:, None])[:, 0]

        unit, size = jnp.eye(len(x), dtype=x.dtype), len(x) * outputs.part.outputs.size
        slopes = jax.vmap(along)(unit) if size <= _MOST_VALUES else jax.lax.map(along, unit)
        return slopes.swapaxes(0, 1)

    def _data_squares(self, data: Any) -> Array:
        return self.records.squares()
