"""From the rows of a table of responses to columns of numbers, a block of rows at a time."""

import re
from itertools import islice

import numpy as np

from msjax.io.readers.tables import cells
from msjax.io.readers.tables.text import SWAP_MARKS, detect_decimal, number
from msjax.io.readers.variables import ReadError
from msjax.io.responses.columns import Column, Flaw, unusable
from msjax.io.responses.text_tables import CARTESIAN, COMPLEX, POLAR, Table, commonest_width

# Convention: a limit on memory. Only 1 MiB of rows is cut into cells at a time.
_BLOCK_BYTES = 2**20
# Convention: the decimal mark is looked for in as many cells as in a table of time records.
_DECIMAL_MARK_CELLS = 20_000


def columns_of(table: Table, decimal: str | None) -> list[Column]:
    """The columns that contain numbers, with their faults kept for when they are used."""
    parser = _Parser(table, decimal)
    labels, units = table.header(parser.separator, parser.width)
    start = 0
    for block in table.blocks(_BLOCK_BYTES):
        parser.add(start, block)
        start += len(block)
    columns = []
    for j, (values, flaws) in enumerate(zip(parser.columns, parser.flaws, strict=True)):
        if np.isfinite(values).any() or re.search(r"\d", parser.first[j]):
            columns.append(Column(labels[j], units[j].strip("-"), values, j + 1, tuple(flaws)))
    return columns


class _Parser:
    """The form of a table's rows, and the columns into which they are read."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.lines, self.stated = table.lines, decimal is not None
        self.separator = separator = table.separator(decimal)
        self.width = width = commonest_width(next(table.blocks(_BLOCK_BYTES)), separator)
        head = [cells.split(x, separator) for x in table.head()]
        full = [row for row in head if len(row) == width]
        # A row may lack the last cells if those are empty in all the first rows.
        self.needed = max(
            (width - next((k for k, x in enumerate(row[::-1]) if x), 0) for row in full),
            default=width,
        )
        head = [self._padded(row) for row in head]
        sample = islice(
            zip(table.lines, table.rows(), strict=True), _DECIMAL_MARK_CELLS // width + 1
        )
        split = ((k, cells.split(x, separator)) for k, x in sample)
        self.mark = decimal or detect_decimal(split, separator) or "."
        self.first = head[0]
        self.forms = [_complex_form(texts, self.mark) for texts in zip(*head, strict=True)]
        self.reals = np.empty((width, len(table.lines)))
        self.columns = [
            np.empty(len(x), complex) if form else x
            for x, form in zip(self.reals, self.forms, strict=True)
        ]
        self.flaws: list[list[Flaw]] = [[] for _ in range(width)]

    def add(self, start: int, block: list[str]) -> None:
        """Read the rows from number `start` on."""
        span = slice(start, start + len(block))
        if (plain := self._at_once(block)) is not None:
            self.reals[: self.needed, span], self.reals[self.needed :, span] = plain.T, np.nan
            for j in range(self.needed, self.width):
                self._note(j, Flaw(self.lines[start], ""))
            return
        rows = [self._row(k, x) for k, x in zip(self.lines[span], block, strict=True)]
        for j, texts in enumerate(zip(*rows, strict=True)):
            values = self.columns[j][span] = self._numbers(texts, self.forms[j])
            for k in np.flatnonzero(unusable(values)).tolist():
                self._note(j, Flaw(self.lines[start + k], texts[k]))

    def _note(self, j: int, flaw: Flaw) -> None:
        """Keep a column's first flaw and, if that is an empty cell, its first of another kind."""
        if not self.flaws[j] or (flaw.cell and not self.flaws[j][-1].cell):
            self.flaws[j].append(flaw)

    def _at_once(self, block: list[str]) -> np.ndarray | None:
        """The values by NumPy's parser, or None unless all the cells are sound, plain numbers."""
        if any(self.forms) or self.mark == self.separator:
            return None
        lines = [x.rstrip(f" \n{self.separator}") for x in block]
        if self.mark == ",":
            lines = "\n".join(lines).translate(SWAP_MARKS).split("\n")
        delimiter = None if self.separator == cells.SPACES else self.separator
        try:
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        sound = values.shape == (len(block), self.needed) and not unusable(values).any()
        return values if sound else None

    def _row(self, line: int, text: str) -> list[str]:
        row = cells.split(text, self.separator)
        if len(row) < self.needed or any(row[self.width :]):
            raise ReadError(
                f"line {line}: {text.strip()[:60]!r} has {len(row)} cell(s) where the table has "
                f"{self.width}; complete the line, or remove it if it is no row of data"
            )
        return self._padded(row)

    def _padded(self, row: list[str]) -> list[str]:
        return row[: self.width] + [""] * (self.width - len(row))

    def _numbers(self, texts: tuple[str, ...], form: re.Pattern[str] | None) -> np.ndarray:
        """The values, with NaN where a cell has no number."""
        if form:
            pairs = map(form.fullmatch, texts)
            a, b = np.array(
                [[float(x[k].replace(" ", "")) if x else np.nan for k in (1, 2)] for x in pairs]
            ).T
            return 10 ** (a / 20) * np.exp(1j * np.radians(b)) if form is POLAR else a + 1j * b
        if self.mark == "." and "_" not in "".join(texts):
            try:
                return np.array(texts, float)
            except ValueError:
                pass
        return np.array([number(x, self.mark, stated=self.stated) for x in texts], float)


def _complex_form(texts: tuple[str, ...], mark: str) -> re.Pattern[str] | None:
    """The form in which a column has both parts in one cell, if it does."""
    forms = (POLAR, CARTESIAN, COMPLEX) if mark == "." else (POLAR, COMPLEX)
    return next((form for form in forms if any(map(form.fullmatch, texts))), None)
