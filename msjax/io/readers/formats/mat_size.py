"""The number of values in a MAT file of version 5 to 7, found without loading them.

SciPy's `whosmat` does not look into structs and cells, and fails on a file with an object.
"""

import math
import struct
import zlib
from typing import IO

from msjax.io.readers.variables import MOST_DEFLATED, check_length

# Convention: the format's codes for the type of an element, and for an array's class and flags.
_MATRIX, _COMPRESSED = 14, 15
_CONTAINERS = (1, 2, 3)  # cell, struct, object
_FULL = (4, *range(6, 16))  # text and numbers
_COMPLEX_FLAG = 0x800

# Convention: a limit on memory. The file is read and inflated 64 KiB at a time.
_CHUNK_BYTES = 2**16


def count_values(stream: IO[bytes], n_bytes: int) -> int:
    """The values in all arrays, however deep they lie, in a file of this length."""
    stream.seek(126)
    order = "<" if stream.read(2) == b"IM" else ">"
    total = 0
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        start = stream.tell()
        stream.seek(start if kind == _COMPRESSED else start - 8)
        room = (n_bytes - start) * MOST_DEFLATED if kind == _COMPRESSED else n_bytes - start
        total += _count(_Bytes(stream, compressed=kind == _COMPRESSED), order, room)
        stream.seek(start + size)
    return total


class _Bytes:
    """The bytes of one variable, to be read in order. Those passed over are not kept."""

    def __init__(self, stream: IO[bytes], *, compressed: bool) -> None:
        self.stream = stream
        self.inflater = zlib.decompressobj() if compressed else None
        self.start = 0  # the position in the stream at which the buffer starts
        self.buffer = b""

    def at(self, position: int, size: int) -> bytes:
        while self.start + len(self.buffer) < position + size:
            passed = min(position - self.start, len(self.buffer))
            self.start, self.buffer = self.start + passed, self.buffer[passed:] + self._more()
        return self.buffer[position - self.start : position - self.start + size]

    def _more(self) -> bytes:
        if self.inflater is None:
            more = self.stream.read(_CHUNK_BYTES)
        else:
            packed = self.inflater.unconsumed_tail or self.stream.read(_CHUNK_BYTES)
            more = self.inflater.decompress(packed, _CHUNK_BYTES)
        if not more:
            raise EOFError("a variable ends early")
        return more


def _count(source: _Bytes, order: str, room: int) -> int:
    """The number of values in one variable, which can take at most `room` bytes.

    An array's parts, and any nested arrays, follow its header as elements of their own.
    """
    end = 8 + struct.unpack(f"{order}4xI", source.at(0, 8))[0]
    total = position = 0
    while position < end:
        kind, size = struct.unpack(f"{order}II", source.at(position, 8))
        position += 8
        if kind == _MATRIX and size:
            flags, length = struct.unpack(f"{order}8xI8xI", source.at(position, 24))
            if flags & 0xFF in _CONTAINERS + _FULL:
                shape = struct.unpack(f"{order}{length // 4}i", source.at(position + 24, length))
                if flags & 0xFF in _FULL:
                    total += math.prod(shape) * (2 if flags & _COMPLEX_FLAG else 1)
                else:
                    check_length(math.prod(shape), room, "a cell or struct array")
                continue
        # Skip the element's data, unless it is a small element, whose data lie inside its tag.
        if kind < 2**16:
            check_length(size, room, "an array")
            position += size + -size % 8
    return total
