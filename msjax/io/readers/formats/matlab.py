"""MAT files: up to version 7 through SciPy, version 7.3 through h5py.

Fields of structs get dotted names, and elements of cells and struct arrays their number.
"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msjax.io.readers.formats.arrays import from_array, not_numbers, values_in
from msjax.io.readers.formats.mat_size import count_values
from msjax.io.readers.variables import Variable, check_length, check_size, require

_NUMERIC = ("double", "single", "int", "uint", "logical", "char")
# Convention: a limit on memory. Text serves only for units, so 100 characters of it are kept.
_LONGEST_WORD = 100


def read_mat(path: Path) -> list[Variable]:
    """Every numeric array in the file, however deep it lies."""
    from scipy.io import matlab

    with path.open("rb") as stream:
        version = matlab.matfile_version(stream)[0]
        if version == 2:
            return _read_hdf5(path)
        if version == 1:
            check_size(count_values(stream, path.stat().st_size))
        else:  # version 4 has only plain matrices
            listed = matlab.whosmat(stream)
            n_values = sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")
            check_size(n_values)
            check_length(n_values, path.stat().st_size, "what it declares")
        with warnings.catch_warnings():
            # SciPy gives every MATLAB object the same name, and then warns of the duplicates.
            warnings.filterwarnings("ignore", "Duplicate variable name")
            content = matlab.loadmat(stream)
    return [
        variable
        for name, value in content.items()
        if not name.startswith("__")
        for variable in _walk(name, value)
    ]


def _numbered(name: str, items: Any) -> Iterator[tuple[str, Any]]:
    """The elements in MATLAB's order and with its numbers; a lone element needs none."""
    for k, item in enumerate(items, 1):
        yield (name if len(items) == 1 else f"{name}.{k}"), item


def _walk(name: str, value: Any) -> Iterator[Variable]:
    if type(value) is not np.ndarray:  # objects, function handles, sparse matrices
        yield not_numbers(name)
    elif value.dtype.hasobject:
        for label, item in _numbered(name, value.ravel(order="F")):
            if value.dtype.names:
                for key in value.dtype.names:
                    yield from _walk(f"{label}.{key}", item[key])
            else:
                yield from _walk(label, item)
    else:
        yield from from_array(name, value)


def _read_hdf5(path: Path) -> list[Variable]:
    h5py = require("h5py")
    with h5py.File(path, "r") as file:
        leaves = list(_leaves("", file, h5py))
        nodes = [node for _, node in leaves if node is not None]
        check_size(sum(node.size * values_in(node.dtype) for node in nodes))
        variables = []
        for name, node in leaves:
            if node is None:
                variables.append(not_numbers(name))
                continue
            values = np.asarray(node[()]).T  # MATLAB stores columns first
            if values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            if _class_of(node) == "char":
                values = np.array("".join(map(chr, values.ravel()[:_LONGEST_WORD])))
            variables += from_array(name, values)
    return variables


def _leaves(name: str, node: Any, h5py: Any) -> Iterator[tuple[str, Any]]:
    """Each numeric dataset under a node, and None for each thing of another kind."""
    kind = _class_of(node)
    prefix = f"{name}." if name else ""
    if isinstance(node, h5py.Group) and kind in ("", "struct"):
        for key in node:
            # Skip MATLAB's internal "#" groups, and any link: MATLAB writes none, and one may lead
            # to another file.
            if key.startswith("#") or not isinstance(node.get(key, getlink=True), h5py.HardLink):
                continue
            child = node[key]
            if _has_references(child, h5py) and "MATLAB_class" not in child.attrs:
                for label, reference in _numbered(name, child[()].ravel()):  # a struct array
                    yield from _leaves(f"{label}.{key}", node.file[reference], h5py)
            else:
                yield from _leaves(prefix + key, child, h5py)
    elif _has_references(node, h5py):
        for label, reference in _numbered(name, node[()].ravel()):
            yield from _leaves(label, node.file[reference], h5py)
    else:
        numeric = isinstance(node, h5py.Dataset) and (not kind or kind.startswith(_NUMERIC))
        usable = numeric and not (
            node.attrs.get("MATLAB_empty") or node.external or node.is_virtual
        )
        yield name, node if usable else None


def _class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _has_references(node: Any, h5py: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None
