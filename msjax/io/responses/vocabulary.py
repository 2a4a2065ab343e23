"""The quantity in a column or a variable, from its name and its unit, whoever wrote it."""

import re
from typing import NamedTuple

import numpy as np

from msjax.io.readers.names import fold, split_unit

# Convention: the radians in one turn.
TURN = 2 * np.pi
# If a name has words for several quantities, the first listed here wins: 'Gain (Real)' is real.
_WORDS = {
    "std": "std stdev sigma",
    "coherence": "coherence coh kohärenz kohaerenz",
    "real": "real re realteil",
    "imag": "imag imaginary im img imaginärteil imaginaerteil",
    "phase": "phase phz angle ang arg phi φ theta θ pha winkel",
    "magnitude": "magnitude magn mag logmag linmag modulus mod abs betrag gain amplitude ampl amp",
    "frequency": "frequency freq frequenz frequencies fréquence frequence frecuencia omega ω wout",
}
_QUANTITY = {word: quantity for quantity, words in _WORDS.items() for word in words.split()}
_PREFIXES = {
    "": 1,
    "m": 1e-3,
    "u": 1e-6,
    "μ": 1e-6,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
    "g": 1e9,
    "T": 1e12,
}
_HERTZ = re.compile(r"([muμµkKMGgT]?)(?:Hz|HZ|hz)")
_ANGULAR = re.compile(r"(?i)rad[/_ ]?(s|sec|second|timeunit)|rad[·. ]?s\^?-1")
_ANGLES = dict.fromkeys(("deg", "degree", "degrees", "°", "o", "*", "grad"), TURN / 360)
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 1.0)
_OHMS = r"[mkKM]?(?:[Oo]hms?|OHMS?|[ΩΩ])(?:[ .·*]?cm\^?[2²]|\^?-1)?"
# A unit that stands in a name without brackets: 'freq_MHz', 'Re(Z)/Ohm', 'Phase in deg'.
_UNIT_IN_NAME = re.compile(
    rf"(.*?)(?:^|[ _/,]+(?:in[ _])?|(?<=[a-z])(?=[kMG]?Hz$|dB$|Deg$|Rad$))"
    rf"({_HERTZ.pattern}|{_OHMS}|(?i:rad[/_ ]?s(?:ec)?|rad|deg(?:rees?)?|db)|[°º])"
)
_PRIMES = re.compile(r"""(\w+)(''|"|″|′′|’’|'|′|’)\d?(.*)""")
_SYMBOL_FIRST = re.compile(r"(?i)([zyhgs]\d*)(real|re|imag|img|im|mod|mag|abs|phz|phase|r|i)")
_SYMBOL_LAST = re.compile(r"(?i:(real|re|imag|im|mod|mag|abs|db|ang|phase))([A-Z]\w*|[zyhgs]\d*)")
_OWN = re.compile(r"(real|imag|std|magnitude|phase) (.* / .*) \((abs|dB|deg)\)")
# SPICE's functions of a node: 'vdb(out)' or 'P(V(out))'.
_SPICE = re.compile(r"(?i)v(db|[pmri])\((.+)\)|(db|ph|[pmr])\(([vi]\(.+\))\)")
_SPICE_QUANTITY = {"d": "magnitude", "m": "magnitude", "p": "phase", "r": "real", "i": "imag"}
# A minus in front of the name or of a later word, or a word that says as much.
_MINUS = re.compile(
    r"(?i)^\s*[-−–]\s*|(?<=[\s(\[])[-−–](?=[a-z])|(?<![a-z])(neg(ative)?|minus|lag)(?![a-z])\.?"
)
_LOGARITHMS = {"log", "ln", "lg", "log10"}
_FILLERS = {"part", "of", "the", "value"}
_SPECTRUM = re.compile(
    r"(?i).*(cross|auto|spectr|psd|csd|fft|power).*|(.*[._])?[spg]_?[xyuf][xyuf]"
)
_RESPONSE = re.compile(r"(?i)(.*[._])?([hgz][_\d]*|frfs?\d*|tf\w*|resp\w*|transfer\w*)")


class Meaning(NamedTuple):
    """A column's quantity (a key of `_WORDS`, or None), the entry that it is of, and its unit."""

    quantity: str | None
    entry: str
    unit: str
    sign: int = 1
    named: bool = True  # whether a word of the name gives the quantity, and not the unit alone
    logarithm: bool = False  # whether the values are log₁₀ of a frequency


def meaning(label: str, unit: str = "") -> Meaning:
    """Interpret a name such as '-Im(Z)/Ohm'. `unit` is from a row of units, if there is one."""
    if own := _OWN.fullmatch(label):
        return Meaning(own[1], own[2], own[3])
    name, negated = _MINUS.subn("", label.strip().removesuffix("-data"))
    name, unit, sign = name.strip(" _"), unit.strip(), -1 if negated else 1
    if spice := _SPICE.fullmatch(name):
        kind = (spice[1] or spice[3]).lower()
        unit = "dB" if kind == "db" else unit
        return Meaning(_SPICE_QUANTITY[kind[0]], spice[2] or spice[4], unit, sign)
    inner, bracket = split_unit(name)
    # 'Re(Z)' names an entry and 'Gain (Real)' a quantity. Any other bracket contains a unit.
    is_entry = fold(inner).lstrip("-−") in _QUANTITY and re.fullmatch(
        r"[ZYHGST]\w*|[vViI]\(.*\)", bracket
    )
    if _is_unit(bracket) or (bracket and fold(bracket) not in _QUANTITY and not is_entry):
        name, unit = inner, unit or bracket
    elif (found := _UNIT_IN_NAME.fullmatch(name)) and name != "Ω":
        name, unit = found[1], unit or found[2]
    unit = split_unit(unit)[1] or unit if unit[:1] in "([" else unit
    if primes := _PRIMES.fullmatch(name.strip()):
        twice = len(primes[2]) == 2 or primes[2] in '"″'
        return Meaning("imag" if twice else "real", primes[1], unit, sign)
    if bars := re.fullmatch(r"\|(.+)\|(?:/(.*))?", name.strip()):
        return Meaning("magnitude", bars[1], unit or bars[2] or "")
    words = [part for word in re.findall(r"[^\W_]+|/", name) for part in _parts(word)]
    folded = list(map(fold, words))
    if (logs := _LOGARITHMS & set(folded)) and not is_decibels(unit):
        plain = meaning(" ".join(x for x in words if fold(x) not in logs), unit)
        usable = plain.quantity == "frequency" and "ln" not in logs
        return plain._replace(logarithm=True) if usable else Meaning(None, name, unit)
    if folded in (["impedance", "r"], ["impedance", "i"]):
        return Meaning("real" if folded[1] == "r" else "imag", words[0], unit, sign)
    if folded in (["f"], ["w"]) or (folded == ["angular"] and unit):
        return Meaning("frequency", "", unit)
    for quantity in _WORDS:
        if any(_QUANTITY.get(word) == quantity for word in folded):
            rest = [
                x
                for x, f in zip(words, folded, strict=True)
                if f not in _QUANTITY and f not in _FILLERS
            ]
            if quantity != "frequency" or not {"response", "function"} & set(folded):
                entry = " ".join(rest).strip("/ ")
                return Meaning(quantity, entry, "dB" if "logmag" in folded else unit, sign)
    entry = " ".join(x for x in words if fold(x) != "db")
    if is_decibels(unit) or "db" in folded:
        return Meaning("magnitude", entry, "dB", named=False)
    if folded in ([], ["z"], ["impedance"]) and re.fullmatch(_OHMS, unit):
        return Meaning("magnitude", entry, unit, named=False)
    quantity = "phase" if angle_factor(unit) else "frequency" if _is_frequency(unit) else ""
    return Meaning(quantity or None, entry, unit, sign, named=False)


def _parts(word: str) -> list[str]:
    """'Zreal' as Z and real, and 'ReS11' as Re and S11."""
    if fold(word) in _QUANTITY:
        return [word]
    if found := _SYMBOL_FIRST.fullmatch(word):
        return [found[1], {"r": "re", "i": "im"}.get(found[2].lower(), found[2])]
    found = _SYMBOL_LAST.fullmatch(word) or re.fullmatch(
        r"(?i)(re|im|real|imag|mag|phase)(\d+)", word
    )
    return list(found.groups()) if found else [word]


def _is_frequency(unit: str) -> bool:
    return bool(_HERTZ.fullmatch(unit) or _ANGULAR.fullmatch(unit))


def _is_unit(text: str) -> bool:
    ohms = bool(re.fullmatch(_OHMS, text))
    return ohms or _is_frequency(text) or is_decibels(text) or angle_factor(text) is not None


def frequency_factor(unit: str) -> float | None:
    """Radians a second in a unit of frequency. None for 'mhz', which may be milli or mega."""
    if _ANGULAR.fullmatch(unit):
        return 1.0
    found = _HERTZ.fullmatch(unit)
    if not found or unit == "mhz":
        return None
    return TURN * _PREFIXES[found[1].replace("µ", "μ")]


def is_angular(label: str) -> bool:
    """Whether a frequency without a unit is in rad/s by its name."""
    return bool(re.search(r"angular|circular|kreis|omega|ω|^w(out)?$", fold(label)))


def is_physical(unit: str) -> bool:
    """Whether this is a unit of what a response measures, unlike the '(b)' in "Z''(b)"."""
    return bool(re.fullmatch(rf"{_OHMS}.*|[nuμµmkM]?(V|A|N|S|Pa|m|g)(/.+)?", unit))


def negates_quantity(label: str) -> bool:
    """Whether a name begins with a minus and then states its quantity, as '-Gain' does."""
    found = re.match(r"\s*[-−–]\s*([^\s(\[/]+)", label)
    return bool(found and meaning(found[1]).quantity)


def angle_factor(unit: str) -> float | None:
    """Radians in a unit of angle."""
    return _ANGLES.get(fold(unit).rstrip("."))


def is_decibels(unit: str) -> bool:
    return fold(unit).replace(" ", "").startswith(("db", "decibel"))


def is_spectrum(name: str) -> bool:
    """Whether a complex variable is a spectrum by its name, and so no response."""
    return bool(_SPECTRUM.fullmatch(name))


def is_response(name: str) -> bool:
    """Whether a complex variable has a name that responses usually have."""
    return bool(_RESPONSE.fullmatch(name))


def channels(entry: str) -> tuple[str, str | None]:
    """The output and the input of an entry such as 'y1 / u2' or 'G12'. Any other is an output."""
    output, slash, source = entry.partition(" / " if " / " in entry else "/")
    if slash:
        return output.strip(), source.strip()
    if found := re.fullmatch(r"[GHSZYghszy]? ?([1-9]) ?([1-9])", entry.replace("_", " ")):
        return f"y{found[1]}", f"u{found[2]}"
    return f"y{entry}" if entry.isdigit() else entry or "y1", None
