"""Which format a file has, and the one guard around the libraries that read them."""

from pathlib import Path

from msjax.io.readers.arrays import read_npy, read_npz
from msjax.io.readers.lvm import read_lvm
from msjax.io.readers.matlab import read_mat
from msjax.io.readers.table import read_table
from msjax.io.readers.tdms import read_tdms
from msjax.io.readers.uff import read_uff
from msjax.io.readers.variables import MAX_BYTES, ReadError, Variable
from msjax.io.readers.wav import read_wav

_SIGNATURES = {
    b"\x93NUMPY": "NPY",
    b"MATLAB 5.0 MAT": "MAT",
    b"MATLAB 7.3 MAT": "MAT",
    b"TDSm": "TDMS",
    b"LabVIEW Measurement": "LVM",
}
_SUFFIXES = {
    **{f".{kind.lower()}": kind for kind in ("NPY", "NPZ", "MAT", "WAV", "TDMS", "UFF", "LVM")},
    **dict.fromkeys((".unv", ".uf", ".uff58", ".bunv"), "UFF"),
}
_BINARY = {
    "NPY": read_npy,
    "NPZ": read_npz,
    "MAT": read_mat,
    "WAV": read_wav,
    "TDMS": read_tdms,
}
_TEXT = {"LVM": read_lvm, "UFF": read_uff}


def detect_format(path: Path) -> str:
    """The format by the first bytes, else by the suffix, else "text"."""
    size = path.stat().st_size
    if not path.is_file():
        raise ReadError("this is a folder or a device; name a file")
    if size == 0:
        raise ReadError("the file is empty; export it again")
    if size > MAX_BYTES:
        raise ReadError(
            f"it takes {size / 2**30:.1f} GiB and the limit is {MAX_BYTES / 2**30:g} GiB; "
            "save the channels and the stretch of time that you need to a file of their own"
        )
    with path.open("rb") as stream:
        start = stream.read(32)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise ReadError("this is a pickle, and loading one can run code; save it as NPZ or CSV")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    return _SUFFIXES.get(path.suffix.lower(), "text")


def read_variables(
    path: Path, kind: str, decimal: str | None, encoding: str | None
) -> list[Variable]:
    """All that a file holds."""
    try:
        if kind == "text":
            return read_table(path, decimal, encoding)
        return _TEXT[kind](path, encoding) if kind in _TEXT else _BINARY[kind](path)
    except (ReadError, ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # on a damaged file the libraries raise anything, Exception too
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ReadError(
            f"it is damaged or not in the {kind} format ({cause}); copy or export it again"
        ) from error
