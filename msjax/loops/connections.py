"""Models in series and in feedback."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import host_where_concrete, is_traced, local, namespace, numeric, to_device
from msjax._linalg import small_product, solve_stack
from msjax._pair import Pair
from msjax._pytree import built, over_stack, pytree, replace
from msjax._types import ArrayLike
from msjax.loops import delayed
from msjax.loops.delayed import Delayed
from msjax.models.model import HasModel, Model, respond, unconstrained
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

# A model, a fit, or a stack of either.
System: TypeAlias = Model | HasModel


@pytree
class Connection(Model):
    """Two connected models that are kept apart, since a delay prevents one joint state space."""

    first: Model
    second: Model
    delay: None = None

    @property
    def _depth(self) -> int:
        return self.first._depth

    @property
    def _runs_on_host(self) -> bool:  # type: ignore[override]
        return self.first._runs_on_host and self.second._runs_on_host

    def _shape(self) -> tuple[int, ...]:
        last = self.first if isinstance(self, Feedback) else self.second
        return last._shape()[0], self.first._shape()[1]

    def _refresh(self) -> None:
        self.first._refresh()
        self.second._refresh()

    def _outer_delay(self) -> tuple[bool, Any]:
        """Whether all delays can be moved to the inputs or to the outputs, and what they are."""
        raise NotImplementedError

    def _is_rational(self) -> bool:
        return all(x._is_rational() for x in (self.first, self.second)) and self._outer_delay()[0]

    def _plain(self) -> Model:
        return self._realize() if self._is_rational() else self

    def _realize(self) -> StateSpace:
        outer, delay = self._outer_delay()
        if not outer:
            raise ValueError(
                "this connection has a delay inside it, so it has no finite set of poles or states."
                " Its response, norms, step_response and spectral_abscissa are exact; for a state "
                "space, discretize its parts or export them with pade="
            )
        bare = replace(self, first=undelayed(self.first), second=undelayed(self.second))
        A, B, C, D, _ = realized(bare)
        return to_device(built(StateSpace, A=A, B=B, C=C, D=D, delay=delay, _constraints=None))

    def _describe(self) -> str:
        return f"{self.first!r}, {self.second!r}"


@pytree
class Series(Connection):
    """`second` after `first`."""

    def _at(self, omega: Array) -> Pair:
        first, second = (respond(x, omega).lines_first() for x in (self.first, self.second))
        return Pair.lines_last(small_product(second, first))

    def _outer_delay(self) -> tuple[bool, Any]:
        first, second = self.first.delay, self.second.delay
        sides = [None if x is None or not x.ndim else len(x) > 1 for x in (first, second)]
        inside = any(isinstance(x, Connection) for x in (self.first, self.second))
        if inside or sides not in ([None, None], [False, None], [None, True]):
            return False, None
        given = [local(x) for x in (first, second) if x is not None]
        return True, sum(given[1:], given[0]) if given else None


@pytree
class Feedback(Connection):
    """The plant `first` under negative feedback through `second`."""

    def _at(self, omega: Array) -> Pair:
        plant, controller = (respond(x, omega).lines_first() for x in (self.first, self.second))
        return Pair.lines_last(closed_by(small_product(plant, controller), plant))

    def _outer_delay(self) -> tuple[bool, Any]:
        return all(x.delay is None for x in members_of(self)), None


def series(first: System | ArrayLike, second: System | ArrayLike) -> Model:
    """Connect two models in series, so that the input passes through `first` and then `second`.

    The response is second · first.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        first: A model, a fit, a stack of either, or a gain: one number or a matrix.
        second: Likewise, of a shape that takes the outputs of `first`. Only one of the two may be
            a gain.

    Returns:
        A `StateSpace` with the sum of the delays. If a delay lies between the two and differs by
        channel, it is a model that keeps that delay exactly.

    Raises:
        ValueError: If the outputs of `first` do not match the inputs of `second`.

    Examples:
        >>> lag = ms.TransferFunction([1], [1, 1], delay=0.1)
        >>> print(ms.series(lag, lag).delay)
        0.2
    """
    return _connected(Series, *matched(first, second, loop=False))


def feedback(plant: System | ArrayLike, controller: System | ArrayLike = 1.0) -> Model:
    """Close a negative feedback loop around a plant, which gives (I + G·K)⁻¹ G.

    `feedback(series(K, G))` is the closed loop from the reference to the output.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        plant: G, as a model, a fit, a stack of either, or a gain: one number or a matrix.
        controller: K in the feedback path, likewise, with (n_u, n_y) channels. Only one of the two
            may be a gain.

    Returns:
        A `StateSpace` if the loop has no delay. Otherwise it is a model that keeps the delay
        exactly, and that has a response, norms and a step response but no poles.

    Raises:
        ValueError: If the channels do not match, or the loop is ill-posed because I + G·K is
            singular at infinite frequency.

    Examples:
        >>> print(ms.feedback(ms.TransferFunction([1], [1, 1]), 3.0).poles().real)
        [-4.]
    """
    return _connected(Feedback, *matched(plant, controller, loop=True))


def _connected(kind: type[Connection], first: Model, second: Model) -> Model:
    connection = kind(first, second)
    require_well_posed(connection)
    return over_stack(kind._plain, connection, connection._depth)


def require_well_posed(connection: Connection) -> None:
    """Raise for a concrete connection whose equations have no solution."""
    known = not is_traced(connection) and not connection._depth
    if not known or not all(x._is_rational() for x in members_of(connection)):
        return
    with np.errstate(all="ignore"):
        if all(np.isfinite(x).all() for x in realized(host_where_concrete(connection))):
            return
    if any(delayed.without_derivative(x)[1] is not None for x in members_of(connection)):
        raise ValueError(
            "the connection is improper or ill-posed: a derivative without a filter needs a plant "
            "with no feedthrough and no delays by input. Give the derivative a filter"
        )
    raise ValueError(
        "the loop is ill-posed: I + G·K is singular at infinite frequency, so its signals are not "
        "determined. Change a feedthrough, or give the controller a roll-off"
    )


def realized(model: Model) -> Delayed:
    """A model or a connection as one state space with delays."""
    if not isinstance(model, Connection):
        return delayed.of_model(model)
    first, second = model.first, model.second
    if isinstance(model, Feedback):
        controller, slope = delayed.without_derivative(second)
        return delayed.closed(realized(first), realized(controller), slope)
    if delayed.without_derivative(second)[1] is not None and second._shape() == first._shape() == (
        1,
        1,
    ):
        first, second = second, first
    first, slope = delayed.without_derivative(first)
    if slope is not None and first.delay is not None:
        raise ValueError("a derivative without a filter cannot have a delay: give it a filter")
    return delayed.cascade(realized(first), realized(second), slope)


def closed_by(loop: Array, values: Array) -> Array:
    """(I + loop)⁻¹ · values at each line."""
    if loop.shape[1] == 1:
        return values / (1 + loop)
    return solve_stack(np.eye(loop.shape[1], dtype=loop.dtype)[None] + loop, values)


def members_of(model: Model) -> list[Model]:
    """The models that a connection is made of."""
    if isinstance(model, Connection):
        return members_of(model.first) + members_of(model.second)
    return [model]


def undelayed(model: Model) -> Model:
    """The model without the delay at its inputs or outputs."""
    return replace(model, delay=None)


def system_of(system: System) -> Model:
    """The plain model of a model or a fit, or a stack of those. No delay is left negative."""
    model: Any = system.model if isinstance(system, HasModel) else system
    if not isinstance(model, Model):
        raise ValueError(f"expected a model or a fit, but got a {type(system).__name__}")
    model._refresh()
    if type(model)._plain is not Model._plain:
        model = over_stack(type(model)._plain, model, model._depth)
    if model.delay is None:
        return unconstrained(model)
    delay = local(model.delay)
    if not is_traced(delay) and not model._depth and (delay < 0).any():
        raise ValueError(
            f"the delay is {delay.min():.6g} s, which no causal system has: bound it at zero"
        )
    # Negative delays are set to zero. A random draw of a model with a delay near zero can have one.
    return replace(
        model, _constraints=None, delay=to_device(namespace(delay).where(delay < 0, 0, delay))
    )


def matched(first: Any, second: Any, *, loop: bool) -> tuple[Model, Model]:
    """Two systems or gains as models that fit each other, stacked alike."""
    models = [system_of(x) if isinstance(x, Model | HasModel) else None for x in (first, second)]
    if models[0] is None and models[1] is None:
        raise ValueError("one of the two must be a model or a fit, such as a TransferFunction")
    first = models[0] or _gain(first, models[1].n_inputs)  # type: ignore[union-attr]
    second = models[1] or _gain(second, first.n_outputs)
    ours, theirs = first._shape(), second._shape()
    if ours[0] != theirs[1] or (loop and ours[1] != theirs[0]):
        raise ValueError(
            f"the two have (outputs, inputs) = {ours} and {theirs}, but the second must have "
            + (f"{ours[::-1]}" if loop else f"{ours[0]} inputs")
        )
    stacks = [jax.tree.leaves(x)[0].shape[: x._depth] for x in (first, second)]
    if all(stacks) and stacks[0] != stacks[1]:
        raise ValueError(f"the stacks have shapes {stacks[0]} and {stacks[1]}: make them alike")

    def stacked(model: Model, shape: tuple[int, ...]) -> Model:
        if model._depth or not shape:
            return model
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*shape, *x.shape)), model)

    return stacked(first, stacks[1]), stacked(second, stacks[0])


def _gain(values: ArrayLike, size: int) -> Model:
    if (library := type(values).__module__.partition(".")[0]) in ("control", "scipy"):
        raise ValueError(f"this system is {library}'s own: convert it with from_{library}")
    gain = numeric(values, "a gain (or else pass a model)")
    if gain.ndim not in (0, 2):
        raise ValueError(f"a gain is one number or a matrix, but this has shape {gain.shape}")
    gain = gain if gain.ndim else gain * np.eye(size, dtype=gain.dtype)
    return TransferFunction(gain[:, :, None], [1.0])
