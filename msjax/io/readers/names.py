"""Channel names and units, as people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from msjax.io.readers.variables import ReadError

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        3600.0: "h hr hour hours",
        60.0: "min mins minute minutes",
        1.0: "s sec secs second seconds sek sekunden",
        1e-3: "ms msec msecs millis millisec millisecond milliseconds",
        1e-6: "us μs usec μsec usecs micros microsec microsecond microseconds",
        1e-9: "ns nsec nanos nanosecond nanoseconds",
    }.items()
    for spelling in spellings.split()
}
_TIME = re.compile(
    r"(?:(?:elapsed|relative|rel\.?|date)[ _]?)?"
    r"(?:time[ _]?stamps?|times?|elapsed|tout|zeit|temps|tiempo|tempo|tijd|tid|время|时间|時間"
    r"|t(?!s$|h$|min$))"  # Ts, Th and Tmin are not t in a unit
    rf"(?:[ _/,.-]*(?:in[ _])?(?P<unit>{'|'.join(_SECONDS)}))?"
)
_BRACKETED = re.compile(r"(.*?)[\s_]*(?:\[(.*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_MOST_LISTED = 40


def fold(text: str) -> str:
    """Text without the differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def split_unit(label: str) -> tuple[str, str]:
    """'Force [N]' as ('Force', 'N'). The index in 'u(1)' is part of the name."""
    label = label.strip()
    found = _BRACKETED.fullmatch(label.translate(str.maketrans("（）［］", "()[]")))
    if found:
        unit = (found[2] or found[3] or "").strip()
        if not re.fullmatch(r"[\d,\s]+", unit):
            return found[1], unit
    return label, ""


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time, or None if it is something else."""
    return _SECONDS.get(fold(unit).rstrip("."))


def time_unit_in(name: str) -> str | None:
    """The unit in a name for time ('ms' in 'time_ms'), '' without one, None for other names."""
    text = fold(name)
    if len(text) > 3 and text in _SECONDS:
        return text
    found = _TIME.fullmatch(text)
    return (found["unit"] or "") if found else None


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with its position added to each that is repeated or missing."""
    counts = Counter(names)
    return [
        str(k) if not name else name if counts[name] == 1 else f"{name}#{k}"
        for k, name in enumerate(names, 1)
    ]


def listing(names: Sequence[str]) -> str:
    """Names for a message."""
    more = len(names) - _MOST_LISTED
    return ", ".join(map(repr, names[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


def find(wanted: str, names: Sequence[str], units: Sequence[str]) -> list[int]:
    """The positions that a name stands for: one channel, all those of an array, or none."""
    key = fold(wanted)
    labelled = tuple(map(fold, split_unit(wanted)))
    folded = [fold(name) for name in names]
    for hits in (
        [k for k, name in enumerate(names) if name == wanted],
        [k for k, name in enumerate(folded) if name == key],
        [k for k, name in enumerate(folded) if (name, fold(units[k])) == labelled],
        [k for k, name in enumerate(folded) if name.rpartition("#")[0] == key],
    ):
        if hits:
            return _only(wanted, hits, names)
    # An array answers to its whole dotted name, or else to the end of it.
    arrays = [re.sub(r"\.(\d+|re|im)$", "", name) for name in names]
    for hits in (
        [k for k, array in enumerate(arrays) if array == wanted],
        [k for k, array in enumerate(arrays) if fold(array) == key],
        [k for k, array in enumerate(arrays) if fold(array).endswith(f".{key}")],
    ):
        if hits:
            return hits if len({arrays[k] for k in hits}) == 1 else _only(wanted, hits, names)
    return _only(wanted, [k for k, name in enumerate(folded) if name.endswith(f".{key}")], names)


def _only(wanted: str, hits: list[int], names: Sequence[str]) -> list[int]:
    if len(hits) > 1:
        options = listing([names[k] for k in hits])
        raise ReadError(f"the name {wanted!r} is ambiguous; write one of {options}")
    return hits


def unknown(wanted: str, names: Sequence[str]) -> str:
    """The message for a name that is not there."""
    return f"there is no channel {wanted!r}; the channels are {listing(names) or 'none'}"
