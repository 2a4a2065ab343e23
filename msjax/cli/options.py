"""The options that several commands share, and the types of their values."""

import csv
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]


def names(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> list[str]:
    """The items of an option that may be repeated or contain commas. Quotes protect a comma."""
    items = []
    for text in given:
        whole = Path(text).is_file() if len(text) < 256 else False
        items += (
            [text]
            if whole
            else next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
        )
    return [item.strip() for item in items if item.strip()]


def numbers(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> list[float]:
    """The items of a list option, split as by `names`, as finite numbers."""
    items = names(ctx, param, given)
    try:
        values = [float(item) for item in items]
        if all(map(math.isfinite, values)):
            return values
    except ValueError:
        pass
    raise click.BadParameter(f"give numbers with commas between them, not {','.join(items)!r}")


class _Limited(click.ParamType):
    """A number from `low` up to, but not including, `high`."""

    def __init__(self, base: click.ParamType, low: float, high: float, wanted: str) -> None:
        self.name, self.base, self.limits, self.wanted = "n", base, (low, high), wanted

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = self.base.convert(value, param, ctx)
        if not self.limits[0] <= number < self.limits[1]:
            self.fail(f"{value} is not {self.wanted}", param, ctx)
        return number


POSITIVE = _Limited(click.FLOAT, 1e-30, 1e30, "a positive number")
FINITE = _Limited(click.FLOAT, -1e30, 1e30, "a finite number")
COUNT, WHOLE = (_Limited(click.INT, low, 2**31, f"from {low} to 2^31 - 1") for low in (1, 0))

option = functools.partial(click.option, show_default=True)


def listed(*declarations: str, parse: Any = names, **settings: Any) -> Decorator:
    """An option that takes a list."""
    settings.setdefault("metavar", "NAMES")
    return option(*declarations, multiple=True, callback=parse, **settings)


def out(default: str) -> Decorator:
    """The folder to write into."""
    folder = click.Path(file_okay=False, path_type=Path)
    return option("--out", type=folder, default=default, metavar="FOLDER", help="Where to write.")


def together(*decorators: Decorator) -> Decorator:
    """Several options as one, in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


records = together(
    click.argument("files", nargs=-1, type=click.Path(path_type=Path)),
    listed(
        "-u", "--input", "inputs",
        help="Input channels, such as u1,u2. Without FILES they are files: u.npy, or run.wav:2.",
    ),
    listed("-y", "--output", "outputs", help="Output channels, likewise."),
    listed("--reference", help="In closed loop, the external excitation: channels or design.json."),
    option(
        "--design", type=click.Path(dir_okay=False, path_type=Path),
        help="The design.json that was played, in place of --input; or beside it, for the lines.",
    ),
    option("--fs", type=POSITIVE, metavar="HZ", help="The sample rate, if the files lack it."),
    option("--axes", help="The axes of arrays, such as sample,channel,experiment,period."),
    option("--time", metavar="NAME", help="The time column, if its name is unusual."),
    option("--no-time", is_flag=True, help="Ignore all that the files say about time."),
    option("--time-unit", metavar="UNIT", help="s, ms, us or ns, if the time column has no unit."),
    option("--decimal", type=click.Choice([".", ","]), help="If a table leaves the mark open."),
    option("--encoding", help="A code page other than Windows-1252, such as cp1251."),
    option("--table", metavar="NAME", help="Of several, the sheet or the table's number."),
    option("--period", type=POSITIVE, help="In samples. By default it is detected."),
    option("--no-period", is_flag=True, help="The input does not repeat, so seek no period."),
    option(
        "--span", type=FINITE, nargs=2, metavar="START STOP",
        help="The seconds to use, from each record's first sample. By default all that is steady.",
    ),
    option("--skip-periods", type=WHOLE, help="Periods of transient. By default detected."),
    listed("--lines", parse=numbers, metavar="HZ,...", help="Excited lines. By default detected."),
    option(
        "--start", type=FINITE, metavar="SECONDS",
        help="With a design, how long it had played at the first sample. By default the first "
        "time stamp, or 0.",
    ),
    option(
        "--noise", type=click.Choice(["auto", "white", "colored", "total"]), default="auto",
        help="total adds nonlinear distortion; auto is the simplest that the data allow.",
    ),
    option(
        "--transient", type=click.Choice(["auto", "drop", "estimate"]), default="auto",
        help="auto drops periods, or estimates the transient in a short record.",
    ),
    option("--hold", is_flag=True, help="The input is what a converter held between samples."),
    option("--keep-interference", is_flag=True, help="Leave hum and spurs, and their lines, in."),
)  # fmt: skip

responses = together(
    option("--band", type=FINITE, nargs=2, metavar="LOW HIGH", help="The lines to keep, in Hz."),
    listed("--entries", help="Of a file of responses, those to read: S21, a variable, a channel."),
    listed(
        "--columns",
        help='For a table with unclear names, such as "2=f (Hz),5=real,6=-imag", or a name for '
        "every column.",
    ),
    option(
        "--weight", type=click.Choice(["relative", "absolute", "auto"]),
        help="For responses without std, the error to minimise. By default the data choose.",
    ),
)  # fmt: skip
