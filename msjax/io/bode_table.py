"""Frequency responses as tables: written for spreadsheets, and read as analysers save them."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import to_host
from msjax._types import FilePath
from msjax.frf.frf import FRF
from msjax.io.readers import read
from msjax.io.readers.names import distinct, fold, listing, split_unit
from msjax.io.tables import write_csv

_QUANTITIES = {
    "frequency": "frequency freq frequenz frequencies f omega w ω",
    "real": "real re",
    "imag": "imag imaginary im",
    "std": "std stdev sigma",
    "magnitude": "magnitude mag gain amplitude amp abs modulus betrag",
    "phase": "phase angle arg phi φ",
}
_TURN = 2 * np.pi
_UNITS = {
    "frequency": {"hz": _TURN, "khz": 1e3 * _TURN, "rad/s": 1.0, "rad/sec": 1.0, "rad_s": 1.0},
    "phase": dict.fromkeys(("deg", "degree", "degrees", "°"), _TURN / 360)
    | dict.fromkeys(("rad", "radian", "radians"), 1.0),
}
_UNIT_IN_NAME = re.compile(
    r"(.*?)(?:^|[ _/,]+(?:in )?)(k?Hz|rad[/_]s|rad|deg(?:rees)?|dB|°)", re.IGNORECASE
)
_WORD_FIRST = re.compile(r"(?P<word>[^\W\d_]+)(?i:[ _]part)?[\s_.:]*(?P<entry>.*)")
_WORD_LAST = re.compile(r"(?P<entry>.*?)[\s_.:]*(?P<word>[^\W\d_]+)")
_RELABEL = 'name the columns, as in `columns` "frequency (Hz),magnitude (dB),phase (deg)"'


class BodeTable(NamedTuple):
    """An FRF and the names of its channels."""

    frf: FRF
    inputs: list[str]
    outputs: list[str]


class _Column(NamedTuple):
    name: str
    unit: str
    values: np.ndarray


def write_bode_table(
    path: FilePath, frf: FRF, inputs: Sequence[str], outputs: Sequence[str]
) -> None:
    """One row a line. A column's name starts with its quantity, so it is never a formula."""
    omega, response, std = to_host((frf.omega, frf.response, frf.std))
    columns: dict[str, Any] = {"frequency (Hz)": omega / _TURN}
    outputs, inputs = (distinct(list(map(_inert, xs))) for xs in (outputs, inputs))
    for i, j in np.ndindex(response.shape[1:]):
        value, entry = response[:, i, j], f"{outputs[i]} / {inputs[j]}"
        parts = {"real": value.real, "imag": value.imag, "std": std[:, i, j]}
        columns |= {f"{k} {entry} (abs)": x for k, x in parts.items() if np.isfinite(x).any()}
        columns[f"magnitude {entry} (dB)"] = 20 * np.log10(np.maximum(np.abs(value), 1e-300))
        columns[f"phase {entry} (deg)"] = np.degrees(np.angle(value))
    write_csv(path, list(columns), np.column_stack(list(columns.values())))


def _inert(name: str) -> str:
    """A name that can be split off again, and in which no semicolon starts a formula's cell."""
    return re.sub(r';(?=["=+@-])', "; ", name.replace(" / ", "/"))


def read_bode_table(
    path: FilePath,
    columns: Sequence[str] = (),
    *,
    weight: str = "relative",
    **options: Any,
) -> BodeTable:
    """Read frequency, and real and imaginary parts or magnitude and phase, from any `read` format.

    Args:
        columns: names to use in place of the file's own, in order.
        weight: for a table without a std, as in `FRF.from_response`.
        options: those of `read`.
    """
    table = read(path, time=False, **options)
    for name, why in table._left_out:
        if _quantity(name, "")[0] and "single value" not in why:
            raise ValueError(f"{path}: {why}")
    labels = list(zip(table.names, table.units, strict=True))
    try:
        if columns and len(columns) != len(labels):
            raise ValueError(f"`columns` has {len(columns)} names for {listing(table.names)}")
        if len(table.data) > 1:
            raise ValueError("it holds several experiments; a Bode table has one row a frequency")
        labels = [split_unit(label) for label in columns] or labels
        entries = _entries([_Column(*x, table.data[0, :, k]) for k, x in enumerate(labels)])
        return _assemble(entries, weight)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _entries(columns: list[_Column]) -> dict[str, dict[str, _Column]]:
    """The columns by entry and quantity. The frequency is the only quantity of the entry None."""
    entries: dict[Any, dict[str, _Column]] = {}
    for column in columns:
        name, unit = column.name, column.unit
        if not unit and (found := _UNIT_IN_NAME.fullmatch(name)):
            name, unit = found.groups()
        quantity, entry = _quantity(name, fold(unit))
        if quantity:
            known = entries.setdefault(None if quantity == "frequency" else entry, {})
            if quantity in known:
                raise ValueError(
                    f"both {known[quantity].name!r} and {column.name!r} are the {quantity}; "
                    f"{_RELABEL}"
                )
            known[quantity] = column._replace(unit=unit)
    if None not in entries or len(entries) < 2:
        raise ValueError(
            f"its columns {listing([column.name for column in columns])} are not Bode data. For "
            f"time records give `input` and `output`; for Bode data {_RELABEL}"
        )
    return entries


def _quantity(name: str, unit: str) -> tuple[str | None, str]:
    """What a column holds, from its first or last word or its unit; and of which entry."""
    name = name.strip()
    for pattern in (_WORD_FIRST, _WORD_LAST):
        found = pattern.fullmatch(name)
        for quantity, words in _QUANTITIES.items():
            if found and fold(found["word"]) in words.split():
                return quantity, found["entry"]
    by_unit = {"db": "magnitude"} | {u: kind for kind, units in _UNITS.items() for u in units}
    return by_unit.get(unit), name


def _assemble(entries: dict[Any, dict[str, _Column]], weight: str) -> BodeTable:
    omega = _angular(entries.pop(None)["frequency"])
    order = np.argsort(omega, kind="stable")
    if (repeats := np.flatnonzero(np.diff(omega[order]) == 0)).size or omega.min() < 0:
        bad = omega[order][repeats[0]] if repeats.size else omega.min()
        raise ValueError(f"{bad / _TURN:.6g} Hz is negative or repeated; give each frequency once")
    pairs = [_channels(entry) for entry in entries]
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    if len(set(pairs)) != len(pairs) or len(pairs) != len(outputs) * len(inputs):
        raise ValueError(
            f"{listing(list(entries))} are not each output over each input once; name the "
            'columns like "real y1 / u2" and "imag y1 / u2"'
        )
    response = np.zeros((len(omega), len(outputs), len(inputs)), complex)
    std = np.full(response.shape, np.nan)
    for (y, u), (entry, parts) in zip(pairs, entries.items(), strict=True):
        at = slice(None), outputs.index(y), inputs.index(u)
        response[at] = _complex(entry, parts)[order]
        if "std" in parts:
            if _is_decibels(unit := parts["std"].unit) or fold(unit) in ("%", *_UNITS["phase"]):
                raise ValueError(f"{parts['std'].name!r} must be in the units of the response")
            std[at] = parts["std"].values[order]
    omega, given = omega[order], np.isfinite(std)
    if given.any() and not given.all():
        raise ValueError("only some entries have a std; give it for all or for none")
    options: dict[str, Any] = {"std": std} if given.all() else {"weight": weight}
    frf = FRF.from_response(omega, response, **options)
    return BodeTable(frf, inputs, outputs)


def _channels(entry: str) -> tuple[str, str]:
    """(output, input) of an entry such as "y1 / u2" or "G12"; any other name is an output."""
    output, slash, input = entry.partition(" / " if " / " in entry else "/")
    if slash:
        return output.strip(), input.strip()
    if found := re.fullmatch(r"[GHgh]?_?([1-9])[_,]?([1-9])", entry):
        return f"y{found[1]}", f"u{found[2]}"
    return f"y{entry}" if entry.isdigit() else entry or "y1", "u1"


def _angular(column: _Column) -> np.ndarray:
    unit = fold(column.unit)
    if column.unit.strip() in ("MHz", "mHz"):
        return column.values * _TURN * (1e6 if "M" in column.unit else 1e-3)
    if not unit:
        unit = "rad/s" if fold(column.name) in ("omega", "w", "ω") else "hz"
        _assume(column, unit.replace("hz", "Hz"))
    if unit not in _UNITS["frequency"]:
        raise ValueError(f"{column.name!r} is in {column.unit!r}; give Hz, kHz or rad/s")
    return column.values * _UNITS["frequency"][unit]


def _complex(entry: str, parts: dict[str, _Column]) -> np.ndarray:
    if "real" in parts and "imag" in parts:
        return parts["real"].values + 1j * parts["imag"].values
    if "magnitude" not in parts or "phase" not in parts:
        raise ValueError(
            f"there is only {listing([part.name for part in parts.values()])} for "
            f"{entry or 'the response'}; give real and imaginary parts, or magnitude and phase"
        )
    size, phase = parts["magnitude"], parts["phase"]
    decibels, unit = _is_decibels(size.unit), fold(phase.unit)
    if not size.unit:
        decibels = bool(size.values.min() < 0)
        _assume(size, "dB" if decibels else "abs")
    if not decibels and size.values.min() < 0:
        raise ValueError(f"{size.name!r} is negative in places; if it is in dB, {_RELABEL}")
    if decibels and size.values.max() > 3000:
        raise ValueError(f"{size.name!r} reaches {size.values.max():g}, which is too much for dB")
    # Between these, an unwrapped phase in radians is as likely as one in degrees.
    if not unit and not _TURN * 1.01 < (reach := np.abs(phase.values).max()) < 45:
        _assume(phase, unit := "deg" if reach >= 45 else "rad")
    if unit not in _UNITS["phase"]:
        raise ValueError(f"{phase.name!r} may be in degrees or radians; {_RELABEL}")
    magnitude = 10 ** (size.values / 20) if decibels else size.values
    return magnitude * np.exp(1j * phase.values * _UNITS["phase"][unit])


def _is_decibels(unit: str) -> bool:
    return fold(unit).replace(" ", "").startswith(("db", "decibel"))


def _assume(column: _Column, unit: str) -> None:
    warnings.warn(
        f'The column {column.name!r} states no unit, and was read as "{column.name} ({unit})". '
        "If that is wrong, name the columns and their units with `columns`.",
        stacklevel=2,
    )
