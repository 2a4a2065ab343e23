"""A digest of the Python values that a function can reach.

`jax.jit` knows a function by its identity alone, so it misses a global that a loop has changed.
Comparing two snapshots tells, far more cheaply than tracing, whether an earlier trace still holds.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Beyond this many objects, looking at them all is no quicker than tracing again.
MAX_OBJECTS = 20_000

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_INSTALLED = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    f"{Path(__file__).parents[1]}{os.sep}",
)


def snapshot(root: object) -> str:
    """Digest `root` with its closures, globals, attributes and contents, but not libraries."""
    digest = hashlib.sha256()
    # Holding each object keeps its id from passing to a temporary one.
    seen: dict[int, tuple[int, Any]] = {}
    names: set[str] = set()
    modules: list[types.ModuleType] = []
    read: set[tuple[int, str]] = set()
    stack = [root]
    for _ in range(MAX_OBJECTS):
        if not stack:
            # Of the user's own modules, only the attributes that some code names can matter.
            wanted = {(i, n) for i, module in enumerate(modules) for n in names & set(vars(module))}
            stack = [vars(modules[i])[name] for i, name in sorted(wanted - read)]
            read = wanted
            if not stack:
                return digest.hexdigest()
        item = stack.pop()
        if isinstance(item, _ATOMS):
            digest.update(f"{type(item).__name__}({item!r})".encode())
        elif id(item) in seen:
            digest.update(f"#{seen[id(item)][0]};".encode())
        else:
            seen[id(item)] = len(seen), item
            if isinstance(item, types.ModuleType) and not _is_library(item.__name__):
                modules.append(item)
            if isinstance(item, types.CodeType):
                names.update(item.co_names)
            parts = list(_parts(item))
            digest.update(f"{type(item).__name__}[{len(parts)}]".encode())
            stack.extend(parts)
    return uuid.uuid4().hex


def array_digest(array: Any) -> str:
    """Digest the type, shape and values of a NumPy or JAX array, random keys included."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        return f"{array.dtype}{array_digest(jax.random.key_data(array))}"
    values = np.asarray(array)
    return f"{values.dtype}{values.shape}{hashlib.sha256(values.tobytes()).hexdigest()}"


def _parts(item: Any) -> Iterator[Any]:
    """The objects that determine how `item` behaves."""
    if isinstance(item, jax.core.Tracer):
        yield uuid.uuid4().hex
    elif isinstance(item, jax.Array) and item.is_deleted():
        yield None
    elif isinstance(item, np.ndarray) and item.dtype.hasobject:
        yield item.tolist()
    elif isinstance(item, np.ndarray | jax.Array):
        yield from (array_digest(item), getattr(item, "weak_type", False))
    elif isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, " ".join(item.co_names), item.co_consts)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif callable(item) and (name := _library_name(item)):
        yield name
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, type):
        yield item.__qualname__
        if not _is_library(item.__module__):
            yield item.__bases__
            yield [v for k, v in vars(item).items() if k[:2] != "__" or callable(v)]
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, staticmethod | classmethod):
        yield item.__func__
    else:
        yield from _instance_parts(item)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            yield cell.cell_contents
    if not _is_library(function.__globals__.get("__name__")):
        for name in _names(function.__code__):
            # The second place is for a module that the function imports itself.
            yield function.__globals__.get(name, sys.modules.get(name))


def _instance_parts(item: Any) -> Iterator[Any]:
    kind = type(item)
    if isinstance(item, dict):
        for pair in list(item.items()):
            yield from pair
    elif isinstance(item, list | tuple | set | frozenset):
        yield from item
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif not hasattr(item, "__dict__") and not hasattr(kind, "__slots__"):
        try:
            yield pickle.dumps(item)
        except Exception:  # a lock, a file or a device: any C type may refuse in its own way
            yield id(item)
    if kind not in (dict, list, tuple):
        yield from (kind, getattr(item, "__dict__", None))
        for base in kind.__mro__:
            for slot in vars(base).values() if "__slots__" in vars(base) else ():
                if isinstance(slot, types.MemberDescriptorType):
                    yield getattr(item, slot.__name__, None)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _library_name(item: Any) -> str | None:
    """The name under which a library exports `item`, if one does."""
    module, name = getattr(item, "__module__", None), getattr(item, "__name__", None)
    if isinstance(module, str) and isinstance(name, str) and _is_library(module):
        return f"{module}.{name}" if vars(sys.modules[module]).get(name) is item else None
    return None


def _is_library(module: str | None) -> bool:
    if module not in sys.modules or module == "__main__":
        return False
    file = vars(sys.modules[module]).get("__file__")
    return file.startswith(_INSTALLED) if file else module in sys.builtin_module_names
