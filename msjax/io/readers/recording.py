"""The result of reading a measurement file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msjax._frames import frame, named
from msjax._labels import Labels
from msjax.io.readers.clock import Clock
from msjax.io.readers.names import Index, listing, unknown


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    r"""Channels that were sampled together, from `read`.

    Attributes:
        data: (experiments, samples, channels) values in float64.
        names: The name of each channel.
        units: The unit of each channel as the file spells it, or "". Values are not converted.
        dt: The sampling period in seconds, or None if neither the file nor the caller gave it.
        t0: The time of the first sample in seconds. It is 0 if the stamps are dates or times of
            day.
        period: The number of samples in a period if the array has a "period" axis; otherwise None.
        path: The file.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("run.csv").write_text("t (ms),f (N),x (mm)\n0,1,4\n2,2,5\n4,3,6\n")
        >>> run = ms.read("run.csv")
        >>> run.data.shape
        (1, 3, 2)
    """

    data: np.ndarray
    names: tuple[str, ...] = field(metadata={"static": True})
    units: tuple[str, ...] = field(metadata={"static": True})
    dt: float | None = field(metadata={"static": True})
    t0: float = field(metadata={"static": True})
    period: int | None = field(metadata={"static": True})
    path: Path = field(metadata={"static": True})
    # The name of each other variable in the file, and why it was left out.
    _left_out: tuple[tuple[str, str], ...] = field(default=(), metadata={"static": True})
    # The timing as the file states it, by which files are compared.
    _clock: Clock | None = field(default=None, metadata={"static": True})

    def select(self, *names: str) -> np.ndarray:
        r"""Pick channels by name.

        Args:
            *names: The channels, in the order wanted. Letter case matters only where it tells two
                channels apart. The name of an array stands for all its channels.

        Returns:
            Their data, (experiments, samples, channels). The array keeps the names and units
            for `measure_frf`, until it is computed with.

        Raises:
            ValueError: If a name is unknown or ambiguous.

        Examples:
            >>> from pathlib import Path
            >>> _ = Path("run.csv").write_text("t (ms),f (N),x (mm)\n0,1,4\n2,2,5\n4,3,6\n")
            >>> run = ms.read("run.csv")
            >>> print(run.select("X")[0, :, 0])
            [4. 5. 6.]
        """
        places = self._positions(*names)
        texts = (tuple(x[k] for k in places) for x in (self.names, self.units))
        samples = self.data[:, :, places]
        return named(samples, *texts) if isinstance(samples, np.ndarray) else samples

    def to_pandas(self, experiment: int = 0) -> Any:
        r"""Make a frame of one experiment, with a column such as "force [N]" for each channel.

        Args:
            experiment: Its index.

        Returns:
            The frame. Its index is the time in seconds, if that is known.

        Raises:
            ImportError: If pandas is not installed.

        Examples:
            >>> from pathlib import Path
            >>> _ = Path("run.csv").write_text("t (ms),f (N),x (mm)\n0,1,4\n2,2,5\n4,3,6\n")
            >>> list(ms.read("run.csv").to_pandas())
            ['f [N]', 'x [mm]']
        """
        titles = Labels(outputs=self.names, output_units=self.units).titles("outputs", 0)
        table = frame(dict(zip(titles, self.data[experiment].T, strict=True)))
        return (
            table.set_axis(self.t0 + self.dt * table.index).rename_axis("time [s]")
            if self.dt
            else table
        )

    def _positions(self, *names: str) -> list[int]:
        if not names or not all(isinstance(name, str | int) for name in names):
            raise ValueError(f"give each name as an argument of its own: {listing(self.names)}")
        known = self.names + tuple(name for name, _ in self._left_out)
        units = self.units + ("",) * len(self._left_out)
        index, positions = Index(known, units), []
        for name in map(str, names):
            hits = index.find(name)
            if not hits:
                raise ValueError(f"{self.path}: {unknown(name, self.names)}")
            if hits[-1] >= len(self.names):
                raise ValueError(f"{self.path}: {self._left_out[hits[-1] - len(self.names)][1]}")
            positions += hits
        return positions

    def __repr__(self) -> str:
        labels = [f"{n} [{u}]" if u else n for n, u in zip(self.names, self.units, strict=True)]
        rate = "no sample rate" if self.dt is None else f"{1 / self.dt:.9g} Hz"
        shape = getattr(self.data, "shape", None)
        return f"Recording({self.path.name!r}, shape {shape}, {rate}, channels {listing(labels)})"
