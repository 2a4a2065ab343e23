"""Frequency responses in a universal file, arranged by their response and reference points."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from msjax._text import some
from msjax.io.readers.formats.uff import abscissa_kind, dataset_names, datasets, direction, stated
from msjax.io.readers.names import distinct, fold, split_unit
from msjax.io.readers.variables import ReadError
from msjax.io.responses.sweep import Entry, Sweep, caution
from msjax.io.responses.vocabulary import TURN, frequency_factor

# Convention: the codes of dataset 58 for the type of a function. The responses are a file's FRFs
# (4), or else its transmissibilities (5), or else its general functions and spectra (0 and 12).
_RESPONSES = (4,), (5,), (0, 12)
_COHERENCE, _MULTIPLE_COHERENCE = 6, 26
_PER_MINUTE = re.compile(r"(?i)[rc]pm|(1|r|u|rev|cycles)/min")


def read_uff_responses(path: Path, encoding: str | None) -> Sweep:
    """The frequency response functions, each with its coherence if the file has that."""
    everything = datasets(path, encoding)
    usable = [x for x in everything if np.iscomplexobj(x["data"])]
    kinds = next((k for k in _RESPONSES if any(x["func_type"] in k for x in usable)), None)
    if kinds is None:
        raise ReadError(
            "it holds no frequency response function. For time records give `input` and `output`"
        )
    if kinds == _RESPONSES[-1]:
        caution(f"{path} marks none of its functions as a response; its spectra were read as such.")
    sets = [x for x in usable if x["func_type"] in kinds]
    points = [(_point(x, "rsp", sets), _point(x, "ref", sets) or "u1") for x in sets]
    titles = dataset_names(sets)
    if len(set(points)) == 1:
        # All datasets name the same response and reference points, so the file has not filled them
        # in. Each dataset then becomes an output of its own.
        lone = points[0][0] if len(sets) == 1 else ""
        points = [
            (lone or (f"y{name}" if name.isdigit() else name), points[0][1]) for name in titles
        ]
    coherences = {
        (_key(x, "rsp"), _key(x, "ref") if x["func_type"] == _COHERENCE else None): x
        for x in everything
        if x["func_type"] in (_COHERENCE, _MULTIPLE_COHERENCE)
    }
    unique = len({(_key(x, "rsp"), _key(x, "ref")) for x in sets}) == len(sets)
    labels, entries = distinct([f"{y} / {u}" for y, u in points]), []
    for dataset, (y, u), label, title in zip(sets, points, labels, titles, strict=True):
        omega, values = _curve(dataset, label)
        own = (coherences.get((_key(dataset, "rsp"), ref)) for ref in (_key(dataset, "ref"), None))
        beside = next((_curve(x, label) for x in own if x and unique), None)
        coherence = beside[1].real if beside and np.array_equal(beside[0], omega) else None
        over, under = (stated(dataset[f"{x}_axis_units_lab"]) for x in ("ordinate", "orddenom"))
        entries.append(
            Entry(y or "y1", u, (label, title), omega, values, None, coherence, "", (over, under))
        )
    others = len(everything) - len(sets) - len(coherences)
    notes = [f"Passed over {some(others, 'other function')}."] * (others > 0)
    if any(x[f"{side}_dir"] < 0 for x in sets for side in ("rsp", "ref")):
        notes.append("Points with a negative direction keep their sign, in the mode shapes too.")
    return Sweep(entries, notes)


def _key(dataset: dict[str, Any], side: str) -> tuple[str, int, int]:
    return stated(dataset[f"{side}_ent_name"]), dataset[f"{side}_node"], dataset[f"{side}_dir"]


def _point(dataset: dict[str, Any], side: str, sets: list[dict[str, Any]]) -> str:
    """A point's name, such as '12+Z', after its component's if the file has several components."""
    name, node, _ = _key(dataset, side)
    place = f"{node}{direction(dataset[f'{side}_dir'])}" if node else ""
    if not place or len({_key(x, side)[0] for x in sets}) > 1:
        return f"{name} {place or direction(dataset[f'{side}_dir'])}".strip()
    return place


def _curve(dataset: dict[str, Any], label: str) -> tuple[np.ndarray, np.ndarray]:
    n = dataset["num_pts"]  # The last line may be padded with zeros.
    values = dataset["data"][:n]
    if len(values) < n or not np.isfinite(values).all():
        raise ReadError(f"{label!r} lacks some of its {n} values; export the file again")
    omega = _abscissa_factor(dataset, label) * np.asarray(dataset["x"][:n], float)
    return omega, np.asarray(values, complex)


def _abscissa_factor(dataset: dict[str, Any], label: str) -> float:
    """Radians a second in the abscissa's unit: by its unit, else by its code, else by its name."""
    name, bracket = split_unit(stated(dataset["abscissa_axis_lab"]))
    unit = stated(dataset["abscissa_axis_units_lab"]).strip("[]()") or bracket
    named = re.search(r"\b(time|rpm|order)s?\b", fold(name))
    kind = abscissa_kind(dataset) or (named[1] if named else "")
    if factor := TURN if unit == "1/s" else frequency_factor(unit):
        if kind not in ("", "frequency"):
            caution(f"The abscissa is marked as {kind}, but was read in its stated unit, {unit}.")
        return factor
    if _PER_MINUTE.fullmatch(unit or kind):
        caution(
            "The abscissa is in rpm, and was read as 60 rpm to 1 Hz. If it is a shaft's speed and "
            "the response is of another order than the first, export it over Hz."
        )
        return TURN / 60
    if unit or kind not in ("", "frequency"):
        remedy = {
            "time": "for time records give `input` and `output`, or export the response over Hz",
            "order": "multiply the orders by the shaft's speed, and export it over Hz",
        }.get(kind, "export it over Hz")
        raise ReadError(
            f"{label!r} runs over {repr(unit) if unit else kind}, not a frequency; {remedy}"
        )
    if not kind:
        caution("The abscissa states neither its type nor its unit, and was read as Hz.")
    return TURN
