"""Named columns of numbers, and how the option `columns` picks and renames them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msjax.io.readers.names import fold, listing, split_unit
from msjax.io.readers.variables import ReadError
from msjax.io.responses.sweep import caution
from msjax.io.responses.vocabulary import Meaning, meaning

RELABEL = 'say in `columns` what they hold, as in "1=f (Hz),5=real,6=imag" or "2=gain (dB)"'
# Convention: SCPI instruments write ±9.9E37 for infinity and 9.91E37 for NaN, as on an overload.
_OVERLOAD = 9.9e37
_GROUPED = re.compile(r"-?\d+[.,]\d{3}")


class Flaw(NamedTuple):
    """A cell of a text table that has no usable number."""

    line: int
    cell: str


def unusable(values: np.ndarray) -> np.ndarray:
    """Where values are not finite, or stand for an overload."""
    # The tolerance of 0.2 % makes this match 9.91E37 too.
    return ~np.isfinite(values) | (abs(abs(values.real) - _OVERLOAD) <= 0.002 * _OVERLOAD)


@dataclass(frozen=True, eq=False)
class Column:
    """Real or complex values, with NaN where a cell has no number.

    Attributes:
        position: in its table, from 1.
        flaws: in a text file, the first flaw, and the first that is not an empty cell.
    """

    label: str
    unit: str
    values: np.ndarray
    position: int
    flaws: tuple[Flaw, ...] | None = None

    @property
    def name(self) -> str:
        return self.label or str(self.position)

    @property
    def meaning(self) -> Meaning:
        return meaning(self.label, self.unit)

    def checked(self, *, gaps: bool = False) -> np.ndarray:
        """The values, if each is a finite number or, where `gaps` are allowed, an empty cell."""
        if self.flaws is None:
            first = np.flatnonzero(unusable(self.values))[:1]
            flaws = [(f"value {k + 1}", str(self.values[k])) for k in first]
        else:
            flaws = [(f"line {line}", cell) for line, cell in self.flaws]
        for where, cell in flaws:
            if cell or not gaps:
                fault = f"{cell[:40]!r}, not a finite number" if cell else "empty"
                remedy = "state the `decimal` mark, or " * bool(_GROUPED.fullmatch(cell))
                raise ReadError(
                    f"{where}: {self.name!r} is {fault}; {remedy}correct or remove that row"
                )
        return self.values


def relabelled(columns: list[Column], given: Sequence[str]) -> list[Column]:
    """The columns that `given` picks or renames.

    `given` has a new name for every column, or the file's own names of some, or 'old=new' for some,
    or new names for the first few. If it picks too few for a response, the others are kept too.
    """
    given = [x.strip() for x in given.split(",")] if isinstance(given, str) else list(given)
    known = listing([column.name for column in columns])

    def find(name: str) -> Column | None:
        for spelling in (
            lambda x: x.label,
            lambda x: split_unit(x.label)[0],
            lambda x: str(x.position),
        ):
            if len(hits := [x for x in columns if fold(spelling(x)) == fold(name)]) == 1:
                return hits[0]
        return None

    def renamed(column: Column, label: str) -> Column:
        # A new name without a unit keeps the one that the file states.
        unit = "" if meaning(label).unit else column.meaning.unit
        return replace(column, label=label, unit=unit)

    pairs = [(name, "") if find(name) or "=" not in name else name.split("=", 1) for name in given]
    found = [find(old.strip()) for old, _ in pairs]
    if all(found):
        picked = {
            x: renamed(x, new.strip()) if new else x
            for x, (_, new) in zip(found, pairs, strict=True)
            if x
        }
        enough = sum(1 + (x.values.dtype.kind == "c") for x in picked) >= 3
        return list(picked.values()) if enough else [picked.get(x, x) for x in columns]
    # A complex column may be given two names, one for each part. Both are ignored.
    both = [x for x in columns if x.values.dtype.kind == "c"]
    if both and len(given) == len(columns) + len(both) and not any(new for _, new in pairs):
        labels = [given[k + sum(x in both for x in columns[:k])] for k in range(len(columns))]
        return [
            x if x in both else renamed(x, label) for x, label in zip(columns, labels, strict=True)
        ]
    if any(new for _, new in pairs) or len(given) > len(columns):
        stranger = pairs[found.index(None)][0]
        raise ReadError(
            f"`columns` has {len(given)} names, of which {stranger!r} is none of {known}; give a "
            "name for each column, or 'old=new' for those that matter"
        )
    if len(given) < len(columns):
        caution(
            f"The {len(given)} names of `columns` were given to the first columns, "
            f"{listing([x.name for x in columns[: len(given)]])}. To pick others, write 'old=new'."
        )
    return [renamed(column, label) for column, label in zip(columns, given, strict=False)]
