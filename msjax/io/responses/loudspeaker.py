"""A loudspeaker's FRD and ZMA files, in which the suffix says what the columns are."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from msjax.io.readers.tables.cells import is_blank
from msjax.io.readers.variables import ReadError
from msjax.io.responses.columns import Column
from msjax.io.responses.sweep import caution
from msjax.io.responses.text_tables import Line

# The unit of the magnitude, by the suffix.
MAGNITUDE_UNITS = {".frd": "dB", ".zma": "Ohm"}
_PAIRS = {"real", "imag"}, {"magnitude", "phase"}
_FIRST_NUMBER = re.compile(
    r"""[\s"'\ufeff]*([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)(?![\w:/.-])"""
)
# These marks begin a remark, but '#N/A' and '#DIV/0!' are a spreadsheet's failed cells.
_MARKED = re.compile(r"\s*(?:[*!%']|//|;(?!\s*[-+.\d]+[,.;])|#(?!N/A|[A-Z/0]+[!?]))")
# A row whose first cell is damaged has nothing but numbers after that cell.
_DAMAGED_ROW = re.compile(r"\s*[^\s,;:=]*(?:[\s,;]+[-+]?\d[-+.\deE]*){2,}[\s,;]*")
_LATE_REMARK = re.compile(r"[\s,;]+(?:[*!]|# |//).*")
# A number with a unit is a setting, as in 'Start frequency: 20 Hz', and no column's name.
_SETTING = re.compile(r"(?i)\d\s*(k?hz|db)")
# A word that speaks of other columns than the usual, unless it is the unit of a setting.
_UNUSUAL = re.compile(r"(?<![\d\s])\s*\b(Pa|(?i:khz|rad|radians|imag|imaginary))\b")


def with_starred_remarks(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines with a star before each remark, however it is marked, and before each title.

    Remarks between rows are left out, unless the frequency falls there and a new sweep begins.
    """
    remarks: list[Line] = []
    last = None
    for k, text in lines:
        if first := _FIRST_NUMBER.match(text):
            hz = float(first[1].replace(",", "."))
            if last is None or hz <= last:
                yield from remarks
            remarks, last = [], hz
            yield k, _LATE_REMARK.sub("", text)
        elif is_blank(text):
            continue
        elif _MARKED.match(text) or (last is None and not _DAMAGED_ROW.fullmatch(text)):
            remarks.append((k, f"*{text.lstrip()}"))
        else:
            yield from [*remarks, (k, text)]
            remarks = []


def named_by_suffix(columns: list[Column], suffix: str, above: list[Line]) -> list[Column]:
    """The columns with the names and units that the header, if there is one, leaves out."""
    usual = {"frequency": "Hz", "magnitude": MAGNITUDE_UNITS[suffix], "phase": "deg"}
    stated = {x.meaning.quantity for x in columns}
    headed = any(
        x.meaning.quantity == "frequency" and not _SETTING.search(x.label) for x in columns
    )
    whole = any(x <= stated for x in _PAIRS) or any(x.values.dtype.kind == "c" for x in columns)
    if not (headed and whole):
        if len(columns) == 2:
            raise ReadError(
                "it has two columns, frequency and magnitude, but a response needs its phase too; "
                "export it with the measured phase, or with the minimum phase if there is none"
            )
        if len(columns) != len(usual) or stated & _PAIRS[0]:
            return columns
        columns = [_in_place(x, name, headed) for x, name in zip(columns, usual, strict=True)]
    words = {word for _, text in above for word in _UNUSUAL.findall(text)}
    heeded = {x.meaning.unit for x in columns} | {
        word
        for x in columns
        if x.meaning.unit or x.meaning.quantity == "imag"
        for word in _UNUSUAL.findall(x.label)
    }
    if unheeded := sorted(words - heeded):
        caution(
            f"A remark mentions {unheeded[0]!r} but is no header, so the columns were read as "
            f"usual in a {suffix} file. If that is wrong, give their names and units in `columns`."
        )
    if any(x.meaning.quantity == "phase" and not x.values.any() for x in columns):
        caution(
            "The phase is 0 throughout, which programs write if they measured none. In that case "
            "export the response with its measured or its minimum phase."
        )
    return [
        replace(x, unit=x.meaning.unit or usual.get(x.meaning.quantity or "", "")) for x in columns
    ]


def _in_place(column: Column, quantity: str, headed: bool) -> Column:
    """A column as the quantity of its place. A header's unit is kept, as in 'Pressure (Pa)'."""
    if headed and column.meaning.quantity == quantity:
        return column
    return replace(column, label=quantity, unit=column.meaning.unit if headed else "")
