"""What every format hands back, and the limits that all of them share."""

import importlib
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from msjax.io.readers.clock import Clock, Date

# Convention: a limit of 16 GiB on a file, and on its values as float64. The second is needed
# because a small compressed file can declare any number of values.
MAX_BYTES = 2**34
MAX_VALUES = MAX_BYTES // 8
# Derived: deflate spends at least 2 bits on a run of 258 bytes, so it packs at most 1032 to 1.
MOST_DEFLATED = 1032
CUT_SHORT = "the file ends before its data does; copy or export it again"


class ReadError(ValueError):
    """A fault in a file, in words for its owner. `read` puts the file's name in front.

    Options are named in backticks, so that the command line can spell them its own way.
    """


@dataclass(frozen=True, eq=False)
class Variable:
    """A named array in a file.

    A `fault` is raised only when the variable is used, so a damaged column does not block its
    neighbours. What never was a signal (text, an object) has a fault and no values.
    """

    name: str
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    unit: str = ""
    clock: Clock | None = None
    fault: str = ""
    lines: np.ndarray | None = None  # the line of each sample, in a text file
    period: int | None = None
    origin: Date | None = None  # the date from which a time column counts
    stamped: bool = False  # whether a time column gives the rate although there is a `clock`
    text: str = ""  # the content of a variable that is one string, such as a unit

    def place(self, sample: int) -> str:
        """The line of a sample in a text file, or else its number, for a message."""
        return f"sample {sample + 1}" if self.lines is None else f"line {self.lines[sample]}"

    def checked(self, way_out: str = "") -> np.ndarray:
        """The values, if every one is a finite number. `way_out` is a remedy besides repair."""
        way_out = f"; {way_out}" if way_out else ""
        if self.fault:
            raise ReadError(self.fault + way_out)
        finite = np.isfinite(self.values)
        if not finite.all():
            index = np.unravel_index(np.argmin(finite), finite.shape)
            where = self.place(int(index[-1]))
            if finite.ndim == 2 and len(finite) > 1:
                where += f" of experiment {index[0] + 1}"
            raise ReadError(
                f"{where}: {self.name!r} is {self.values[index]}, not a finite number; "
                f"repair the record{way_out}"
            )
        return self.values


def check_size(n_values: int) -> None:
    """Refuse a file by the number of values it declares, before any is read."""
    if n_values > MAX_VALUES:
        raise ReadError(
            f"it holds {n_values:,} values and the limit is {MAX_VALUES:,}; "
            "save the channels and the stretch of time that you need to a file of their own"
        )


def check_length(needed: int, present: int, subject: str) -> None:
    """Refuse data that need more bytes than the file has, before a library makes room for them."""
    if needed > present:
        raise ReadError(f"{subject} needs at least {needed:,} bytes, but {CUT_SHORT}")


def require(module: str, extra: str = "files") -> ModuleType:
    """Import a library of one of msjax's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this file format needs {module.partition(".")[0]}: run pip install ".[{extra}]" in '
            "the msjax folder"
        ) from error
