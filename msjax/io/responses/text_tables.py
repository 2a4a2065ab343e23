"""Finding a table of responses in a text, after any preamble and among other tables."""

import io
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from msjax.io.readers.tables import cells
from msjax.io.readers.tables.header import header_cells
from msjax.io.readers.variables import ReadError
from msjax.io.responses.vocabulary import meaning

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_VALUE = re.compile(rf"(?i)[−]?{_NUMBER}(?:db|°|[ij]|[+-]{_NUMBER}[ij])?|[+-]?(?:nan|inf)")
_TOKEN = re.compile(r"""[^\s;,|()"']+""")
_PLAIN_ROW = re.compile(rf"[ \t]*{_NUMBER}[ \t;,|][-+.0-9eE \t;,|]*\n?")
# A remark starts with !, * or #, but '#N/A' and '#DIV/0!' are a spreadsheet's failed cells.
_REMARK = re.compile(r"\s*([!*]|#(?!N/A|[A-Z/0]+[!?]))")
# One cell with both parts: LTspice's two forms, and a complex number of Python or MATLAB.
POLAR = re.compile(rf"\(\s*({_NUMBER})\s*dB\s*,\s*({_NUMBER})\s*[^\d)]*\)")
CARTESIAN = re.compile(rf"(?=.*[.eE].*,.*[.eE])({_NUMBER}),({_NUMBER})")
COMPLEX = re.compile(rf"\(?\s*({_NUMBER})\s*([+-]\s*{_NUMBER})[ij]\s*\)?")

# The names of the columns must stand within _HEADER_LINES lines above the data.
# Tried: at half this value, the names are missed if 4 lines of remarks lie between them and the
# data. At twice, they are found even with 8 such lines.
_HEADER_LINES = 6

# The separator, the width and the form of the cells are detected from the first _INSPECTED_ROWS.
# Tried: no case changes from half to 16 times this value. At 1/16, tables are refused if only their
# first rows end in a separator.
_INSPECTED_ROWS = 50

# Beside a longer table, an unnamed block of fewer than _FEWEST_ROWS rows is taken for settings.
# Tried: with a value of 2, two rows of settings are mistaken for a table. At twice the present
# value, a second sweep of 5 rows is mistaken for settings.
_FEWEST_ROWS = 3

Line = tuple[int, str]  # its number from 1, and its text


class Table:
    """Rows of numbers, kept as one text since a string for each would take several times as much.

    Attributes:
        above: the last lines between any earlier rows and these.
        lines: the number of each row's line.
        named: whether one of its columns is named as the frequency.
    """

    def __init__(self, above: list[Line]) -> None:
        self.above, self.lines, self.named = above, array("I"), False
        self._text = io.BytesIO()

    def add(self, line: int, text: str) -> None:
        """Append a row. All rows must be added before any is read."""
        self.lines.append(line)
        self._text.write(text.encode())

    def rows(self) -> Iterator[str]:
        self._text.seek(0)
        return map(bytes.decode, self._text)

    def head(self) -> list[str]:
        return list(islice(self.rows(), _INSPECTED_ROWS))

    def blocks(self, n_bytes: int) -> Iterator[list[str]]:
        """The rows in lists of about this size."""
        self._text.seek(0)
        while block := self._text.readlines(n_bytes):
            yield [x.decode() for x in block]

    def separator(self, decimal: str | None) -> str:
        # Replace each complex cell by 0, so that a comma or space in it is taken for no separator.
        sample = [
            COMPLEX.sub("0", POLAR.sub("0", x)) if re.search("[(ij]", x) else x for x in self.head()
        ]
        return cells.detect_separator(sample, decimal)

    def header(self, separator: str, width: int) -> tuple[list[str], list[str]]:
        """The names and the units, from the rows above the data that have about as many cells."""
        rows = [_names(x, separator, width) for _, x in self.above]
        rows = [row for row in rows if len(row) >= min(width - 1, 3) and sum(map(bool, row)) > 1]
        rows = [
            row
            for row in rows
            if sum(map(cells.is_value, row)) < max(2, len(row) / 2)
            or any(_names_frequency(x) for x in row[:1])
        ]
        rows = [row + [""] * (width - len(row)) for row in rows if len(row) >= width - 1]
        if not rows:
            return [""] * width, [""] * width
        k = max(range(len(rows)), key=lambda k: (_known(rows[k]), k))
        if not all(cells.is_value(x) for x in rows[k][width:] if x):
            raise ReadError(
                f"the header has {len(rows[k])} names, but the rows have {width} cells; give each "
                "column one name, and quote names and numbers that contain the separator"
            )
        beside = [row for row in rows[k + 1 : k + 2] + rows[max(k - 1, 0) : k] if _has_units(row)]
        return rows[k][:width], beside[0][:width] if beside else [""] * width


def find_tables(lines: Iterable[Line]) -> list[Table]:
    """The tables that have a frequency column or, if none has, the longest and any like it."""
    tables = [table := Table([])]
    for k, text in lines:
        if table.lines and _PLAIN_ROW.fullmatch(text):
            table.add(k, text)
        elif cells.is_blank(text):
            continue
        elif not cells.is_comment(text) and _is_data(text, bool(table.lines)):
            table.add(k, text)
        elif not table.lines:
            table.above = [*table.above, (k, text)][-_HEADER_LINES:]
        elif not cells.is_comment(text) or _names_frequency(text):
            tables.append(table := Table([(k, text)]))
    found: list[Table] = []
    for before, table in zip([None, *tables], tables, strict=False):
        if table.lines and any(_names_frequency(x) for _, x in table.above) and _is_headed(table):
            found.append(table)
        elif table.lines and found and found[-1] is before and _width(table) == _width(found[-1]):
            table.above = found[-1].above  # A further sweep under the same names.
            found.append(table)
    for table in found:
        table.named = True
    longest = max(tables, key=lambda x: len(x.lines))
    least = min(len(longest.lines), _FEWEST_ROWS) or 1
    return found or [x for x in tables if len(x.lines) >= least and _width(x) == _width(longest)]


def _is_data(line: str, after_data: bool) -> bool:
    tokens = _TOKEN.findall(line)
    if after_data and tokens and _VALUE.fullmatch(tokens[0]) and _VALUE.fullmatch(tokens[-1]):
        return True
    values = [bool(_VALUE.fullmatch(token)) for token in tokens]
    if _REMARK.match(line) or _names_frequency(line):
        return False
    # A row with a damaged cell is still a row, so that it is reported and not passed over.
    return 2 <= sum(values) >= len(values) / 2 or (after_data and any(values[:1]))


def _names_frequency(line: str) -> bool:
    if not re.search(r"(?i)hz|fr[eé]|omega|ω|rad|\b[fw]\b", line):
        return False
    words = {x for pattern in (r"[\t;,]", r"[\s;,]+") for x in re.split(pattern, line)}
    return any(meaning(word.strip(" \"'#!%\r\n")).quantity == "frequency" for word in words)


def _is_headed(table: Table) -> bool:
    """Whether the frequency stands among names, and not in a setting such as 'Frequency: 5 Hz'."""
    separator = table.separator(None)
    labels, units = table.header(separator, commonest_width(table.head(), separator))
    return any(meaning(*x).quantity == "frequency" for x in zip(labels, units, strict=True))


def _width(table: Table) -> int:
    return len(_TOKEN.findall(next(table.rows())))


def commonest_width(rows: list[str], separator: str) -> int:
    """The number of cells that most of these rows have."""
    return Counter(len(cells.split(x, separator)) for x in rows).most_common(1)[0][0]


def _names(line: str, separator: str, width: int) -> list[str]:
    """The cells of a line above the data, or none if it is a sentence.

    Names that state their quantities may have another separator than the rows.
    """
    text = line.lstrip("!*")
    row = header_cells(text, separator, width)
    if len(row) == 1 or separator == cells.SPACES:
        whole = row[0] if len(row) == 1 else text
        for other in (",", ";", cells.SPACES):
            names = header_cells(whole, other, width)
            found = _quantities(names) if len(names) == width else set()
            if "frequency" in found and len(found) > 1:
                return names
    # With more words than the table has columns, only an unstarred line that names the frequency
    # is a faulty header.
    surplus = not all(cells.is_value(x) for x in row[width:] if x)
    return [] if surplus and (text != line or not _names_frequency(line)) else row


def _quantities(row: list[str]) -> set[str]:
    return {x.quantity for x in map(meaning, row) if x.quantity}


def _known(row: list[str]) -> int:
    """How many of these names state the quantity in their column."""
    return sum(x.quantity is not None and x.named for x in map(meaning, row))


def _has_units(row: list[str]) -> bool:
    found = [meaning(cell) for cell in row if cell]
    return any(x.unit and not x.entry and not x.named for x in found) and not any(
        x.quantity and x.named and x.unit for x in found
    )
