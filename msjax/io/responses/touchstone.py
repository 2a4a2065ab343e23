"""Touchstone files of any number of ports, through scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from msjax.io.readers.text import open_text
from msjax.io.readers.variables import ReadError, check_size, require
from msjax.io.responses.sweep import Entry, Sweep
from msjax.io.responses.vocabulary import TURN

SUFFIX = re.compile(r"(?i)\.(?:[syzgh](\d+)p|ts)")
# The option line, such as '# GHz S RI R 50'.
OPTIONS = re.compile(r"(?im)^\s*#\s*[kmg]?hz\s+[syzgh]\s+(?:ri|ma|db)\b")


def read_touchstone(path: Path, encoding: str | None) -> Sweep:
    """The scattering parameters, into which scikit-rf converts any others."""
    with open_text(path, encoding) as stream:
        text = stream.read()
    named = SUFFIX.fullmatch(path.suffix)
    stated = re.search(r"(?im)^\s*\[number of ports\]\s*(\d+)", text)
    if not named and not stated:
        raise ReadError(
            "it is a Touchstone file; end its name in its number of ports, such as .s2p"
        )
    check_size(int(stated[1] if stated else (named and named[1]) or 1) ** 2 * 2)
    # Its parser, on text that is already decoded. `skrf.Network` would first try to unpickle.
    source = io.StringIO(text.rstrip("\0\x1a"))
    source.name = f"network{path.suffix.lower() if named else '.ts'}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        found = require("skrf.io.touchstone", "touchstone").Touchstone(source)
    hz, values = found.get_sparameter_arrays()
    if not len(hz) or not np.isfinite(values).all():
        raise ReadError("it holds no parameters, or some that are not finite; export it again")
    n, comma = values.shape[1], "," * (values.shape[1] > 9)
    entries = [
        Entry(f"b{i + 1}", f"a{j + 1}", (f"S{i + 1}{comma}{j + 1}",), TURN * hz, values[:, i, j])
        for i, j in np.ndindex(n, n)
    ]
    kind = str(found.parameter).upper()
    return Sweep(
        entries, [f"The {kind} parameters were converted to S parameters."] * (kind != "S")
    )
