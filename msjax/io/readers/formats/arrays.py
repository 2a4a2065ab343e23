"""NumPy's NPY and NPZ files, read without pickle."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from msjax.io.readers.clock import Date
from msjax.io.readers.variables import MOST_DEFLATED, Variable, check_length, check_size

# Convention: NumPy refuses a header of over 10,000 bytes, but only after making room for it.
_HEADER_BYTES = 2**14
# The most that each method of NumPy's archives can pack into a byte.
_MOST_PACKING = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MOST_DEFLATED}


class _Header(NamedTuple):
    """What an array declares."""

    n_values: int  # counted in float64 values
    n_bytes: int  # with the header itself
    dtype: np.dtype


def from_array(name: str, values: np.ndarray, unit: str = "") -> list[Variable]:
    """The variables in an array: itself, its fields under dotted names, or dates as seconds."""
    if values.dtype.names:
        prefix = f"{name}." if name else ""
        return [v for key in values.dtype.names for v in from_array(prefix + key, values[key])]
    if values.dtype.kind in "mM" and values.size:
        origin = None
        if values.dtype.kind == "M":
            values, origin = values - values.flat[0], Date.of(values.flat[0])
        return [Variable(name, values / np.timedelta64(1, "s"), "s", origin=origin)]
    if values.dtype.kind in "biufc":
        return [Variable(name, values, unit)]
    text = str(values.item()) if values.dtype.kind == "U" and values.size == 1 else ""
    return [not_numbers(name, text.strip())]


def not_numbers(name: str, text: str = "") -> Variable:
    """A variable that cannot be a channel."""
    subject = repr(name) if name else "the array"
    return Variable(
        name, fault=f"{subject} holds text or objects; save it as a numeric array", text=text
    )


def read_npy(path: Path) -> list[Variable]:
    """One array without a name."""
    with path.open("rb") as stream:
        header = _header(stream)
        check_size(header.n_values)
        return _load("", stream, header, path.stat().st_size)


def read_npz(path: Path) -> list[Variable]:
    """Named arrays."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    headers[member] = _header(stream)
        check_size(sum(header.n_values for header in headers.values()))
        variables = []
        for member, header in headers.items():
            listed = archive.getinfo(member)
            present = listed.file_size
            if packing := _MOST_PACKING.get(listed.compress_type):
                present = min(present, packing * path.stat().st_size)
            with archive.open(member) as stream:
                variables += _load(member.removesuffix(".npy"), stream, header, present)
    return variables


def _header(stream: IO[bytes]) -> _Header:
    start = io.BytesIO(stream.read(_HEADER_BYTES))
    stream.seek(0)
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    n = math.prod(shape)
    return _Header(n * values_in(dtype), start.tell() + n * dtype.itemsize, dtype)


def values_in(dtype: np.dtype) -> int:
    """The values in one item. Each field counts, since even a single byte becomes a float64."""
    if dtype.names:
        return sum(values_in(dtype[name]) for name in dtype.names)
    if dtype.shape:
        return math.prod(dtype.shape) * values_in(dtype.base)
    return max(1, dtype.itemsize // 8)


def _load(name: str, stream: IO[bytes], header: _Header, present: int) -> list[Variable]:
    subject = repr(name) if name else "the array"
    if header.dtype.hasobject:
        fault = f"{subject} holds Python objects, which are never unpickled; save numeric arrays"
        return [Variable(name, fault=fault)]
    check_length(header.n_bytes, present, subject)
    return from_array(name, np.lib.format.read_array(stream, allow_pickle=False))
