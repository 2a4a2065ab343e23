"""What every format of response data hands back, and the FRF that it makes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import to_device
from msjax._text import some
from msjax.frf.bode_data import BodeData, bode_data
from msjax.frf.frf import FRF, from_parts
from msjax.io.readers.names import fold, listing
from msjax.io.readers.variables import ReadError


@dataclass(frozen=True, eq=False)
class Entry:
    """One response, over the rows of its file. NaN stands for a line that was not measured.

    Attributes:
        names: what `entries` may call it, the fullest first.
        omega: in rad/s.
        spare: why it is left out unless it is asked for, or "".
        units: those of the output and of the input, or "".
    """

    output: str
    input: str
    names: tuple[str, ...]
    omega: np.ndarray
    values: np.ndarray
    std: np.ndarray | None = None
    coherence: np.ndarray | None = None
    spare: str = ""
    units: tuple[str, str] = ("", "")


@dataclass(frozen=True)
class Sweep:
    """The responses in a file, and what there is to say about reading them."""

    entries: list[Entry]
    notes: list[str] = field(default_factory=list)


class Matrix(NamedTuple):
    """The chosen entries on ascending lines, as arrays (lines, outputs, inputs)."""

    omega: np.ndarray
    response: np.ndarray
    std: np.ndarray | None
    coherence: np.ndarray | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: list[str]
    units: dict[str, Any]


def caution(message: str) -> None:
    """Warn of something that may have been read wrongly."""
    warnings.warn(message, stacklevel=2)


def assemble(sweep: Sweep, wanted: Sequence[str] | None) -> Matrix:
    """The matrix of some entries, or of all that are not spare."""
    entries, notes = _chosen(sweep.entries, wanted), list(sweep.notes)
    if wanted is None:
        notes += [f"Left out {x.names[0]!r}, {x.spare}." for x in sweep.entries if x.spare]
    omega = entries[0].omega
    for entry in (x for x in entries if x.omega is not omega):
        if entry.omega.shape != omega.shape or not np.allclose(entry.omega, omega, 1e-9, 0):
            raise ReadError(
                f"{entry.names[0]!r} has other frequencies than {entries[0].names[0]!r}; choose "
                "responses that belong together with `entries`"
            )
    outputs, inputs = (
        list(dict.fromkeys(getattr(x, side) for x in entries)) for side in ("output", "input")
    )
    places = [(outputs.index(x.output), inputs.index(x.input)) for x in entries]
    if twice := [x.names[0] for x, at in zip(entries, places, strict=True) if places.count(at) > 1]:
        raise ReadError(
            f"{listing(twice)} are of the same channels; choose among them with `entries`"
        )

    def matrix(name: str, fill: complex) -> np.ndarray | None:
        parts = [getattr(x, name) for x in entries]
        if all(part is None for part in parts):
            return None
        if any(part is None for part in parts):
            if name == "std":
                raise ReadError("only some entries have a std; give it for all or for none")
            notes.append("Only some entries have a coherence, so it was not used.")
            return None
        values = np.full((len(omega), len(outputs), len(inputs)), fill)
        for (i, j), part in zip(places, parts, strict=True):
            values[:, i, j] = part
        return values

    response = matrix("values", complex(np.nan))
    std, coherence = matrix("std", 1.0), matrix("coherence", 1.0)
    assert response is not None
    omega, response, std, coherence = _tidied(omega, response, std, coherence, notes)
    if missing := len(outputs) * len(inputs) - len(entries):
        notes.append(f"The file lacks {missing} of the {len(outputs)}×{len(inputs)} entries.")
    units: dict[str, Any] = {}
    for k, (side, channels) in enumerate([("output", outputs), ("input", inputs)]):
        known = {getattr(x, side): x.units[k] for x in entries}
        units[f"{side}_units"] = (
            tuple(map(known.__getitem__, channels)) if any(known.values()) else None
        )
    return Matrix(omega, response, std, coherence, tuple(inputs), tuple(outputs), notes, units)


def weighted(matrix: Matrix, weight: str) -> FRF:
    """The FRF of a matrix, with its own standard errors or else with weights of this kind."""
    omega, response, std, coherence, inputs, outputs, notes, units = matrix
    if (
        weight != "auto"
        or std is not None
        or (coherence is not None and coherence.min() > 1 - 1e-9)
    ):
        coherence = None
    measured = ~np.isnan(response)
    data = bode_data(omega, response, std, weight if std is None else None, measured, coherence)
    remarks = *notes, _weighting(data, weight, coherence is not None)
    return to_device(from_parts(*data[:4], False, None, inputs, outputs, remarks, **units))


def _chosen(entries: list[Entry], wanted: Sequence[str] | None) -> list[Entry]:
    if wanted is None:
        return [x for x in entries if not x.spare]
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        # Match the name of an entry, or else of an output or an input, which picks all its entries.
        for spellings in (lambda x: x.names, lambda x: (x.output,), lambda x: (x.input,)):
            exact = [x for x in entries if name in spellings(x)]
            if hits := exact or [x for x in entries if fold(str(name)) in map(fold, spellings(x))]:
                break
        else:
            known = listing([x.names[0] for x in entries])
            raise ReadError(f"there is no response {name!r}; `entries` may name {known}")
        found += hits
    if not found:
        raise ReadError("`entries` is empty; name at least one, or leave it out")
    return list(dict.fromkeys(found))


def _tidied(
    omega: np.ndarray,
    response: np.ndarray,
    std: np.ndarray | None,
    coherence: np.ndarray | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Ascending lines, without rows of zeros, and with one line for each frequency."""
    rows = np.flatnonzero(((response != 0) & ~np.isnan(response)).any(axis=(1, 2)))
    if not len(rows):
        raise ReadError("the response is zero throughout; are these the right columns?")
    if len(rows) < len(omega):
        notes.append(f"Left out {some(len(omega) - len(rows), 'row')} of zeros.")
    if omega[rows].min() < 0:
        raise ReadError(
            f"the frequency {omega[rows].min() / (2 * np.pi):.6g} Hz is negative; if the column "
            "holds something else, such as a logarithm, name the right one with `columns`"
        )
    rows = rows[np.argsort(omega[rows], kind="stable")]
    omega = omega[rows]
    if np.diff(omega).all():
        return omega, response[rows], *(None if x is None else x[rows] for x in (std, coherence))  # type: ignore[return-value]
    omega, starts, counts = np.unique(omega, return_index=True, return_counts=True)
    filled = np.nan_to_num(response)
    weights = ~np.isnan(response[rows]) * (
        1.0 if std is None else np.nan_to_num(std[rows], nan=1) ** -2.0
    )
    total = np.add.reduceat(weights, starts)
    total[total == 0] = np.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.nan_to_num(values[rows]) * weights, starts) / total

    response, repeated = mean(filled), np.repeat(counts > 1, counts)
    apart = np.linalg.norm(
        (filled[rows] - np.repeat(np.nan_to_num(response), counts, axis=0))[repeated]
    )
    message = (
        f"{some(int((counts > 1).sum()), 'line')} stood in the file more than once and were "
        f"averaged. The repeats are {100 * apart / np.linalg.norm(filled[rows][repeated]):.2g} % "
        "off their mean; if they are of different conditions, save each sweep on its own."
    )
    caution(message)
    return (
        omega,
        response,
        None if std is None else total**-0.5,
        None if coherence is None else np.nan_to_num(mean(coherence), nan=1),
    )


def _weighting(data: BodeData, weight: str, with_coherence: bool) -> str:
    if data.errors is None:
        return "The lines are weighted by the standard errors in the file."
    if weight != "auto":
        return f"The errors are taken as {weight}, as was asked."
    if not data.errors.estimated:
        return "The errors are taken as absolute, since so few lines cannot show how they vary."
    share = float(data.errors.relative)
    kind = (
        "absolute" if share < 0.1 else "relative" if share > 0.9 else "part absolute, part relative"
    )
    if data.errors.floored:
        kind += ", but as no smaller between the resonances or at low frequencies than on average"
    used = " Lines of low coherence weigh less." * with_coherence
    return f"By the scatter between neighbouring lines, the errors are taken as {kind}.{used}"
