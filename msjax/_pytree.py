"""Frozen dataclasses that JAX can trace."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

from msjax._types import PyTree

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def set_fields(instance: object, **values: object) -> None:
    """Fill a frozen instance from its own constructor."""
    instance.__dict__.update(values)


def replace(instance: T, **values: object) -> T:
    """Copy an instance with some fields changed, without the checks of its constructor."""
    copy = object.__new__(type(instance))
    set_fields(copy, **{**instance.__dict__, **values})
    return copy


def over_stack(function: Callable[[T], PyTree], tree: T, depth: int) -> PyTree:
    """Apply `function` to each tree of a stack `depth` axes deep, as `vmap` returns them."""
    for _ in range(depth):
        function = jax.vmap(function)
    return function(tree)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree.

    JAX rebuilds trees from tracers, batches and placeholders, none of which would pass a
    constructor's checks, so rebuilding bypasses the constructor.
    """
    own_init = "__init__" in cls.__dict__
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [f.name for f in fields if f.metadata.get("static")]
    traced = [f.name for f in fields if not f.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: T) -> tuple[list[PyTree], tuple[object, ...]]:
        return [getattr(node, n) for n in traced], tuple(getattr(node, n) for n in fixed)

    def flatten_with_keys(node: T) -> tuple[list[PyTree], tuple[object, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[object, ...], children: Iterable[PyTree]) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip(fixed + traced, (*structure, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
