"""From named columns to responses: which belong together, and which only repeat others."""

import re
from dataclasses import replace

import numpy as np

from msjax.io.readers.names import fold, listing, same_unit
from msjax.io.readers.variables import ReadError
from msjax.io.responses import vocabulary
from msjax.io.responses.columns import RELABEL, Column
from msjax.io.responses.sweep import Entry, Sweep, caution
from msjax.io.responses.vocabulary import TURN, angle_factor, channels, is_decibels

# Columns a and b are duplicates if |a − b| ≤ _DUPLICATE_TOLERANCE·|a| in every row.
# Derived: each of two numbers that are printed to five digits is off by at most 5·10⁻⁵.
_DUPLICATE_TOLERANCE = 1e-4

# A column that is named as log f is read as log₁₀ f only if its values < _MAX_LOG_FREQUENCY.
# Tried: at half this value, the logarithms of sweeps to 1 MHz or 10 GHz are misread as plain
# frequencies; at twice, the plain frequencies of a sweep to 20 Hz are misread as logarithms.
_MAX_LOG_FREQUENCY = 13

_PAIRS = ("real", "imag"), ("magnitude", "phase")

# The columns of one entry, by quantity. The quantity "complex" has both parts.
_Parts = dict[str, Column]


def sweep_of(columns: list[Column]) -> Sweep:
    """The responses in a table."""
    groups, frequency = _grouped(columns), frequency_column(columns)
    if frequency is None or not groups:
        raise ReadError(
            f"its columns {listing([x.name for x in columns])} are not a frequency response. For "
            f"time records give `input` and `output`; for a response {RELABEL}"
        )
    whole = {name: parts for name, parts in groups.items() if _is_whole(parts)}
    rest = [x for name, parts in groups.items() if name not in whole for x in parts.values()]
    whole = _paired(rest, bool(whole)) | whole
    if len(whole) == 1:  # A lone response takes any std or coherence, whatever its name.
        for column in (x for x in rest if x.meaning.quantity in ("std", "coherence")):
            next(iter(whole.values())).setdefault(str(column.meaning.quantity), column)
    omega = angular(frequency)
    entries = [_entry(name, parts, omega) for name, parts in whole.items()]
    lone = [x for x in rest if x.meaning.quantity == "phase" and not x.meaning.entry]
    for entry, parts in zip(entries, whole.values(), strict=True):
        if "imag" in parts and (phase := parts.get("phase") or next(iter(lone), None)):
            _check_sign(entry.values, parts["imag"], phase)
    used = {x for parts in whole.values() for x in parts.values()} | {frequency}
    unused = [
        x.name for x in columns if x not in used and x.meaning.quantity not in (None, "frequency")
    ]
    notes = [f"The columns {listing(unused)} were not used."] * bool(unused)
    return Sweep(_marked(entries), notes)


def frequency_column(columns: list[Column]) -> Column | None:
    """The column of frequencies. Several must agree, as when each trace has its own."""
    found = [x for x in columns if x.meaning.quantity == "frequency" and x.values.dtype.kind != "c"]
    found = [x for x in found if x.meaning.named] or found
    found = [x for x in found if not x.meaning.logarithm] or found
    found = [x for x in found if np.ptp(x.checked())] or found
    stated = [x for x in found if x.meaning.unit] or found
    for other in stated[1:]:
        if not np.allclose(angular(other), angular(stated[0]), _DUPLICATE_TOLERANCE, 0):
            raise ReadError(
                f"both {stated[0].name!r} and {other.name!r} are frequencies, and they differ; "
                "pick one response with `columns`"
            )
    return stated[0] if stated else None


def angular(column: Column) -> np.ndarray:
    """A column of frequencies in rad/s."""
    unit = column.meaning.unit
    if not unit:
        unit = "rad/s" if vocabulary.is_angular(column.label) else "Hz"
        if unit == "Hz" or fold(column.label) == "w":
            _assume(column, unit)
    if (factor := vocabulary.frequency_factor(unit)) is None:
        raise ReadError(
            f"{column.name!r} is in {unit!r}; give its unit with `columns` as mHz, Hz, kHz, MHz, "
            "GHz or rad/s"
        )
    values = column.checked()
    if column.meaning.logarithm and values.max() < _MAX_LOG_FREQUENCY:
        caution(f"{column.name!r} was read as the frequency's logarithm to the base 10.")
        values = 10**values
    return values * factor


def _grouped(columns: list[Column]) -> dict[str, _Parts]:
    groups: dict[str, _Parts] = {}
    spelled: dict[str, str] = {}
    for column in columns:
        quantity, entry = column.meaning[:2]
        if column.values.dtype.kind == "c":
            quantity, entry = "complex", column.label
        if quantity in (None, "frequency"):
            continue
        parts = groups.setdefault(
            spelled.setdefault(entry if " / " in entry else fold(entry), entry), {}
        )
        if (rival := parts.setdefault(str(quantity), column)) is not column:
            parts[str(quantity)] = _likelier([rival, column])
    return groups


def _likelier(columns: list[Column]) -> Column:
    """The likeliest of several columns for one quantity: a gain before the drive's amplitude."""

    def rank(column: Column) -> tuple[bool, bool, bool]:
        volts = re.fullmatch(r"(?i)[mu]?[va](pp|pk|rms|p)?|dbm|dbv", column.meaning.unit)
        varies = bool(np.ptp(np.nan_to_num(column.values)))
        return varies, not volts, "amp" not in fold(column.label)

    best = [x for x in columns if rank(x) == max(map(rank, columns))]
    quantity = str(best[0].meaning.quantity)
    for other in best[1:]:
        if not _agree(*(_plain(x, quantity) for x in (best[0], other))):
            raise ReadError(
                f"both {best[0].name!r} and {other.name!r} could be the {quantity}; pick the "
                "columns that matter with `columns`"
            )
    return best[0]


def _is_whole(parts: _Parts) -> bool:
    return "complex" in parts or any(set(pair) <= parts.keys() for pair in _PAIRS)


def _paired(rest: list[Column], others: bool) -> dict[str, _Parts]:
    """The entry of two columns whose names differ, as when each is a trace of its own."""
    for first, second in _PAIRS:
        left, right = ([x for x in rest if x.meaning.quantity == q] for q in (first, second))
        if not left or len(right) != 1:
            continue
        # If the table has other, complete responses, pair two columns only if their names are the
        # same apart from a number.
        if others:
            left = [x for x in left if _unnumbered(x) == _unnumbered(right[0]) != ""]
        if left:
            column = _likelier(left)
            kinds = _unnumbered(column), _unnumbered(right[0])
            if all(kinds) and kinds[0] != kinds[1]:
                caution(f"{column.name!r} and {right[0].name!r} were taken to be of one response.")
            words = [x for x in column.meaning.entry.split() if x in right[0].meaning.entry.split()]
            name = " ".join(x for x in words if fold(x) not in ("trace", "channel"))
            return {
                name or column.meaning.entry * (len(words) == 0): {first: column, second: right[0]}
            }
    # A column without its partner is an error. But beside a complete response, a lone magnitude or
    # phase is ignored, since it repeats that response or describes the excitation.
    if lone := [x for x in rest if not others or x.meaning.quantity in ("real", "imag")]:
        raise ReadError(
            f"there is only {listing([x.name for x in lone])} of a response; give real and "
            f"imaginary parts or magnitude and phase, or {RELABEL}"
        )
    return {}


def _unnumbered(column: Column) -> str:
    return fold(re.sub(r"\d", "", column.meaning.entry))


def _entry(name: str, parts: _Parts, omega: np.ndarray) -> Entry:
    output, source = channels(name)
    # Empty cells are allowed under msjax's own names, "output / input", because it leaves them
    # empty at the lines that a zippered input did not excite.
    gaps = " / " in name

    def read(quantity: str) -> np.ndarray:
        return _plain(parts[quantity], quantity, gaps=gaps)

    if "complex" in parts:
        values = parts["complex"].checked()
    elif "real" in parts and "imag" in parts:
        units = [parts[x].meaning.unit for x in ("real", "imag")]
        if all(map(vocabulary.is_physical, units)) and not same_unit(*units):
            raise ReadError(
                f"the parts of {name!r} are in {units[0]!r} and {units[1]!r}; use one unit"
            )
        values = read("real") + 1j * read("imag")
    else:
        values = read("magnitude") * np.exp(1j * read("phase"))
        # A row in which frequency, magnitude and phase are all 0 is no measurement. So its value is
        # set to zero, although 0 dB would mean a gain of 1.
        values[(omega == 0) & (parts["magnitude"].values == 0) & (parts["phase"].values == 0)] = 0
    if "std" in parts:
        unit = parts["std"].meaning.unit
        if is_decibels(unit) or unit == "%" or angle_factor(unit):
            raise ReadError(f"{parts['std'].name!r} must be in the units of the response")
    std, coherence = (read(x) if x in parts else None for x in ("std", "coherence"))
    return Entry(output, source or "u1", (name or output,), omega, values, std, coherence)


def _plain(column: Column, quantity: str, *, gaps: bool = False) -> np.ndarray:
    """The values with their sign, a magnitude as a plain number, and a phase in radians."""
    values, unit = column.meaning.sign * column.checked(gaps=gaps), column.meaning.unit
    low, high = np.nanmin(values), np.nanmax(values)
    # A real part or a magnitude is seldom negated, so a minus there may be part of a name, as in
    # 'Acc -Z'. It is refused unless the label plainly negates the quantity.
    negated = column.meaning.sign < 0 and quantity in ("real", "magnitude")
    if negated and not vocabulary.negates_quantity(column.label):
        raise ReadError(f"{column.name!r} may or may not be negated; {RELABEL}")
    if quantity == "coherence":
        return values / 100 if unit == "%" else values
    if quantity == "magnitude":
        decibels = is_decibels(unit) if unit else bool(low < 0)
        if not unit and not column.label.startswith("|"):
            _assume(column, "dB" if decibels else "abs")
        if not decibels and low < 0:
            raise ReadError(f"{column.name!r} is negative in places; if it is in dB, {RELABEL}")
        if decibels and high > 3000:  # 10¹⁵⁰, whose square is near the limit of float64
            raise ReadError(f"{column.name!r} reaches {high:g}, which is too much for dB")
        return 10 ** (values / 20) if decibels else values / 100 if unit == "%" else values
    if quantity == "phase":
        # Without a unit, max|phase| ≤ 2π (plus 1 % for rounding) means radians, and
        # max|phase| ≥ 45 means degrees. In between, unwrapped radians are as likely as degrees.
        if not unit and not TURN * 1.01 < (reach := max(-low, high)) < 45:
            _assume(column, unit := "deg" if reach >= 45 else "rad")
        if (factor := angle_factor(unit)) is None:
            raise ReadError(f"{column.name!r} may be in degrees or radians; {RELABEL}")
        return values * factor
    return values


def _check_sign(values: np.ndarray, imag: Column, phase: Column) -> None:
    """Warn if the phase column matches the conjugate ten times better than the values themselves.

    Some programs write minus the imaginary part without saying so.
    """
    if (factor := angle_factor(phase.meaning.unit)) is None:
        return
    turned = np.exp(-1j * phase.meaning.sign * factor * phase.values)
    given, other = (np.nanmedian(np.abs(np.angle(x * turned))) for x in (values, values.conj()))
    if given > 10 * other + _DUPLICATE_TOLERANCE:
        caution(
            f"{imag.name!r} and {phase.name!r} have opposite signs, and the former was used. If it "
            f'holds minus the imaginary part, say so in `columns` with "{imag.position}=-imag".'
        )


def _marked(entries: list[Entry]) -> list[Entry]:
    """The entries, with those that only restate another marked as spare."""
    if any(channels(x.names[0])[1] for x in entries):
        return entries
    impedance = next((x for x in entries if fold(x.names[0]) in ("z", "impedance")), None)
    kept: list[Entry] = []
    for entry in entries:
        twin = next((x for x in kept if not x.spare and _agree(x.values, entry.values)), None)
        if twin is not None and entry is not impedance:
            entry = replace(entry, spare=f"which repeats {twin.names[0]!r}")
        elif impedance is not None and entry is not impedance:
            entry = replace(entry, spare="since the file holds the impedance")
        kept.append(entry)
    return kept


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    # The last row is compared first, which settles most of a wide table's many pairs.
    return all(
        np.all(np.abs(a - b) <= _DUPLICATE_TOLERANCE * np.abs(a))
        for a, b in ((first[-1], second[-1]), (first, second))
    )


def _assume(column: Column, unit: str) -> None:
    caution(
        f'{column.name!r} states no unit, and was read as "{column.name} ({unit})". If that is '
        "wrong, give the names with their units in `columns`."
    )
