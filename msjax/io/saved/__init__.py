"""Saved results: one JSON format, which docs/saved-formats.md specifies.

`schema` lists the fields of each kind of result, in the vocabulary of `fields`. Files that were
once written must load for ever, so a field's name and meaning never change.
"""

from msjax.io.saved.files import load, save

__all__ = ["load", "save"]
