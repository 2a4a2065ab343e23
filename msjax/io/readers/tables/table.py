"""CSV and other text tables, read block by block in linear time and memory.

NumPy parses a block whenever it can. A block that it refuses is read cell by cell, which copes
with the rarer spellings and finds the line of a fault.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from msjax.io.readers.clock import DAY, Date
from msjax.io.readers.names import time_unit_in
from msjax.io.readers.tables import cells
from msjax.io.readers.tables.layout import Layout, detect_layout
from msjax.io.readers.tables.text import SWAP_MARKS, detect_decimal, is_number, number, time_of_day
from msjax.io.readers.variables import ReadError, Variable, check_size

# The header and some rows of data must lie within the first _HEAD_LINES lines.
# Tried: at half, a preamble of 700 lines is refused; at twice, one of 1500 lines is read.
_HEAD_LINES = 1000

# Convention: a limit on memory. A block of the file has _FEWEST_BLOCK_LINES lines plus about _BLOCK
# characters, or 1 MiB. The least number of lines keeps the blocks of a wide table few, since each
# block costs a step of Python for each column.
_BLOCK = 2**20
_FEWEST_BLOCK_LINES = 200

# The number of cells in which the decimal mark is first looked for.
# Tried: no case changes from 1/16 to 16 times this value.
_DECIMAL_MARK_CELLS = 20_000

_OPEN_QUOTE = re.compile(r'(?!\d)(.*[,;\t])?"[^"]*$')


def read_table(stream: Iterator[str], decimal: str | None) -> list[Variable]:
    """One variable for each column of some lines, and `fs` if a title states the sample rate."""
    head = list(join_quoted(islice(stream, _HEAD_LINES)))
    layout = detect_layout(head, decimal)
    columns = _Columns(layout, decimal)
    for numbers, lines in _blocks(chain(head[layout.start :], stream), layout.start + 1):
        columns.add(numbers, lines)
    variables = columns.variables()
    if layout.rate:
        variables.append(Variable("sample rate", np.array([layout.rate])))
    return variables


def join_quoted(lines: Iterable[str]) -> Iterator[str]:
    """Undo line breaks inside quoted names. Empty lines keep the line numbers unchanged."""
    held = ""
    for line in lines:
        if '"' in line and held.count('"') % 2 and _OPEN_QUOTE.match(held):
            held, line = "\n", f"{held.rstrip()} {line}"
        if held:
            yield held
        held = line
    if held:
        yield held


def _blocks(stream: Iterator[str], first: int) -> Iterator[tuple[np.ndarray, list[str]]]:
    """Blocks of the lines that contain data, each with its line numbers."""
    while block := list(islice(stream, _FEWEST_BLOCK_LINES)):
        block += islice(stream, _BLOCK * len(block) // sum(map(len, block)))
        kept = [
            k
            for k, line in enumerate(block)
            if line[0] in "0123456789-" or not (cells.is_blank(line) or cells.is_comment(line))
        ]
        if kept:
            yield first + np.array(kept), [block[k] for k in kept]
        first += len(block)


class _Columns:
    """The columns of a table, filled block by block. A column with a fault is parsed no further."""

    def __init__(self, layout: Layout, decimal: str | None) -> None:
        self.layout = layout
        self.kinds = list(layout.kinds)
        self.decimal = decimal
        self.stated = decimal is not None
        self.parts: dict[int, list[np.ndarray]] = {
            j: [] for j, kind in enumerate(layout.kinds) if kind != "text"
        }
        self.needed = max(self.parts) + 1
        self.faults: dict[int, str] = {}
        self.lines: list[np.ndarray] = []
        self.first_row: list[str] = []
        self.n_values = 0

    def add(self, numbers: np.ndarray, lines: list[str]) -> None:
        self.n_values += len(lines) * len(self.kinds)
        check_size(self.n_values)
        if not self.lines:
            self.first_row = cells.split(lines[0], self.layout.separator)
            # A column of text whose first cell is a number is read as numbers, so that its other
            # cells are reported as damaged.
            for j, cell in enumerate(self.first_row[: len(self.kinds)]):
                if self.kinds[j] == "text" and is_number(cell):
                    self.kinds[j], self.parts[j] = "number", []
            n = min(_FEWEST_BLOCK_LINES, 1 + _DECIMAL_MARK_CELLS // len(self.kinds))
            self._settle_decimal(numbers[:n], lines[:n], last_chance=False)
        self.lines.append(numbers)
        try:
            block = self._parse_at_once(lines)
        except ValueError:
            self._settle_decimal(numbers, lines, last_chance=True)
            rows = [self._row(n, line) for n, line in zip(numbers, lines, strict=True)]
            block = {j: np.array([row[j] for row in rows], dtype=object) for j in self.parts}
        else:
            # Once a point has been read as the decimal mark, a later block must not overrule it.
            parsed = (values for values in block.values() if values.dtype != object)
            if self.decimal is None and any((x > np.floor(x)).any() for x in parsed):
                self.decimal = "."
        for j, values in block.items():
            if values.dtype == object:
                values = self._parse_cells(j, numbers, values)
            if j in self.parts:
                self.parts[j].append(values)

    def _settle_decimal(self, numbers: np.ndarray, lines: list[str], *, last_chance: bool) -> None:
        if self.decimal is not None:
            return
        separator = self.layout.separator
        rows = ((int(n), cells.split(x, separator)) for n, x in zip(numbers, lines, strict=True))
        try:
            self.decimal = detect_decimal(rows, separator)
        except ReadError:
            if last_chance:
                raise

    def _parse_at_once(self, lines: list[str]) -> dict[int, np.ndarray]:
        separator, kinds = self.layout.separator, self.kinds
        if self.decimal is None and separator == ";" and any("." in line for line in lines):
            raise ValueError("the point may group thousands")
        if self.decimal == "," == separator:
            raise ValueError("swapping the marks would change the separator")
        if self.decimal == ",":
            lines = "".join(lines).translate(SWAP_MARKS).split("\n")
        first = cells.split(lines[0], separator)
        if len(first) < max(self.needed, max(self.parts, default=0) + 1) or any(
            first[len(kinds) :]
        ):
            raise ValueError("the rows do not match the header")
        numeric = [j in self.parts and kinds[j] == "number" for j in range(len(first))]
        table = np.loadtxt(
            lines,
            dtype=[(str(j), float if flag else object) for j, flag in enumerate(numeric)],
            delimiter=None if separator == cells.SPACES else separator,
            comments=None,
            quotechar='"',
            ndmin=1,
        )
        spare = (table[str(j)] for j in range(len(kinds), len(first)))
        if len(table) != len(self.lines[-1]) or any("".join(x).strip() for x in spare):
            raise ValueError("an open quote has joined lines, or a row has a cell too many")
        return {j: table[str(j)].copy() for j in self.parts}

    def _row(self, line_number: int, line: str) -> list[str]:
        row = cells.split(line, self.layout.separator)
        width = len(self.kinds)
        if len(row) < self.needed or any(row[width:]):
            raise ReadError(
                f"line {line_number}: {line.strip()[:60]!r} has {len(row)} cell(s) where the "
                f"table has {width}; complete the line, or remove it if it is not a sample"
            )
        return row + [""] * (width - len(row))

    def _parse_cells(self, j: int, numbers: np.ndarray, texts: np.ndarray) -> np.ndarray:
        if self.kinds[j] == "number":
            values = [number(x, self.decimal or ".", stated=self.stated) for x in texts]
        else:
            values = [time_of_day(x.strip()) for x in texts]
        if None in values:
            k = values.index(None)
            self.faults[j] = self._fault(j, int(numbers[k]), texts[k])
            del self.parts[j]
        return np.array(values)

    def _fault(self, j: int, line_number: int, cell: str) -> str:
        where = f"line {line_number}: the cell of {self.layout.names[j]!r}"
        if not cell:
            return f"{where} is empty; fill it in"
        if is_number(cell) and self.kinds[j] == "number":
            return (
                f"{where} is {cell!r}, but the decimal mark of the table is "
                f"{self.decimal or '.'!r}; use one mark throughout, or confirm it with "
                "`decimal` if this one groups thousands"
            )
        return f"{where} is {cell[:40]!r}, not a number; correct it"

    def variables(self) -> list[Variable]:
        lines = np.concatenate(self.lines)
        variables = []
        for j, (name, unit) in enumerate(zip(self.layout.names, self.layout.units, strict=True)):
            fault = self.faults.get(j, "")
            values, origin = np.broadcast_to(np.nan, lines.shape), None
            if j in self.parts:
                values = np.concatenate(self.parts.pop(j))
                if self.kinds[j] == "time of day":
                    origin = Date(int(values[0]), "time of day")
                    values, unit = _since_first(values), "s"
            elif not fault:
                cell = self.first_row[j] if j < len(self.first_row) else ""
                if not cell and name == str(j + 1):
                    # An empty column without a name comes from a separator at the end of each row.
                    continue
                fault = self._fault(j, int(lines[0]), cell)
                # A column of text gets no values. One that is named as time keeps its NaNs, so
                # that it is still picked as the time column and its fault is reported.
                if time_unit_in(name) is None:
                    values = np.empty(0)
            variables.append(Variable(name, values, unit, fault=fault, lines=lines, origin=origin))
        return variables


def _since_first(nanoseconds: np.ndarray) -> np.ndarray:
    """Times of day as seconds since the first, across midnight too."""
    midnights = np.cumsum(np.diff(nanoseconds, prepend=nanoseconds[0]) < -DAY // 2)
    return (nanoseconds - nanoseconds[0] + midnights * DAY) / 1e9
