"""What the operators of a model do. Each wires a `Connection`, unless polynomials can do it."""

from typing import Any

import numpy as np

from msjax._arrays import is_traced, local, to_device
from msjax._labels import Channels, Labels, indices_of, require_same_order
from msjax._pytree import replace
from msjax.models.algebra import polynomials
from msjax.models.algebra.connection import Connection
from msjax.models.algebra.operations import connected, continuous, gain_of, series, stacked_alike
from msjax.models.algebra.wiring import OUTSIDE, Link, Wiring, link, whole
from msjax.models.model import Model
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

# Convention: the shape (n_y, n_u) of a model that scales like a number.
_SINGLE = (1, 1)


def product(left: Any, right: Any) -> Model:
    """`left` after `right`. A number or a single entry multiplies every entry of the other."""
    after, before = _operands(left, right)
    labels = Labels.between(before, after)
    if _SINGLE not in (after._shape(), before._shape()):
        if after.n_inputs != before.n_outputs:
            raise ValueError(
                f"in G * H, G has {after.n_inputs} inputs but H has {before.n_outputs} outputs: H "
                "acts first, as in a product of matrices"
            )
        return series(before, after)
    single, other = (after, before) if after._shape() == _SINGLE else (before, after)
    if other._shape() != _SINGLE:
        labels = Labels.of(other)
    elif not isinstance(left, Model) and not hasattr(left, "model"):
        labels = Labels.of(before)
    elif not isinstance(right, Model) and not hasattr(right, "model"):
        labels = Labels.of(after)
    if _are_fractions(after, before):
        return polynomials.product(after, before)._labelled(labels)  # type: ignore[arg-type]
    # Each channel on the side that has fewer gets a copy of the single entry.
    n_y, n_u = other._shape()
    if n_u <= n_y:
        parts, links = [*[single] * n_u, other], [whole(n_u, OUTSIDE, n_y)]
        for k in range(n_u):
            links += [link(OUTSIDE, [k], k, [0]), link(k, [0], n_u, [k])]
    else:
        parts, links = [other, *[single] * n_y], [whole(OUTSIDE, 0, n_u)]
        for k in range(n_y):
            links += [link(0, [k], k + 1, [0]), link(k + 1, [0], OUTSIDE, [k])]
    return wired_up(parts, (n_y, n_u), links, labels)


def quotient(left: Any, right: Any) -> Model:
    """`left` over a number, or over a transfer function of one entry without a delay."""
    _, below = _operands(left, right)
    if not (_are_fractions(below) and below._shape() == _SINGLE and below.delay is None):
        raise ValueError(
            "only a number, or a TransferFunction of one entry without a delay, can be a divisor: "
            "for G / (1 + G·K) use feedback(G, K)"
        )
    num, den = local(below.num)[0, 0], local(below.den)  # type: ignore[attr-defined]
    if not is_traced(num) and not (num := np.trim_zeros(num, "f")).size:
        raise ValueError("the divisor is zero")
    return product(left, TransferFunction(den, num) if len(num) + len(den) > 2 else den[0] / num[0])


def total(left: Any, right: Any, sign: int) -> Model:
    """`left` + `sign`·`right`. A number or a single entry is added to every entry of the other."""
    parts = _operands(left, right)
    shapes = [x._shape() for x in parts]
    n_y, n_u = shape = max(shapes)
    if not set(shapes) <= {shape, _SINGLE}:
        raise ValueError(
            f"the terms have (outputs, inputs) = {shapes[0]} and {shapes[1]}: they must be alike"
        )
    for side in ("inputs", "outputs"):
        require_same_order(*(getattr(x, side) for x in parts))
    labels = Labels.of(*(x for x in parts if x._shape() == shape))
    simple = shapes[0] == shapes[1] or any(_is_gain(x) for x in parts if x._shape() == _SINGLE)
    if simple and _are_fractions(*parts) and all(x.delay is None for x in parts):
        return polynomials.total(*parts, sign)._labelled(labels)  # type: ignore[arg-type, call-arg]
    links = []
    for k, (rows, columns) in enumerate(shapes):
        links.append(link(OUTSIDE, range(n_u), k, np.arange(n_u) % columns))
        links.append(link(k, np.arange(n_y) % rows, OUTSIDE, range(n_y), sign if k else 1))
    return wired_up(parts, (n_y, n_u), links, labels)


def selection(system: Any, outputs: Channels, inputs: Channels) -> Model:
    """The model between some of the outputs and inputs."""
    (model,) = continuous(system)
    rows = indices_of(outputs, model.outputs, model.n_outputs, "the index of the outputs")
    columns = indices_of(inputs, model.inputs, model.n_inputs, "the index of the inputs")
    labels = model._labels.picked(rows, columns)
    if _are_fractions(model):
        delay = None if model.delay is None else local(model.delay)
        if delay is not None and delay.ndim:
            delay = delay[rows] if len(delay) > 1 else delay[:, columns]
        return TransferFunction(local(model.num)[rows][:, columns], model.den, delay)._labelled(
            labels
        )
    links = [
        link(OUTSIDE, range(len(columns)), 0, columns),
        link(0, rows, OUTSIDE, range(len(rows))),
    ]
    return without_idle_states(wired_up([model], (len(rows), len(columns)), links, labels))


def wired_up(
    parts: list[Model], shape: tuple[int, int], links: list[Link], labels: Labels
) -> Model:
    return connected(Connection.of(stacked_alike(parts), Wiring(shape, tuple(links))), labels)


def without_idle_states(model: Model) -> Model:
    """A concrete state space without the states that its zeros cut off from inputs or outputs."""
    if not isinstance(model, StateSpace) or model._depth or is_traced(model.A, model.B, model.C):
        return model
    A, B, C = map(np.asarray, (model.A, model.B, model.C))
    driven, seen = B.any(axis=1), C.any(axis=0)
    for _ in A:
        driven, seen = driven | A[:, driven].any(axis=1), seen | A[seen].any(axis=0)
    kept = driven & seen
    return to_device(replace(model, A=A[kept][:, kept], B=B[kept], C=C[:, kept]))


def _operands(left: Any, right: Any) -> list[Model]:
    return [x if isinstance(x, Model) else gain_of(x) for x in continuous(left, right)]


def _are_fractions(*models: Model) -> bool:
    return all(isinstance(x, TransferFunction) and not x._depth for x in models)


def _is_gain(model: Model) -> bool:
    return isinstance(model, TransferFunction) and model.den.shape[-1] == 1
