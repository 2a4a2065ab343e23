"""The top of a table: where the data starts, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from msjax.io.readers import cells as c
from msjax.io.readers.names import distinct, seconds_per, split_unit, time_unit_in
from msjax.io.readers.text import is_number, time_of_day
from msjax.io.readers.variables import ReadError

_SAMPLE = 50  # rows from which the separator and the kind of each column are told
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#.+[!?]|#n/a", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|-|%|°.?|.+/.+|(?i:units?|volts?|amps?|newtons?|deg\w*|rad|rpm|db|counts?|sec\w*)"
    r"|[nuµμmckM]?(s|V|A|N|Nm|m|g|Pa|Hz|W|bar|rad)"
)
_RATE = re.compile(
    r"\W*(?:fs|sampl(?:e|ing)[ _]?(?:rate|freq\w*))\W+?(?:(k?)Hz\W+?)?"
    r"(?![1-9]\d{0,2}\.\d{3}\b)(\d+(?:\.\d+)?)\W*(?:(k?)Hz\W*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a table."""

    start: int  # the number of lines above the data
    separator: str
    names: list[str]
    units: list[str]
    kinds: list[str]  # "number", "time of day" or "text"
    rate: float | None  # in Hz, if a line above the header states it


def detect_layout(head: list[str], decimal: str | None) -> Layout:
    """Work out the layout from the first lines of a file."""
    filled = [k for k, line in enumerate(head) if not c.is_blank(line)]
    body = [k for k in filled if not c.is_comment(head[k])]
    sample = body[-min(_SAMPLE, max(1, len(body) // 2)) :]
    separator = c.detect_separator([head[k] for k in sample], decimal)
    rows = {k: c.split(head[k], separator) for k in body}
    kinds = _kinds([rows[k] for k in sample])
    valued = [j for j, kind in enumerate(kinds) if kind != "text"]
    complete = [k for k in body if all(j < len(rows[k]) and c.is_value(rows[k][j]) for j in valued)]
    if not valued or not complete:
        line = (
            f"line {sample[-1] + 1}: {head[sample[-1]].strip()[:60]!r} is no row of numbers; "
            if sample
            else ""
        )
        raise ReadError(f"{line}found no data; save a table with one sample to a line")
    start = _first_row(rows, body, complete, valued)
    above = [k for k in filled if k < start and not head[k].startswith("```")]
    width = max(len(rows[k]) for k in body if k >= start)
    labels, units = _header(head, above[-4:], separator, valued, width)
    if not labels:
        _check_headless(rows[start], [rows[k] for k in sample], start, separator, decimal)
    width = max(len(labels), len(kinds))
    labels, units = (row + [""] * (width - len(row)) for row in (labels, units[:width]))
    kinds += ["text"] * (width - len(kinds))

    pairs = [split_unit(label) for label in labels]
    counts = Counter(name for name, _ in pairs)
    for j, (name, _) in enumerate(pairs):
        # In 'acc (x)' and 'acc (y)' the brackets are part of the name.
        if not name or (counts[name] > 1 and labels.count(labels[j]) == 1):
            pairs[j] = (labels[j], "")
        if units[j].strip("[]() -"):
            unit = units[j][1:-1].strip() if units[j][0] + units[j][-1] in "[]()" else units[j]
            pairs[j] = (pairs[j][0], pairs[j][1] if seconds_per(pairs[j][1]) else unit)
    names = distinct([name for name, _ in pairs])
    rate = next(filter(None, (_stated_rate(head[k]) for k in above)), None)
    return Layout(start, separator, names, [unit for _, unit in pairs], kinds, rate)


def _kinds(rows: list[list[str]]) -> list[str]:
    kinds = []
    rows = [row for row in rows if any(map(c.is_value, row))]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    for j in range(width):
        column = [row[j] for row in rows if j < len(row)]
        column = [cell for cell in column if not _MISSING.fullmatch(cell)]
        if 2 * sum(map(is_number, column)) > len(column):
            kinds.append("number")
        elif 2 * sum(time_of_day(cell) is not None for cell in column) > len(column):
            kinds.append("time of day")
        else:
            kinds.append("text")
    return kinds


def _first_row(
    rows: dict[int, list[str]], body: list[int], complete: list[int], valued: list[int]
) -> int:
    """The first complete row, or a damaged one above it, which must not pass for a title."""
    start = complete[0]
    for k in reversed(body[: body.index(start)]):
        row = rows[k]
        if any(time_unit_in(split_unit(x)[0]) is not None or seconds_per(x) for x in row):
            break  # a header with numbers for names, or a row of units
        shaped = len(row) > valued[-1] or c.is_value(row[0])
        values = [cell for cell in row if c.is_value(cell) or _MISSING.fullmatch(cell)]
        if not (shaped and values) or _stated_rate(" ".join(row)):
            break
        start = k
    return start


def _header(
    head: list[str], above: list[int], separator: str, valued: list[int], width: int
) -> tuple[list[str], list[str]]:
    """The row of names and the row of units among the last lines above the data."""
    rows = [_header_cells(head[k], separator, width) for k in above]
    named = [j for j in valued if j] or valued  # an index in front often has no name
    full = [
        i
        for i, row in enumerate(rows)
        if len(row) > valued[-1] and 2 * sum(bool(row[j]) for j in named) > len(named)
        if (separator != c.SPACES or len(row) == width) and not _stated_rate(head[above[i]])
    ]
    wordy = [i for i in full if not _is_units(rows[i])] or full
    timed = [i for i in wordy if _names_time(rows[i]) and not any(map(c.is_value, rows[i]))]
    if not full:
        last = [cell for cell in rows[-1] if cell] if rows else []
        is_title = separator == c.SPACES or any(map(c.is_value, last))
        if _names_time(last) or (len(last) > 1 and not is_title):
            raise _miscount(above[-1], len(last), width)
        return [], []
    i = (timed or wordy)[-1]
    extra = [label for label in rows[i][width:] if label]
    if extra and not re.match("comment|note|remark", extra[0], re.IGNORECASE):
        raise _miscount(above[i], width + len(extra), width)
    below = [row for row in rows[i + 1 :] if _is_units(row) or len(row) == len(rows[i])]
    near = [row for row in below + rows[:i][-1:] if _is_units(row)] or below
    return rows[i], near[0] if near else []


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r"^(#+|%+|//) *(?![,;])", "", line.lstrip("\ufeff"))
    if separator != c.SPACES:
        return c.split(line, separator)
    # Names may hold spaces themselves: 'Time (s)  Motor current (A)'.
    options = (
        c.split(line, separator),
        re.split(r"\s+(?![\s\[(])", line.strip()),
        re.split(r"\s{2,}|\t", line.strip()),
    )
    return next((row for row in options if len(row) == width), options[0])


def _is_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    known = sum(bool(_UNIT.fullmatch(cell) or seconds_per(cell)) for cell in filled)
    return 2 * known >= len(filled) > 0 and not any(
        time_unit_in(split_unit(cell)[0]) is not None and not seconds_per(cell) for cell in filled
    )


def _names_time(row: list[str]) -> bool:
    return any(time_unit_in(split_unit(cell)[0]) is not None for cell in row)


def _miscount(index: int, n_names: int, width: int) -> ReadError:
    return ReadError(
        f"line {index + 1}: the header has {n_names} names, but the rows have {width} cells; give "
        "each column one name, and quote names and numbers that contain the separator"
    )


def _check_headless(
    first: list[str], sample: list[list[str]], start: int, separator: str, decimal: str | None
) -> None:
    """Refuse the two kinds of table that only a header would make plain."""
    pairs = all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", ",".join(row)) for row in sample)
    if separator == "," and decimal is None and pairs:
        raise ReadError(
            f"line {start + 1}: {','.join(first)!r} may be two numbers or one with a decimal "
            'comma; give the decimal mark as `decimal` ("." or ",")'
        )
    counting = len(first) > 1 and first == [str(j) for j in range(len(first))]
    if counting and not any(cell.lstrip("-").isdigit() for cell in sample[-1]):
        raise ReadError(
            f"line {start + 1}: {', '.join(first)} may be names or the first sample; "
            "give the columns names that are not numbers"
        )


def _stated_rate(line: str) -> float | None:
    """The rate in a line such as 'Sample rate: 6400 Hz'. Without the unit it is no statement."""
    found = _RATE.fullmatch(line.strip())
    if not found or (found[1] is None and found[3] is None):
        return None
    return float(found[2]) * (1000 if found[1] or found[3] else 1)
