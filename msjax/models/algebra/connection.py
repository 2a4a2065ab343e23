"""The one interconnection of models, of which products, sums, blocks and loops are cases."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np
from jaxtyping import Array

from msjax._arrays import is_traced, local, namespace, to_device
from msjax._labels import Labels
from msjax._linalg import small_product, solve_stack
from msjax._pair import Pair
from msjax._pytree import built, pytree, replace, static
from msjax.models.algebra.delayed import Assembly, Delayed, without_derivative
from msjax.models.algebra.wiring import OUTSIDE, Wiring, flow, whole
from msjax.models.model import Model, response_of, value_at
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

T = TypeVar("T")

# Two sums of delays are the same if they differ by at most _SAME_DELAY times the larger.
# Derived: that is 4500 ε, far above the rounding of such a sum.
_SAME_DELAY = 1e-12


@pytree
class Connection(Model):
    """Wired models that are kept apart, so that each has its own fast response and exact delay."""

    first: Model
    second: Model | None
    others: tuple[Model, ...]
    wiring: Wiring = static()
    delay: None = None
    _labels: Labels = static(default=Labels())

    @classmethod
    def of(cls, parts: Sequence[Model], wiring: Wiring) -> Self:
        return cls(parts[0], parts[1] if len(parts) > 1 else None, tuple(parts[2:]), wiring)

    @property
    def parts(self) -> tuple[Model, ...]:
        return (self.first,) if self.second is None else (self.first, self.second, *self.others)

    def mapped(self, function: Callable[[Model], Model]) -> Self:
        """The connection with `function` of each of the models that it is made of in the end."""
        parts = [
            x.mapped(function) if isinstance(x, Connection) else function(x) for x in self.parts
        ]
        return self.of(parts, self.wiring)

    def flow(self, parts: Sequence[T], *algebra: Callable[..., T]) -> T:
        """See `wiring.flow`."""
        return flow(self.wiring, [x._shape() for x in self.parts], parts, *algebra)

    def combined(self, values: Sequence[Array]) -> Array:
        """The response (lines, n_y, n_u), from those of the parts."""
        dtype = values[0].dtype
        return self.flow(values, lambda x: x.astype(dtype)[None], small_product, operator.add)

    @property
    def _depth(self) -> int:
        return self.first._depth

    @property
    def _runs_on_host(self) -> bool:  # type: ignore[override]
        return all(x._runs_on_host for x in self.parts)

    def _shape(self) -> tuple[int, ...]:
        return self.wiring.shape

    def _refresh(self) -> None:
        for part in self.parts:
            part._refresh()

    def _at(self, omega: Array) -> Pair:
        return Pair.lines_last(self.combined([response_of(x, omega) for x in self.parts]))

    def _value(self, s: Array) -> Array:
        return self.combined([value_at(x, s) for x in self.parts])

    def _delay_range(self, delay_of: Callable[[Model], Any]) -> tuple[Any, Any]:
        if self.wiring.has_loop:
            none = np.zeros(self.wiring.shape)
            return none, none + has_delay(self)
        low, high = zip(*(x._delay_range(delay_of) for x in self.parts), strict=True)
        return -self._longest([-x for x in low]), self._longest(high)

    def _longest(self, delays: Sequence[Any]) -> Any:
        """The largest sum of the parts' delays along any path; −∞ where there is no path."""
        return self.flow(
            delays,
            lambda matrix: np.where(matrix != 0, 0, -np.inf).astype(np.float32),
            lambda a, b: (a[:, :, None] + b[None]).max(axis=1),
            lambda a, b: namespace(a, b).maximum(a, b),
        )

    def _is_rational(self) -> bool:
        members = members_of(self)
        improper = self.wiring.is_parallel and any(map(has_derivative, members))
        return not improper and all(x._is_rational() for x in members) and outer_delay(self)[0]

    def _plain(self) -> Model:
        return self._realize()._labelled(self._labels) if self._is_rational() else self

    def _realize(self) -> StateSpace:
        outer, delay = outer_delay(self)
        if not outer:
            raise ValueError(
                "this connection has a delay inside it, so no finite set of states describes it. "
                "Its response, norms, step_response and simulation are exact; for a state space, "
                "discretize it or export it with pade="
            )
        A, B, C, D, _ = realized(without_delays(self))
        if not is_traced(A, B, C, D) and not all(np.isfinite(x).all() for x in (A, B, C, D)):
            raise ValueError(unsolvable(self))
        return to_device(built(StateSpace, A=A, B=B, C=C, D=D, delay=delay))

    def _state_matrix(self) -> Array:
        if has_loop_delay(self):
            raise ValueError(
                "this loop has a delay inside it, so it has no finite set of poles: use "
                "spectral_abscissa, or discretize its parts"
            )
        return realized(without_delays(self)).A

    def _describe(self) -> str:
        return ", ".join(map(repr, self.parts))


@pytree
class Feedback(Connection):
    """The plant `first` under negative feedback through `second`."""

    second: Model

    @staticmethod
    def around(plant: Model, controller: Model) -> "Feedback":
        n_y, n_u = plant._shape()
        links = (
            whole(OUTSIDE, 0, n_u),
            whole(0, 1, n_y),
            whole(1, 0, n_u, -1),
            whole(0, OUTSIDE, n_y),
        )
        return Feedback.of([plant, controller], Wiring((n_y, n_u), links))

    def combined(self, values: Sequence[Array]) -> Array:
        plant, controller = values
        return closed_by(small_product(plant, controller), plant)


def chain(first: Model, second: Model) -> Connection:
    """`second` after `first`."""
    (n_v, n_u), n_y = first._shape(), second._shape()[0]
    links = whole(OUTSIDE, 0, n_u), whole(0, 1, n_v), whole(1, OUTSIDE, n_y)
    return Connection.of([first, second], Wiring((n_y, n_u), links))


def closed_by(loop: Array, values: Array) -> Array:
    """(I + loop)⁻¹ · values at each line."""
    if loop.shape[1] == 1:
        return values / (1 + loop)
    return solve_stack(np.eye(loop.shape[1], dtype=loop.dtype)[None] + loop, values)


def realized(model: Model) -> Delayed:
    """A model or a connection as one state space with delays. It is NaN if there is none."""
    assembly = Assembly()

    def placed(model: Model) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(model, Connection):
            return assembly.add_model(model)
        n_y, n_u = model.wiring.shape
        (results, ends), (starts, inputs) = assembly.add_wires(n_y), assembly.add_wires(n_u)
        ports = [*map(placed, model.parts), (starts, ends)]
        for x in model.wiring.links:
            rows, columns = ports[x.source][0][list(x.outputs)], ports[x.target][1][list(x.inputs)]
            assembly.connect(rows, columns, x.sign, closes_loop=x.leads_back)
        return results, inputs

    with np.errstate(all="ignore"):
        return assembly.finished(*placed(model))


def unsolvable(connection: Connection) -> str:
    """Why a connection has no state space."""
    if any(map(has_derivative, members_of(connection))):
        return (
            "the connection is improper or ill-posed: a derivative without a filter needs a plant "
            "with no feedthrough and no delays by input, and its own output cannot be simulated. "
            "Give the derivative a filter"
        )
    return (
        "the loop is ill-posed: I + G·K is singular at infinite frequency, so its signals are not "
        "determined. Change a feedthrough, or give the controller a roll-off"
    )


def single_delays(model: Model) -> np.ndarray:
    """(n_y, n_u): whether all paths of an entry have one delay, whatever the delays' values."""
    return _is_same(*_generic_range(model))


def outer_delay(connection: Connection) -> tuple[bool, Any]:
    """Whether all delays can be moved to the inputs or to the outputs, and what they then are."""
    if not has_delay(connection):
        return True, None
    if has_loop_delay(connection):
        return False, None
    actual = connection._delay_range(lambda model: local(cast(Array, model.delay)))
    # Delays that are equal by their values alone, as in G − G, count only if they are concrete.
    for low, high in [_generic_range(connection), *[actual] * (not is_traced(actual))]:
        for axis in (None, 1, 0):
            if _is_same(low.min(axis=axis), high.max(axis=axis)).all():
                delay = actual[1].max(axis=axis, keepdims=axis is not None)
                return True, namespace(delay).where(delay > -np.inf, delay, 0)
    return False, None


def _generic_range(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The range of each entry's delay if all delays had unrelated values."""
    draw = np.random.default_rng(0).random
    return model._delay_range(lambda part: draw(np.shape(part.delay)))  # type: ignore[arg-type]


def _is_same(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return low >= high * (1 - _SAME_DELAY)


def members_of(model: Model) -> list[Model]:
    """The models that a connection is made of."""
    if isinstance(model, Connection):
        return functools.reduce(operator.add, map(members_of, model.parts))
    return [model]


def has_delay(model: Model) -> bool:
    return any(x.delay is not None for x in members_of(model))


def has_loop_delay(model: Model) -> bool:
    """Whether a delay lies within a loop, so that there is no finite set of poles."""
    if not isinstance(model, Connection):
        return False
    return has_delay(model) if model.wiring.has_loop else any(map(has_loop_delay, model.parts))


def has_derivative(model: Model) -> bool:
    return without_derivative(model)[1] is not None


def undelayed(model: Model) -> Model:
    """The model without the delay at its inputs or outputs."""
    return replace(model, delay=None)


def without_delays(model: Model) -> Model:
    """The model without any delay, inside it too."""
    return model.mapped(undelayed) if isinstance(model, Connection) else undelayed(model)


def state_poles(model: Model) -> Array:
    """The poles of the separate parts, each as often as the part's state space has it."""
    xp, poles = namespace(model), []
    for part in members_of(model):
        copies = min(part._shape()) if isinstance(part, TransferFunction) else 1
        poles.append(xp.tile(part._poles(), copies))
    return xp.concatenate(poles)
