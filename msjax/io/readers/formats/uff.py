"""Universal files, dataset 58 and its binary form 58b, through pyuff."""

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from msjax.io.readers.clock import Clock
from msjax.io.readers.names import distinct, seconds_per
from msjax.io.readers.tables.text import guess_encoding, open_text
from msjax.io.readers.variables import CUT_SHORT, ReadError, Variable, check_size, require

# Convention: the codes of dataset 58 for the type of a function, and for that of an abscissa.
_TIME_RESPONSE = 1
_ABSCISSAS = {17: "time", 18: "frequency", 19: "rpm", 20: "order"}
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
# The seventh record of a dataset 58 starts with the type of its values and their number.
_SIZE = re.compile(rb"    -1\s*\n    58(?:.*\n){7} *(\d) *(\d{1,10})")
# This matches the header of a dataset 58b: its first record, which gives the number of bytes of
# data, and the eleven records after it.
_BINARY = re.compile(rb"[\r\n]    58[bB].{24} *(\d{1,12}).*\n(?:.*\n){11}")
_COMPLEX = (b"5", b"6")


def datasets(path: Path, encoding: str | None) -> list[dict[str, Any]]:
    """The datasets 58 of a file, as pyuff gives them."""
    pyuff = require("pyuff")
    content = path.read_bytes()
    # Convert the text to UTF-8, which is the only encoding that pyuff reads.
    if _BINARY.search(content):
        content = _with_unicode_headers(content, encoding)
    else:
        with open_text(path, encoding) as stream:
            content = re.sub(r"(?m)^    -1 +$", "    -1", stream.read()).encode()
    # End the file with a plain line end, since pyuff skips a last dataset unless it ends in the
    # delimiter "-1" and a line end.
    content = content.rstrip(b" \t\r\n\0\x1a") + b"\n"
    check_size(sum(int(n) * (1 + (kind in _COMPLEX)) for kind, n in _SIZE.findall(content)))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.uff")
        copy.write_bytes(content)
        file = pyuff.UFF(str(copy))
        renamed = hasattr(file, "read_datasets")  # newer versions deprecate the short names
        kinds = file.get_dataset_types() if renamed else file.get_set_types()
        read = file.read_datasets if renamed else file.read_sets
        sets = [read(k) for k, kind in enumerate(kinds) if kind == 58]
    if not sets:
        raise ReadError("it holds no complete dataset 58; export the records in that form")
    if not content.endswith(b"    -1\n"):
        raise ReadError(CUT_SHORT)
    return sets


def _with_unicode_headers(content: bytes, encoding: str | None) -> bytes:
    """A file of binary datasets, with the text between their values in UTF-8."""
    parts, start = [], 0
    while start < len(content):
        found = _BINARY.search(content, start)
        end = found.end() if found else len(content)
        text = content[start:end]
        parts.append(text.decode(encoding or guess_encoding(text), errors="replace").encode())
        start = end + (int(found[1]) if found else 0)
        parts.append(content[end:start])
    return b"".join(parts)


def read_uff(path: Path, encoding: str | None) -> list[Variable]:
    """One channel for each dataset 58, and the abscissa where it is not evenly spaced time."""
    sets = datasets(path, encoding)
    variables, abscissas = [], dict[str, Variable]()
    for name, dataset in zip(dataset_names(sets), sets, strict=True):
        n = dataset["num_pts"]  # the last line may be padded with zeros
        values, x = dataset["data"][:n], dataset["x"][:n]
        fault = f"{name!r} has {len(values)} of its {n} values; export the file again"
        x_unit, x_kind = stated(dataset["abscissa_axis_units_lab"]), abscissa_kind(dataset)
        timed = x_kind == "time"
        seconds = seconds_per(x_unit or "s")
        clock = None
        if timed and seconds and dataset["abscissa_spacing"] and dataset["abscissa_inc"] > 0:
            step = dataset["abscissa_inc"]
            rounding = 0.5 * 10.0 ** (math.floor(math.log10(step)) - 5)  # the field has six digits
            clock = Clock(step * seconds, dataset["abscissa_min"] * seconds, rounding / step)
        else:
            label = x_kind if x_kind in ("time", "frequency") else "x"
            abscissa = Variable(label, x, x_unit or ("s" if timed else ""))
            if not np.array_equal(abscissas.setdefault(label, abscissa).values, x):
                fault = f"{name!r} has another {label} axis than the first dataset; export it alone"
                values = values[:0]
        unit = stated(dataset["ordinate_axis_units_lab"])
        if per := stated(dataset["orddenom_axis_units_lab"]):
            unit = f"({unit})/({per})"
        variables.append(Variable(name, values, unit, clock, fault if len(values) < n else ""))
    return [*abscissas.values(), *variables]


def abscissa_kind(dataset: dict[str, Any]) -> str:
    """What a dataset runs over, such as 'time' or 'rpm', or "" if the file does not say."""
    code = dataset["abscissa_spec_data_type"]
    if code > 1:  # The codes 0 and 1 mean unknown and general.
        return _ABSCISSAS.get(code, f"the data type {code}")
    return "time" if dataset["func_type"] == _TIME_RESPONSE else ""


def stated(text: str) -> str:
    """The text of a field, which is empty where the file says NONE."""
    return "" if text.strip().upper() == "NONE" else text.strip()


def direction(code: int) -> str:
    """The name of a direction's code, such as '+Z', or "" for a scalar."""
    return (
        ("-" if code < 0 else "+") + _DIRECTIONS[abs(code)]
        if 0 < abs(code) < len(_DIRECTIONS)
        else ""
    )


def dataset_names(sets: list[dict[str, Any]]) -> list[str]:
    """Names from the first field that tells all datasets apart. Programs fill different fields."""
    options = [[stated(s[key]) for s in sets] for key in ("rsp_ent_name", "id1")]
    options.append(
        [direction(s["rsp_dir"]) and f"{s['rsp_node']}{direction(s['rsp_dir'])}" for s in sets]
    )
    for names in options:
        if all(names) and len(set(names)) == len(names):
            return names
    return distinct([""] * len(sets))
