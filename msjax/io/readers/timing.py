"""The sample rate: from a time column, the file's header, a variable such as `fs`, the caller."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msjax.io.readers.names import fold, listing, seconds_per, time_unit_in
from msjax.io.readers.stamps import Grid, fit_grids, round_period
from msjax.io.readers.variables import Clock, ReadError, Variable

CLOCK_DRIFT = 1e-4  # two quartz clocks differ by less, so within this two rates are the same
# Below this a bare step is seconds, or else milliseconds at more than 20 kHz, which is rare.
_LONGEST_BARE_STEP = 0.05
_RATE = re.compile(r"fs|f_s|sampl(e|ing)[ _]?(rate|freq|frequency)")
_PERIOD = re.compile(r"dt|ts|sampl(e|ing)[ _]?(time|period|interval)")
_TIME_WORD = re.compile(r"(?<![a-z])time(?![a-z])")
_ASK = 'give `time_unit` ("s", "ms" or "us") or the sample rate `fs`'


def same_rate(a: float, b: float, tolerance: float = 0.0) -> bool:
    """Whether two sampling periods can be those of one clock."""
    return abs(a / b - 1) <= tolerance + CLOCK_DRIFT


def time_columns(variables: Sequence[Variable]) -> dict[Variable, int]:
    """The variables that hold time, each with a rank: the higher, the surer."""
    ranks = {}
    for position, variable in enumerate(variables):
        if variable.values.size < 2 or variable.clock:
            continue
        name = _own_name(variable)
        timed = seconds_per(variable.unit) is not None
        named = time_unit_in(name) is not None
        if named and "time" in fold(name):
            ranks[variable] = 4 + bool(_stated_unit(variable))
        elif named and (timed or not variable.unit):
            # T may be a temperature or a torque, so its values have to look like time.
            if name == "t" or _stated_unit(variable) or variable.fault or _rises(variable):
                ranks[variable] = 3
        elif timed + (position == 0) + bool(_TIME_WORD.search(fold(name))) >= 2 and _rises(
            variable
        ):
            ranks[variable] = 2  # any two signs: a unit of time, the first place, the word
    return ranks


def time_column_for(channel: Variable, ranks: dict[Variable, int]) -> Variable | None:
    """The time column of a channel: of its length, and nearest to it among structs or groups."""
    fitting = {
        column: (len(_scope(column)), not column.fault, rank)
        for column, rank in ranks.items()
        if _serves(column, channel) and covers(column, channel)
    }
    best = [column for column, key in fitting.items() if key == max(fitting.values())]
    if not all(np.array_equal(best[0].values, other.values) for other in best[1:]):
        names = listing([column.name for column in best])
        raise ReadError(f"each of {names} could be the time; choose one with `time`")
    return best[0] if best else None


def covers(column: Variable, channel: Variable) -> bool:
    """Whether a column has one stamp for each sample of a channel, or of one of its periods."""
    return column.values.shape[-1] in (channel.values.shape[-1], channel.period)


def stated_periods(variables: Sequence[Variable], channel: Variable) -> dict[str, float]:
    """The sampling periods that scalars such as `fs` and `dt` give a channel, by their names."""
    found = {}
    for variable in variables:
        values, name = variable.values, fold(_own_name(variable))
        if values.size == 1 and values.dtype.kind in "iuf" and _serves(variable, channel):
            value = float(values.item())
            if 0 < value < np.inf and (_RATE.fullmatch(name) or _PERIOD.fullmatch(name)):
                found[variable.name] = 1 / value if _RATE.fullmatch(name) else value
    return found


@dataclass(frozen=True)
class Timing:
    """The caller's word on the sample rate of one file, weighed against the file's."""

    path: Path
    fs: float | None
    time_unit: str | None

    def clock(
        self, column: Variable | None, header: Clock | None, scalars: dict[str, float]
    ) -> Clock | None:
        """The clock from the best of the sources that a channel has."""
        if column is not None:
            first, *others = fit_grids(column)
            if not all(same_rate(grid.step, first.step, grid.tolerance) for grid in others):
                raise ReadError(
                    f"{column.name!r} differs in rate between experiments; save each alone"
                )
            return self._from_grid(first, scalars)
        if header is not None:
            dt = self._settle(header.dt, header.tolerance, "the file's header")
            return Clock(dt or self._as_found(header.dt, header.tolerance), header.t0)
        dt = self._known(scalars)
        return None if dt is None else Clock(dt)

    def _from_grid(self, grid: Grid, scalars: dict[str, float]) -> Clock:
        unit = self._unit(grid, scalars)
        if unit is None:
            if grid.coarse:
                raise grid.refuse_coarse()
            return Clock(self._known(scalars) or grid.step)
        dt = self._settle(grid.step * unit, grid.tolerance, repr(grid.column.name))
        explained = dt is not None and grid.explained_by(dt / unit)
        if grid.coarse and not explained:
            raise grid.refuse_coarse()
        if dt is None or not (explained or self.fs):
            dt = self._as_found(grid.step * unit, grid.tolerance)
        # The first stamp is rounded like the others.
        start = grid.start * unit
        on_grid = round(start / dt) * dt
        t0 = on_grid if abs(on_grid - start) <= grid.spread * unit / 2 else start
        return Clock(dt, t0, grid.tolerance)

    def _settle(self, dt: float, tolerance: float, source: str) -> float | None:
        """The caller's period if the file agrees, else a round one that the file allows."""
        if self.fs is None:
            return round_period(dt, tolerance)
        if not same_rate(dt, 1 / self.fs, tolerance):
            raise ReadError(
                f"`fs` is {self.fs:.9g} Hz, but {source} gives {1 / dt:.9g} Hz; "
                "leave `fs` out, or switch `time` off if the file is wrong"
            )
        return 1 / self.fs

    def _as_found(self, dt: float, tolerance: float) -> float:
        if tolerance > 10 * CLOCK_DRIFT:
            self._warn(
                f"the sample rate of {1 / dt:.6g} Hz is known only to {100 * tolerance:.2g} %; "
                "give the exact rate as `fs`"
            )
        return dt

    def _known(self, scalars: dict[str, float]) -> float | None:
        if self.fs is not None:
            return 1 / self.fs
        periods = list(scalars.values())
        if not all(same_rate(periods[0], other) for other in periods[1:]):
            raise ReadError(f"{listing(list(scalars))} give different sample rates; give `fs`")
        return periods[0] if periods else None

    def _unit(self, grid: Grid, scalars: dict[str, float]) -> float | None:
        """Seconds per unit of a time column, or None if the rate comes from elsewhere."""
        column = grid.column
        spelled = _stated_unit(column)
        stated, given = seconds_per(spelled), seconds_per(self.time_unit or "")
        if stated and given and stated != given:
            raise ReadError(
                f"`time_unit` is {self.time_unit!r}, but {column.name!r} is in {spelled!r}; "
                "leave `time_unit` out, or switch `time` off and give `fs` if the file is wrong"
            )
        if stated or given:
            return stated or given
        subject = f"{column.name!r} steps by {grid.step:.6g} in " + (
            f"the unknown unit {spelled!r}" if spelled else "no stated unit"
        )
        known = self._known(scalars)
        if known is None:
            if spelled or grid.step >= _LONGEST_BARE_STEP * (1 - CLOCK_DRIFT):
                raise ReadError(f"{column.place(1)}: {subject}; {_ASK}")
            self._warn(f"{subject}; taken as seconds, so {1 / grid.step:.6g} Hz; to be sure {_ASK}")
            return 1.0
        for unit in (1.0, 1e-3, 1e-6, 1e-9, 60.0):
            if same_rate(grid.step * unit, known, grid.tolerance):
                return unit
        if grid.step != 1:  # a count of samples agrees with every rate
            conflict = f"{subject}, which is {1 / known:.9g} Hz in no unit of time"
            if self.fs is None:
                raise ReadError(f"{conflict}, although {listing(list(scalars))} says so; {_ASK}")
            self._warn(f"{conflict}; `fs` is used as given")
        return None

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", stacklevel=2)


def _scope(variable: Variable) -> str:
    """The struct or group of a variable, with its dot. Columns of a table have none."""
    return "" if variable.lines is not None else "".join(variable.name.rpartition(".")[:2])


def _own_name(variable: Variable) -> str:
    return re.sub(r"#\d+$", "", variable.name.removeprefix(_scope(variable)))


def _serves(variable: Variable, channel: Variable) -> bool:
    return channel.name.startswith(_scope(variable))


def _stated_unit(column: Variable) -> str:
    name = fold(_own_name(column))
    word = _TIME_WORD.search(name)  # 'loop_time_ms' ends like 'time_ms'
    return column.unit or time_unit_in(name[word.start() if word else 0 :]) or ""


def _rises(variable: Variable) -> bool:
    values = variable.values.flat[:1000]
    return bool(np.any(values[1:] > values[:-1]) and np.mean(values[1:] < values[:-1]) < 0.1)
