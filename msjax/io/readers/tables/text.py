"""Text as programs save it: its encoding, and the ways to write a number or a time of day."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from msjax.io.readers.variables import ReadError

# Convention: a limit on memory. The first MiB decides the encoding, and must contain a line end.
_PROBE_BYTES = 2**20
_BYTE_ORDER_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SWAP_MARKS = str.maketrans(",.", ".,")
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][+-]?\d+)?") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be 1.234 or 1234
_TIME_OF_DAY = re.compile(
    r"(?:[\d./-]{6,10}[ T]+)?(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?) ?([AP]M)?(?:Z|[+-]\d\d:?\d\d)?"
)


def open_text(path: Path, encoding: str | None) -> TextIO:
    """Open a text file in the encoding that it marks, else as told, else UTF-8 or Windows-1252."""
    with path.open("rb") as stream:
        probe = stream.read(_PROBE_BYTES)
    encoding = next(
        (e for mark, e in _BYTE_ORDER_MARKS.items() if probe.startswith(mark)), encoding
    )
    encoding = encoding or guess_encoding(probe)
    start = probe.decode(encoding, errors="replace")
    # A zero byte marks a binary file, unless it pads the end or a remark of Touchstone's kind.
    if "\0" in re.sub("!.*", "", start[:1000]).rstrip("\0") or probe.startswith(b"PK\x03\x04"):
        raise ReadError(
            "this is neither a text table nor an NPY, NPZ, MAT, XLSX, WAV, TDMS, UFF or LVM file "
            "with its usual suffix; save it as one of these"
        )
    if len(probe) == _PROBE_BYTES and "\n" not in start and "\r" not in start:
        raise ReadError("line 1: it is longer than 1 MiB; save one sample to a line")
    # Bytes that cannot be decoded are replaced. That at worst garbles a name, or turns a number
    # into text, which is reported later.
    return path.open(encoding=encoding, errors="replace")


def guess_encoding(probe: bytes) -> str:
    """UTF-16 without its mark, or else UTF-8 if that decodes, or else Windows-1252."""
    for zeros, encoding in ((probe[1::2], "utf-16-le"), (probe[::2], "utf-16-be")):
        # In UTF-16 every other byte of ASCII text is zero, and a table is nearly all ASCII.
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(probe)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def number(cell: str, decimal: str, *, stated: bool = False) -> float | None:
    """The number in a cell, or None. '1,234' is 1234 only if the caller stated the mark."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if not _PLAIN[decimal].fullmatch(cell):
        grouped = _GROUPED[decimal].fullmatch(cell)
        if not grouped or (_AMBIGUOUS.fullmatch(cell) and not stated):
            return None
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def time_of_day(cell: str) -> int | None:
    """Nanoseconds since midnight. The date is passed over, so its order does not matter."""
    found = _TIME_OF_DAY.fullmatch(cell)
    if not found:
        return None
    hour = int(found[1]) % 12 + 12 * (found[4] == "PM") if found[4] else int(found[1])
    seconds = float(found[3].replace(",", "."))
    return (hour * 60 + int(found[2])) * 60 * 10**9 + round(seconds * 1e9)


def detect_decimal(rows: Iterable[tuple[int, list[str]]], separator: str) -> str | None:
    """The decimal mark of most unambiguous cells in (line number, cells) rows, or None."""
    votes = {".": 0, ",": 0}
    doubt = None
    for line, cells in rows:
        for cell in cells:
            if _AMBIGUOUS.fullmatch(cell):
                # '1,234' is always in doubt. '1.234' is in doubt only in a table with semicolons,
                # which suggest a decimal comma and thus a point that groups thousands.
                doubt = doubt or ((line, cell) if "," in cell or separator == ";" else None)
                continue
            marks = [mark for mark in votes if number(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubt:
        raise ReadError(
            f"line {doubt[0]}: the mark in {doubt[1]!r} may start the decimals or group the "
            'thousands; give the decimal mark as `decimal` ("." or ",")'
        )
    return None
