"""The fields of models, connections and discrete systems in the saved format."""

from typing import Any

import numpy as np

from msjax._labels import Labels
from msjax._pytree import built
from msjax.io.saved.fields import (
    FLAG,
    REAL,
    TEXT,
    WHOLE,
    Field,
    Maybe,
    OneOf,
    Plain,
    Record,
    Several,
    Sizes,
    readable,
)
from msjax.models.algebra.connection import Connection, Feedback
from msjax.models.algebra.wiring import Link, Wiring
from msjax.models.constraints import Constraints
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal
from msjax.models.model import Model
from msjax.models.sampled.system import Digital, DiscreteSystem
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction


def _require_matching_constraints(model: Any) -> None:
    constraints, widths = model._constraints, None
    if isinstance(model, StateSpace | Modal):
        widths = (
            (len(model.A) + 1) // 2
            if isinstance(model, StateSpace)
            else len(model.damping) + constraints.rigid_body,
        )
    if min(constraints.rigid_body, constraints.integrators) < 0 or (
        widths and constraints.at_zero > 2 * widths[0]
    ):
        raise ValueError("holds has an impossible number of poles at zero")
    if widths != (None if constraints.least_width is None else constraints.least_width.shape):
        raise ValueError("holds.least_width must have a value for each two states of a state space")


class _Delay:
    """One number, a column with one for each output, or a row with one for each input."""

    def encode(self, value: Any) -> Any:
        return readable("_ _" if np.ndim(value) == 2 else "").encode(value)

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        shape = node.get("shape") if isinstance(node, dict) else None
        n_y, n_u = sizes["outputs"], sizes["inputs"]
        return readable("_ _" if shape in ([n_y, 1], [1, n_u]) else "").decode(node, where, sizes)


_CONSTRAINTS = Record(
    lambda relative_degree, **rest: Constraints(**rest, relative_degree=relative_degree or 0),
    {
        "stable": FLAG,
        "rigid_body": WHOLE,
        "integrators": WHOLE,
        "least_width": Maybe(readable("_")),
        "relative_degree": Field(
            WHOLE, "relative_degree", lambda x: x.relative_degree or None, True
        ),
    },
)


_NAMES = Field(Several(TEXT), "", optional=True)
_LABEL_FIELDS = {
    "input_names": "inputs",
    "output_names": "outputs",
    "input_units": "input_units",
    "output_units": "output_units",
}
LABELS = {key: _NAMES._replace(attribute=name) for key, name in _LABEL_FIELDS.items()}
_CHANNELS = Field(Record(Labels, LABELS), "names", lambda x: x._labels or None, optional=True)


def _with_labels(system: Any, labels: Labels | None) -> Any:
    return system._labelled(labels.checked(system._shape())) if labels else system


def _model(cls: type[Model], **fields: Any) -> tuple[type, Record]:
    def build(names: Labels | None, **leaves: Any) -> Any:
        if (leaves.get("rigid_output_shapes") is None) != (
            leaves.get("rigid_input_shapes") is None
        ):
            raise ValueError("the rigid-body modes lack one of their two shapes")
        if "derivative" in leaves:
            leaves["derivative"] = leaves["derivative"] or 0
        # Build the model without its constructor, which would refuse the NaN of a failed fit.
        model = built(cls, **leaves)
        model = _with_labels(model, names)
        if model._constraints is not None:
            _require_matching_constraints(model)
        return model

    shared: dict[str, Any] = {
        "delay": Maybe(_Delay()),
        "holds": Field(Maybe(_CONSTRAINTS), "_constraints", optional=True),
        "channels": _CHANNELS,
    }
    return cls, Record(build, fields | shared)


MODELS = {
    "state_space": _model(
        StateSpace,
        A=readable("states states"),
        B=readable("states inputs"),
        C=readable("outputs states"),
        D=readable("outputs inputs"),
    ),
    "transfer_function": _model(
        TransferFunction, num=readable("outputs inputs _"), den=readable("_")
    ),
    "matrix_fraction": _model(
        MatrixFraction, den=readable("_ outputs outputs"), num=readable("_ outputs inputs")
    ),
    "modal": _model(
        Modal,
        frequencies=readable("modes"),
        damping=readable("modes"),
        output_shapes=readable("modes outputs"),
        input_shapes=readable("modes inputs"),
        rigid_output_shapes=Maybe(readable("rigid_modes outputs")),
        rigid_input_shapes=Maybe(readable("rigid_modes inputs")),
        feedthrough=Maybe(readable("outputs inputs")),
        derivative=Field(Plain(int, (1, 2)), "derivative", lambda x: x.derivative or None, True),
    ),
}


class _Part:
    """A model within a connection, whose axes have lengths of their own."""

    def encode(self, value: Any) -> Any:
        return OneOf(MODELS).encode(value)

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        return OneOf(MODELS).decode(node, where, {})


_LINK = Record(
    Link,
    {
        "source": WHOLE,
        "outputs": Several(WHOLE),
        "target": WHOLE,
        "inputs": Several(WHOLE),
        "sign": Plain(int, (1, -1)),
    },
)


def _connection(cls: type[Connection]) -> tuple[type, Record]:
    def build(parts: tuple, shape: tuple, links: tuple, names: Labels | None) -> Connection:
        wiring = Wiring(shape, links)
        if cls is Feedback:
            sound = len(parts) == 2 and parts[0]._shape() == parts[1]._shape()[::-1]
            sound = sound and wiring == Feedback.around(*parts).wiring
        else:
            sound = wiring.suits([x._shape() for x in parts])
        if not sound:
            raise ValueError("the links do not suit the parts")
        return _with_labels(cls.of(parts, wiring), names)

    fields: dict[str, Any] = {
        "parts": Several(_Part()),
        "shape": Field(Several(WHOLE), "shape", Connection._shape),
        "links": Field(Several(_LINK), "links", lambda x: x.wiring.links),
        "channels": _CHANNELS,
    }
    return cls, Record(build, fields)


MODELS |= {"connection": _connection(Connection), "feedback": _connection(Feedback)}


def _discrete(names: Labels | None, **fields: Any) -> DiscreteSystem:
    system = DiscreteSystem(**fields)
    Digital.of(system)  # Raises for bad values.
    return _with_labels(system, names)


DISCRETE = Record(
    _discrete,
    {**{x: MODELS["state_space"][1].fields[x] for x in "ABCD"}, "dt": REAL, "channels": _CHANNELS},
)
