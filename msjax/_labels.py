"""The names and units of channels, which go with an FRF, a model and a fit."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np

Names: TypeAlias = tuple[str, ...] | None
# Some channels: an index or a name, several of those, or a slice.
Channels: TypeAlias = int | str | slice | Sequence[int | str]

_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|\s\(([^()]*)\))")


class ChannelError(ValueError, IndexError):
    """There is no such channel."""


@dataclasses.dataclass(frozen=True)
class Labels:
    """Each field has one text for each channel, or is None."""

    inputs: Names = None
    outputs: Names = None
    input_units: Names = None
    output_units: Names = None

    @staticmethod
    def of(*owners: object) -> "Labels":
        """For each side, the labels of the first owner that has any."""
        found: dict[str, Names] = {}
        for keys in (("inputs", "input_units"), ("outputs", "output_units")):
            each = ([getattr(owner, key, None) for key in keys] for owner in owners)
            found |= dict(zip(keys, next(filter(any, each), ()), strict=False))
        return Labels(**found)

    @staticmethod
    def between(source: object, sink: object) -> "Labels":
        """The inputs of `source` and the outputs of `sink`."""
        first, last = Labels.of(source), Labels.of(sink)
        return dataclasses.replace(first, outputs=last.outputs, output_units=last.output_units)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __str__(self) -> str:
        sides = (self.titles(side, 0) for side in ("inputs", "outputs"))
        return " → ".join(", ".join([*x[:3], "…"] if len(x) > 4 else x) or "…" for x in sides)

    def transposed(self) -> "Labels":
        """Those of a controller, which takes the outputs and gives the inputs."""
        return Labels(self.outputs, self.inputs, self.output_units, self.input_units)

    def picked(self, rows: np.ndarray, columns: np.ndarray) -> "Labels":
        places = zip(vars(self).values(), (columns, rows) * 2, strict=True)
        return Labels(*(texts and tuple(texts[k] for k in index) for texts, index in places))

    def names(self, side: str, n: int) -> list[str]:
        """Those of the `n` "inputs" or "outputs". Without any they are u1, u2 and y1, y2."""
        stem, n = "u" if side == "inputs" else "y", len(self._units(side)) or n
        given = getattr(self, side) or [""] * n
        return [name or f"{stem}{k + 1}" for k, name in enumerate(given)]

    def titles(self, side: str, n: int) -> list[str]:
        """The `names` with their units, as in "force [N]"."""
        names = self.names(side, n)
        units = self._units(side) or [""] * len(names)
        return [f"{name} [{x}]" if x else name for name, x in zip(names, units, strict=True)]

    def unit_of(self, output: int, input: int) -> str:
        """That of an entry, such as "mm/N"; empty unless both channels have one."""
        above, below = (
            x[k] if x else "" for x, k in [(self.output_units, output), (self.input_units, input)]
        )
        below = f"({below})" if re.search(r"[/·* ]", below) else below
        return f"{above}/{below}" if above and below else ""

    def checked(self, shape: Sequence[int]) -> "Labels":
        """Raise unless they suit (outputs, inputs)."""
        for key, texts in vars(self).items():
            n = shape[key.startswith("in")]
            if texts is not None and (
                len(texts) != n or not all(isinstance(x, str) for x in texts)
            ):
                raise ValueError(
                    f"{key} is {texts!r:.80}, but there must be one name for each of {n} channels"
                )
        return self

    def _units(self, side: str) -> tuple[str, ...]:
        return getattr(self, f"{side[:-1]}_units") or ()


class Nameable:
    """Whatever has channels that can be named."""

    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _labelled(self, labels: Labels) -> Self:
        raise NotImplementedError

    def with_names(
        self,
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
        *,
        input_units: str | Sequence[str] | None = None,
        output_units: str | Sequence[str] | None = None,
    ) -> Self:
        """Make a copy whose channels have names and units, for indices, plots, tables and exports.

        Units are only labels, and nothing is converted. What is left out stays as it is.

        Args:
            inputs: A name for each input. It may end in the unit, as in "force [N]".
            outputs: A name for each output, likewise.
            input_units: A unit for each input.
            output_units: A unit for each output.

        Returns:
            The copy.

        Raises:
            ValueError: If there are too many or too few, or a name is given twice.

        Examples:
            >>> plant = ms.TransferFunction([2], [1, 1]).with_names("force [N]", "travel [mm]")
            >>> plant.outputs, plant.output_units
            (('travel',), ('mm',))
        """
        given = [inputs, outputs, input_units, output_units]
        texts = [x if x is None else (x,) if isinstance(x, str) else tuple(x) for x in given]
        new, found = vars(Labels(*texts).checked(self._shape())), vars(Labels.of(self)).copy()
        for side, key in (("inputs", "input_units"), ("outputs", "output_units")):
            names, units = split_titles(new[side] or ())
            if len(set(names or ())) < len(names or ()):
                raise ValueError(f"{side} has a name twice: give each channel its own")
            found |= {side: names or found[side], key: new[key] or units or found[key]}
        return self._labelled(Labels(**found))


class Labelled(Nameable):
    """A `Nameable` that keeps its labels in one field."""

    _labels: Labels = Labels()

    @property
    def inputs(self) -> Names:
        """The names of the inputs, or None."""
        return self._labels.inputs

    @property
    def outputs(self) -> Names:
        """The names of the outputs, or None."""
        return self._labels.outputs

    @property
    def input_units(self) -> Names:
        """The units of the inputs, or None."""
        return self._labels.input_units

    @property
    def output_units(self) -> Names:
        """The units of the outputs, or None."""
        return self._labels.output_units


def split_titles(titles: Sequence[str]) -> tuple[Names, Names]:
    """The names and the units in titles such as "force [N]" or "force (N)"."""
    found = [_WITH_UNIT.fullmatch(title) for title in titles]
    names = tuple(x[1] if x else title for x, title in zip(found, titles, strict=True))
    units = tuple((x[2] or x[3] or "").strip() if x else "" for x in found)
    if len(set(names)) < len(set(titles)):  # The brackets tell channels apart, as in "x[0]".
        return tuple(titles), None
    return names or None, units if any(units) else None


def indices_of(wanted: Channels | None, names: Names, n: int, what: str) -> np.ndarray:
    """The places of some of `n` channels; all for None."""
    if wanted is None or isinstance(wanted, slice):
        wanted = range(n)[wanted or slice(None)]
    found = []
    for item in wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]:
        if isinstance(item, str) and item in (names or ()):
            found.append((names or ()).index(item))
        elif isinstance(item, int | np.integer) and not isinstance(item, bool) and -n <= item < n:
            found.append(int(item) % n)
        else:
            known = f", or one of {', '.join(map(repr, names))}" if names else ""
            raise ChannelError(f"{what} holds {item!r}: give an index from 0 to {n - 1}{known}")
    if not found or len(set(found)) < len(found):
        raise ChannelError(f"{what} must name at least one channel, and none twice")
    return np.array(found)


def require_same_order(ours: Sequence[str] | None, theirs: Sequence[str] | None) -> None:
    """Raise if channels that are joined by position have each other's names."""
    if ours and theirs and ours != theirs and set(ours) == set(theirs):
        raise ValueError(
            f"the channels {ours} would meet {theirs}, which are in another order: reorder one "
            "side with an index, such as G[names, :] or G[:, names]"
        )
