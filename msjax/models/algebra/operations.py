"""Taking in systems and gains, and connecting them in series and in feedback."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from msjax._arrays import host_where_concrete, is_traced, local, namespace, numeric, to_device
from msjax._labels import Labels, require_same_order
from msjax._pytree import over_stack, replace
from msjax._types import ArrayLike
from msjax.models.algebra.connection import (
    Connection,
    Feedback,
    chain,
    members_of,
    realized,
    unsolvable,
)
from msjax.models.model import HasModel, Model, require_causal, unconstrained
from msjax.models.sampled.system import Digital, DiscreteSystem, period_of
from msjax.models.transfer_function import TransferFunction

# A model, a fit, or a stack of either.
System: TypeAlias = Model | HasModel


def series(first: System | ArrayLike, second: System | ArrayLike) -> Model:
    """Connect two models in series, so that the input passes through `first` and then `second`.

    The response is second · first, as for `second * first`.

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
    first, second = matched(*continuous(first, second), loop=False)
    return connected(chain(first, second), Labels.between(first, second))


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
    plant, controller = matched(*continuous(plant, controller), loop=True)
    return connected(Feedback.around(plant, controller), Labels.of(plant))


def connected(connection: Connection, labels: Labels) -> Model:
    """A state space if one can express the connection, and otherwise the connection itself."""
    if not connection.wiring.is_parallel:
        require_well_posed(connection)
    return over_stack(Connection._plain, connection, connection._depth)._labelled(labels)


def require_well_posed(connection: Connection) -> None:
    """Raise for a concrete connection whose equations have no solution."""
    known = not is_traced(connection) and not connection._depth
    if known and all(x._is_rational() for x in members_of(connection)):
        system = realized(host_where_concrete(connection))
        if not all(np.isfinite(x).all() for x in system):
            raise ValueError(unsolvable(connection))


def continuous(*operands: Any) -> list[Any]:
    """Each system as a plain model in continuous time, and each gain as it is."""
    found = [
        system_of(x) if isinstance(x, Model | HasModel | DiscreteSystem) else x for x in operands
    ]
    if any(isinstance(x, Model) and period_of(x) is not None for x in found):
        raise ValueError(
            "only models in continuous time can be connected: connect them before discretize, or "
            "close the loop with Loop(plant, digital)"
        )
    return found


def system_of(system: System | DiscreteSystem) -> Model:
    """The plain model of a model or a fit, or a stack of those. No delay is left negative."""
    if isinstance(system, DiscreteSystem):
        return Digital.of(system)
    model: Any = system.model if isinstance(system, HasModel) else system
    if not isinstance(model, Model):
        raise ValueError(f"expected a model or a fit, but got a {type(system).__name__}")
    model._refresh()
    if type(model)._plain is not Model._plain:
        model = over_stack(type(model)._plain, model, model._depth)._labelled(model._labels)
    if model.delay is None:
        return unconstrained(model)
    delay = local(model.delay)
    if not model._depth:
        require_causal(model)
    # Negative delays are set to zero. A random draw of a model with a delay near zero can have one.
    return replace(
        model, _constraints=None, delay=to_device(namespace(delay).where(delay < 0, 0, delay))
    )


def matched(first: Any, second: Any, *, loop: bool) -> tuple[Model, Model]:
    """Two plain models or gains as models that fit each other, stacked alike."""
    if not isinstance(first, Model) and not isinstance(second, Model):
        raise ValueError("one of the two must be a model or a fit, such as a TransferFunction")
    first = first if isinstance(first, Model) else gain_of(first, second.n_inputs)
    second = second if isinstance(second, Model) else gain_of(second, first.n_outputs)
    ours, theirs = first._shape(), second._shape()
    if ours[0] != theirs[1] or (loop and ours[1] != theirs[0]):
        raise ValueError(
            f"the two have (outputs, inputs) = {ours} and {theirs}, but the second must have "
            + (f"{ours[::-1]}" if loop else f"{ours[0]} inputs")
        )
    require_same_order(first.outputs, second.inputs)
    if loop:
        require_same_order(second.outputs, first.inputs)
    first, second = stacked_alike([first, second])
    return first, second


def stacked_alike(models: Sequence[Model]) -> list[Model]:
    """The models, each repeated to a stack if another is one."""
    shapes = list(
        dict.fromkeys(jax.tree.leaves(x)[0].shape[: x._depth] for x in models if x._depth)
    )
    if len(shapes) > 1:
        raise ValueError(f"the stacks have shapes {shapes[0]} and {shapes[1]}: make them alike")
    return [x if x._depth or not shapes else repeated(x, shapes[0]) for x in models]


def repeated(tree: Any, shape: tuple[int, ...]) -> Any:
    """A stack of this shape, whose members are all `tree`."""
    return to_device(
        jax.tree.map(lambda x: namespace(x).broadcast_to(local(x), (*shape, *np.shape(x))), tree)
    )


def gain_of(values: ArrayLike, size: int = 1) -> TransferFunction:
    """A matrix as a model without states. One number multiplies each of `size` channels."""
    if (library := type(values).__module__.partition(".")[0]) in ("control", "scipy"):
        raise ValueError(f"this system is {library}'s own: convert it with from_{library}")
    gain = numeric(values, "a gain (or else pass a model)")
    if gain.ndim not in (0, 2):
        raise ValueError(f"a gain is one number or a matrix, but this has shape {gain.shape}")
    gain = gain if gain.ndim else gain * np.eye(size, dtype=gain.dtype)
    return TransferFunction(gain[:, :, None], [1.0])
