"""Wording that messages and reports share."""

import math
from collections.abc import Sequence


def some(n: int, noun: str) -> str:
    """A count with its noun."""
    return f"{n} {noun}{'s' * (n != 1)}"


def first_few(words: Sequence[str], most: int = 6) -> str:
    """The first `most` words with commas between them, and a count of the rest."""
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def in_both_units(omega: float) -> str:
    """A frequency in rad/s and in Hz."""
    return f"{omega:.4g} rad/s ({omega / math.tau:.4g} Hz)"
