"""Wording that messages and reports share."""


def some(n: int, noun: str) -> str:
    """A count with its noun."""
    return f"{n} {noun}{'s' * (n != 1)}"
