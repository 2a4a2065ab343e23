"""Touchstone files of any number of ports, through scikit-rf."""

import io
import re
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from msjax.io.readers.tables.text import open_text
from msjax.io.readers.variables import ReadError, check_length, check_size, require
from msjax.io.responses.sweep import Entry, Sweep, caution
from msjax.io.responses.vocabulary import TURN

_SUFFIX = re.compile(r"(?i)\.(?:[syzgh](\d+)p|ts)")
# The option line, such as '# GHz S RI R 50'.
_OPTIONS = re.compile(r"(?i)\s*#\s*[kmg]?hz\s+[syzgh]\s+(?:ri|ma|db)\b")
# The choices in the option line for the unit, the parameter and the form, each default first.
_WORDS = ("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri")
# The keywords that say where each number belongs, and their choices.
_CHOICES = {"two-port data order": ("12_21", "21_12"), "matrix format": ("full", "lower", "upper")}
_INFORMATION = re.compile(r"(?ims)^[ \t]*\[begin information\].*?\[end information\]")
# HFSS states the ports' impedances at each frequency in a remark of numbers, which may run on.
_IMPEDANCES = re.compile(
    r"(?im)^[ \t]*! port impedance([-+.\de \t]+$(?:\n[ \t]*![ \t]*[-+.\d][-+.\de \t]*$)*)"
)
# Convention: a row of the format's noise data has five numbers.
_NOISE_COLUMNS = 5
# Convention: the format puts only the version above the option line. This leaves room for a title.
_OPENING_LINES = 1000
_MODES = {"S": "", "D": " differential", "C": " common"}


def is_touchstone(path: Path, encoding: str | None) -> bool:
    """Whether a text has the format's suffix, or its option line after any number of remarks."""
    with open_text(path, encoding) as stream:
        lines = (x for x in stream if x.partition("!")[0].strip())
        return bool(_SUFFIX.fullmatch(path.suffix)) or any(
            map(_OPTIONS.match, islice(lines, _OPENING_LINES))
        )


def read_touchstone(path: Path, encoding: str | None) -> Sweep:
    """The scattering parameters, into which scikit-rf converts any others."""
    with open_text(path, encoding) as stream:
        original = stream.read().rstrip("\0\x1a")
    text = _with_full_options(_with_plain_order(_without_remarks(original)))
    named, stated = _SUFFIX.fullmatch(path.suffix), _keyword(text, "number of ports")
    if not (stated or (named and named[1])):
        raise ReadError(
            "it is a Touchstone file; end its name in its number of ports, such as .s2p"
        )
    n = int(stated or (named and named[1]) or 1)
    check_size(2 * n**2)
    check_length(n * (n + 1), len(text), f"a matrix of {n} ports")
    suffix = path.suffix.lower() if named else ".ts"
    found = _parsed(text, suffix)
    kind = str(found.parameter).upper()
    # The ports' impedances matter only to the conversion. scikit-rf would misapply them to the
    # normalised Y, G and H parameters of version 1, which need none.
    needed = kind == "Z" or (kind != "S" and _keyword(text, "version").startswith("2"))
    if needed and (impedances := _port_impedances(original, n, len(found.f))):
        found = _parsed(f"{text}\n{impedances}", suffix)
    hz, values = found.get_sparameter_arrays()
    if not len(hz) or not np.isfinite(values).all():
        raise ReadError("it holds no parameters, or some that are not finite; export it again")
    if found.noise is not None and found.noise.shape[1] != _NOISE_COLUMNS:
        raise ReadError(
            f"its frequencies step back after {hz[-1]:g} Hz, which in this format starts the noise "
            "data; sort the rows by frequency"
        )
    promised = _keyword(text, "number of frequencies")
    if promised and int(promised) != len(hz):
        raise ReadError(f"it has {len(hz)} of its {promised} frequencies; export it again")
    comma = "," * (n > 9)
    ports = [f"{k}{_MODES[mode]}" for k, mode in enumerate(found.port_modes, 1)]
    entries = [
        Entry(
            f"b{ports[i]}", f"a{ports[j]}", (f"S{i + 1}{comma}{j + 1}",), TURN * hz, values[:, i, j]
        )
        for i, j in np.ndindex(n, n)
    ]
    return Sweep(
        entries, [f"The {kind} parameters were converted to S parameters."] * (kind != "S")
    )


def _parsed(text: str, suffix: str) -> Any:
    # Only scikit-rf's parser is called, since `skrf.Network` would first try to unpickle the file.
    source = io.StringIO(text)
    source.name = f"network{suffix}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return require("skrf.io.touchstone", "touchstone").Touchstone(source)


def _without_remarks(text: str) -> str:
    """The keywords and numbers alone, since scikit-rf acts on the words of some remarks."""
    text = _INFORMATION.sub("", re.sub(r"!.*", "", text))
    if re.search(r"(?i)\[begin information\]", text):
        raise ReadError("its information block has no end; close it with [End Information]")
    # scikit-rf fails on a blank line among a keyword's values, and needs a space before the first.
    text = re.sub(r"\n\s*\n", "\n", text)
    return re.sub(r"(?i)(?<!data|\[end)\]\s*(?=[^\s\[#])", "] ", text)


def _keyword(text: str, name: str) -> str:
    """The first word after a keyword in lower case, or "" if the file lacks the keyword."""
    found = re.search(rf"(?im)^[ \t]*\[{name}\] (\S+)", text)
    return found[1].lower() if found else ""


def _port_impedances(text: str, n_ports: int, n_lines: int) -> str:
    """HFSS's remarks, if they give an impedance for every port at every frequency, or else ""."""
    blocks = [x.replace("!", " ").split() for x in _IMPEDANCES.findall(text)]
    blocks = [x for x in blocks if len(x) in (2 * n_ports, 2 * n_ports**2)]
    if len(blocks) != n_lines:
        return ""
    # Of a full matrix, the diagonal has the ports' own impedances.
    pairs = (np.reshape(x, (-1, 2))[:: n_ports + 1 if len(x) > 2 * n_ports else 1] for x in blocks)
    return "".join(f"! Port Impedance {' '.join(x.ravel())}\n" for x in pairs)


def _with_plain_order(text: str) -> str:
    """The text with an order of the entries that scikit-rf cannot mistake."""
    order, form = given = [_keyword(text, name) for name in _CHOICES]
    for word, (name, choices) in zip(given, _CHOICES.items(), strict=True):
        if word and word not in choices:
            raise ReadError(f"its {name} is {word!r}; correct it to {' or '.join(choices)}")
    if form in ("lower", "upper"):
        # The order means nothing for a triangular matrix, but with 21_12 scikit-rf never fills in
        # the other half. It obeys the last order that it meets.
        order = "12_21"
    elif not order and _keyword(text, "number of ports") == "2":
        caution(
            "The file states no data order, so S21 was taken to come before S12. If that is wrong, "
            "add the line [Two-Port Data Order] 12_21."
        )
    return f"{text}\n[Two-Port Data Order] {order}\n" if order else text


def _with_full_options(text: str) -> str:
    """The text with an option line that scikit-rf reads correctly."""
    line = re.search(r"(?m)^[ \t]*#(.*)", text)
    if line is None:
        return text
    # Put the option line's words in order and fill in defaults, since a file may give them in any
    # order or leave some out.
    given = line[1].lower().split()
    words = [next((x for x in given if x in kind), kind[0]) for kind in _WORDS]
    rest = [x for x in given if x not in words]
    if rest[:1] not in ([], ["r"]):
        raise ReadError(f"its option line holds {rest[0]!r}, which the format does not know")
    if words[1] != "s" and not _keyword(text, "version").startswith("2"):
        # Version 1 stores parameters other than S normalised to the reference resistance, and
        # scikit-rf undoes that only for Z. With a reference of 1 Ω there is nothing to undo.
        rest = ["r", "1"]
    return f"{text[: line.start()]}# {' '.join(words + rest)}{text[line.end() :]}"
