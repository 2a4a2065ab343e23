"""LabVIEW measurement files, through lvm_read.

Only its parser of lines is called: `lvm_read.read` unpickles a file that it finds beside the data.
"""

import re
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from msjax.io.readers.names import distinct
from msjax.io.readers.text import open_text, time_of_day
from msjax.io.readers.variables import Clock, ReadError, Variable, require


def read_lvm(path: Path, encoding: str | None) -> list[Variable]:
    """The channels, with segments joined where one goes on from the other."""
    lvm_read = require("lvm_read")
    with open_text(path, encoding) as stream:
        text = stream.read()
    stated = re.search(r"^Separator(.)", text, re.MULTILINE)
    separator = stated[1] if stated else "\t"
    lines, rows = _tidy(text, separator)
    content = lvm_read.read_lines(lines, separator=separator)
    segments = [content[k] for k in range(content["Segments"])]
    first = segments[0]
    labels = first["Channel names"]
    if not any(rows):
        raise ReadError("it holds no samples; export it again")
    for segment, own in zip(segments, rows, strict=True):
        if segment["Channel names"] != labels:
            raise ReadError(
                f"line {own[0] - 1}: this segment has other channels than the first; "
                "save each to a file of its own"
            )
    numbers = np.concatenate(rows)
    # The rows of a segment are as wide as its longest, which may lack the last cells.
    data = np.full((len(numbers), len(labels)), np.nan)
    offsets = np.cumsum([0, *map(len, rows)])
    for segment, offset in zip(segments, offsets, strict=False):
        block = segment["data"][:, : len(labels)]
        data[offset : offset + len(block), : block.shape[1]] = block

    x_columns = [j for j, label in enumerate(labels) if label == "X_Value"]
    signals = [j for j, label in enumerate(labels) if label not in ("X_Value", "Comment", "")]
    # With a time column for each channel, the header leaves a cell free beside each entry.
    units = first.get("Y_Unit_Label", []) + [""] * len(labels)
    entries = [j - bool(x_columns) for j in signals]
    timed = first.get("X_Dimension", ["Time"])[0] == "Time"
    variables = []
    for name, j, entry in zip(
        distinct([labels[j] for j in signals]), signals, entries, strict=True
    ):
        x = max((k for k in x_columns if k < j), default=None)
        clock, fault = None, ""
        if x is not None and not np.array_equal(data[:, x], data[:, 0], equal_nan=True):
            fault = f"{name!r} is sampled at other times than the first channel; save it alone"
        elif timed and x is None:
            clock, fault = _clock(segments, rows, entry, _written_step(text, separator, entry))
        missing = np.isnan(data[:, j])
        if missing.any():
            fault = (
                f"line {numbers[np.argmax(missing)]}: the cell of {name!r} is empty or not a "
                "number; correct it"
            )
        variables.append(Variable(name, data[:, j], units[entry].strip(), clock, fault, numbers))
    if x_columns:
        name, unit = ("time", "s") if timed else ("X_Value", "")
        variables.insert(0, Variable(name, data[:, 0], unit, lines=numbers))
    return variables


def _tidy(text: str, separator: str) -> tuple[list[str], list[list[int]]]:
    """Lines with one blank before each segment and none elsewhere; each segment's line numbers."""
    lines: list[str] = []
    rows: list[list[int]] = []
    in_data = special = False
    for number, line in enumerate(text.split("\n"), 1):
        key = line.partition(separator)[0]
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif line.strip(f" \t{separator}") and not (in_data and key == "Notes"):
            if key == "Channels":
                lines.append("\n")
                in_data = False
            lines.append(line.rstrip(" ") + "\n")
            if in_data:
                rows[-1].append(number)
            elif key == "X_Value":
                rows.append([])
                in_data = True
    return lines, rows


def _written_step(text: str, separator: str, entry: int) -> Decimal | None:
    """Delta_X with its digits: LabVIEW writes 1/1024 s as 0.000977."""
    found = re.search(r"^Delta_X.*", text, re.MULTILINE)
    steps = found[0].split(separator)[1:] if found else []
    return Decimal(steps[entry].replace(",", ".")) if any(steps[entry : entry + 1]) else None


def _clock(
    segments: list[dict[str, Any]], rows: list[list[int]], entry: int, step: Decimal | None
) -> tuple[Clock | None, str]:
    """The clock of one channel, and the fault if its segments do not join."""
    if not step or step == 1:  # LabVIEW writes 1 for data that has no timing
        return None, ""
    dt = float(step)
    rounding = 0.5 * 10.0 ** int(step.as_tuple().exponent)
    starts = [segment["X0"][entry] for segment in segments]
    clock = Clock(dt, starts[0], rounding / dt)
    if len(segments) > 1 and starts[0] == starts[1]:  # each segment counts from its own date
        starts = [_date(segment, entry) for segment in segments]
    for k in range(1, len(segments)):
        n = len(rows[k - 1])
        pause = starts[k] - starts[k - 1] - n * dt
        if segments[k]["Delta_X"][entry] != dt or abs(pause) > dt / 2 + n * rounding:
            return clock, (
                f"line {rows[k][0]}: a gap of {pause:.6g} s or a change of rate before this "
                "segment; save each unbroken record to a file of its own"
            )
    return clock, ""


def _date(segment: dict[str, Any], entry: int) -> float:
    day = datetime.strptime(segment["Date"][entry], "%Y/%m/%d").toordinal()
    return (day - 730_000) * 86_400 + (time_of_day(segment["Time"][entry]) or 0) / 1e9
