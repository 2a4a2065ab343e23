"""The types of a saved file's fields. Each encodes a value as JSON, and checks it on decoding."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from msjax._arrays import numeric
from msjax.io.saved.arrays import decode_array, encode_array

# The length of each named axis, as first met in a file.
Sizes = dict[str, int]


class DamagedError(ValueError):
    """A field is missing, or is not what the format says."""


class Type(Protocol):
    def encode(self, value: Any) -> Any: ...

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any: ...


@dataclass(frozen=True)
class Plain:
    """A JSON string, integer or Boolean, which must be among `choices` if there are any."""

    type: type
    choices: tuple[Any, ...] = ()

    def encode(self, value: Any) -> Any:
        return self.type(value)

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        if type(node) is not self.type or (self.choices and node not in self.choices):
            wanted = " or ".join(map(repr, self.choices)) or f"of the type {self.type.__name__}"
            raise DamagedError(f"{where} is {node!r:.40}, but must be {wanted}")
        return node


class Real:
    """A JSON number, or one of the strings "inf", "-inf" and "nan"."""

    def encode(self, value: Any) -> Any:
        return float(value) if math.isfinite(value) else str(float(value))

    def decode(self, node: Any, where: str, sizes: Sizes) -> float:
        if type(node) not in (int, float) and node not in ("inf", "-inf", "nan"):
            raise DamagedError(f"{where} is {node!r:.40}, but must be a number")
        return float(str(node))  # As text, an integer too large for a float becomes infinite.


@dataclass(frozen=True)
class Numbers:
    """An array. Axes of one name have one length throughout a file; "_" has any."""

    axes: str
    kinds: str = "f"  # as NumPy's dtype.kind
    readable: bool = False
    double: bool = False  # whether the array stays in double precision even if JAX uses single

    def encode(self, value: Any) -> Any:
        if np.ndim(value) != len(self.axes.split()):
            raise ValueError(
                "this is a stack of several results: save them one by one, or their arrays with "
                "numpy.savez"
            )
        return encode_array(value, readable=self.readable)

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        try:
            array = decode_array(node)
        except ValueError as error:
            raise DamagedError(f"{where} {error}") from None
        axes = self.axes.split()
        if array.dtype.kind not in self.kinds or array.ndim != len(axes):
            raise DamagedError(f"{where} cannot be {array.dtype.name} of shape {array.shape}")
        for axis, length in zip(axes, array.shape, strict=True):
            if axis != "_" and sizes.setdefault(axis, length) != length:
                raise DamagedError(f"{where} has {length} {axis}, but there are {sizes[axis]}")
        if self.double:
            return array.tolist()
        if array.dtype.kind not in "fc":
            return array
        dtype = complex if array.dtype.kind == "c" else float
        array = numeric(array, where, dtype=dtype, finite=False)  # It warns if precision is lost.
        return array.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)


@dataclass(frozen=True)
class Maybe:
    """A value or null."""

    type: Type

    def encode(self, value: Any) -> Any:
        return None if value is None else self.type.encode(value)

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        return None if node is None else self.type.decode(node, where, sizes)


@dataclass(frozen=True)
class Several:
    """A JSON list, which is a tuple in memory."""

    type: Type

    def encode(self, value: Any) -> Any:
        return [self.type.encode(item) for item in value]

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        if not isinstance(node, list):
            raise DamagedError(f"{where} must be a list")
        return tuple(self.type.decode(x, f"{where}[{k}]", sizes) for k, x in enumerate(node))


class Field(NamedTuple):
    """A field whose attribute has another name than its key, or that is read by a function.

    An `optional` one came with a later version, and is left out of the file if it is None.
    """

    type: Type
    attribute: str
    get: Callable[[Any], Any] | None = None
    optional: bool = False


@dataclass(frozen=True)
class Record:
    """A JSON object. `build` takes the attributes by name, and raises ValueError on bad ones."""

    build: Callable[..., Any]
    fields: Mapping[str, Type | Field]

    def named(self) -> dict[str, Field]:
        return {key: x if isinstance(x, Field) else Field(x, key) for key, x in self.fields.items()}

    def encode(self, value: Any) -> Any:
        node = {}
        for key, (type, attribute, get, optional) in self.named().items():
            item = get(value) if get else getattr(value, attribute)
            if item is not None or not optional:
                node[key] = type.encode(item)
        return node

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        if not isinstance(node, dict):
            raise DamagedError(f"{where} must be an object")
        values: dict[str, Any] = {}
        for key, (type, attribute, _, optional) in self.named().items():
            if optional and key not in node:
                values[attribute] = None
                continue
            if key not in node:
                raise DamagedError(f"{where}.{key} is missing")
            values[attribute] = type.decode(node[key], f"{where}.{key}", sizes)
        try:
            return self.build(**values)
        except ValueError as error:
            raise DamagedError(f"in {where}, {error}") from None


@dataclass(frozen=True)
class OneOf:
    """A record whose "kind" says which class it is."""

    kinds: Mapping[str, tuple[type, Record]]

    def encode(self, value: Any) -> Any:
        for kind, (cls, record) in self.kinds.items():
            if type(value) is cls:
                return {"kind": kind, **record.encode(value)}
        names = ", ".join(cls.__name__ for cls, _ in self.kinds.values())
        remedy = "save its theta, and a fit's covariance, with numpy.savez"
        if not hasattr(value, "theta"):
            remedy = "save arrays with numpy.savez"
        raise ValueError(f"a {type(value).__name__} cannot be saved, only {names}: {remedy}")

    def decode(self, node: Any, where: str, sizes: Sizes) -> Any:
        kind = node.get("kind") if isinstance(node, dict) else None
        Plain(str, tuple(self.kinds)).decode(kind, f"{where}.kind", sizes)
        return self.kinds[str(kind)][1].decode(node, where, sizes)


TEXT, WHOLE, FLAG, REAL = Plain(str), Plain(int), Plain(bool), Real()
readable = functools.partial(Numbers, readable=True)
