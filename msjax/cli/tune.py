"""`msjax tune`."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from msjax._files import atomic_write
from msjax.cli import console, options
from msjax.cli.options import COUNT, FINITE, POSITIVE, WHOLE, option
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.io.firmware.c_source import checked_options, write_c
from msjax.io.firmware.sections import to_sos
from msjax.io.responses import read_frf
from msjax.io.saved import load, save
from msjax.models.model import Model
from msjax.report.tuning import write_tuning_report
from msjax.tuning.result import Tuned
from msjax.tuning.tune import tune as tune_controller
from msjax.uncertainty.covering import cover

_FILE = click.Path(dir_okay=False, path_type=Path)
_FOR_HARDWARE = ("controller.c", "controller.json", "sections.csv")


def _limits(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    """The items of `--limit` by name, with S at most 2 unless it is among them."""
    limits = {"S": 2.0}
    for item in options.names(ctx, param, given):
        name, _, value = item.partition("=")
        try:
            limits[name.strip().upper()] = float(value)
        except ValueError:
            raise click.BadParameter(
                f"give a name and a number, as in S=1.6, not {item!r}"
            ) from None
    return limits


@click.command(no_args_is_help=True, short_help="Tune a digital controller, and write it in C.")
@click.argument("model", type=click.Path(path_type=Path))
@options.together(
    option("--controller", default="pi", metavar="pi|pid|N", help="Its kind, or its N states."),
    option("--diagonal", is_flag=True, help="For pi and pid, pair output k with input k alone."),
    option("--derivative-filter", type=POSITIVE, metavar="SECONDS", help="By default it is tuned."),
    options.listed(
        "--limit", "limits", parse=_limits, metavar="S=2,...",
        help="The highest gain of S, T, KS or GS. That of S is 2 unless you give it.",
    ),
    option(
        "--fs", type=POSITIVE, metavar="HZ",
        help="The controller's sample rate. By default that of the records.",
    ),
    option(
        "--latency", type=FINITE, default=0.0, metavar="SAMPLES",
        help="From each sample to its command, beyond what the model contains.",
    ),
    click.option(
        "--hold/--no-hold", default=None,
        help="Add the converter's hold, as by default, or not, if the model contains it.",
    ),
    option(
        "--frf", "frfs", type=_FILE, multiple=True,
        help="A further response on which the limits must hold, such as another drive level's.",
    ),
    option("--no-cover", is_flag=True, help="Trust the model, and allow for no error in it."),
    option("--level", type=POSITIVE, default=0.95, help="The confidence of the cover."),
    option("--keep-wild-lines", is_flag=True, help="Cover single lines that stand out, too."),
    options.listed(
        "--output-limits", parse=options.numbers, metavar="LOW,HIGH",
        help="The range of the commands: one pair, or a pair for each.",
    ),
    option("--precision", type=click.Choice(["float", "double"]), default="float", help="In C."),
    option("--name", default="controller", help="With which all names in the C file begin."),
    option("--restarts", type=WHOLE, default=2, help="Further starts of the search."),
    option("--max-steps", type=COUNT, default=500, help="Of the search, for all starts together."),
    option("--seed", type=WHOLE, default=0, help="For the random parts of the starts."),
)  # fmt: skip
@options.out("msjax-controller")
def tune(model: Path, out: Path, controller: str, fs: float | None, **rest: Any) -> None:
    """Tune a digital controller for the highest bandwidth, and write it as a C file.

    MODEL is the folder that msjax identify wrote, or a saved fit or model. The limits hold for all
    plants in a set around the model that holds the frf.json beside it, and each --frf. Writes
    controller.c, controller.json, sections.csv and tuning.html. If the limits cannot be met, it
    writes only the page, and ends with status 1.

    \b
    Examples:
      msjax tune result --controller pid --fs 1000 --latency 1 --output-limits -10,10
      msjax tune result --controller 12 --limit S=1.8,T=1.5 --no-hold --frf hot/frf.json
    """
    path = model / "model.json" if model.is_dir() else model
    if not isinstance(fit := load(path), Fit | Model):
        raise ValueError(f"{path} holds no model: give the model.json that msjax identify wrote")
    dt, frfs = _period(fit, fs), _responses(path, rest.pop("frfs"), rest.pop("no_cover"))
    export = {key: rest.pop(key) for key in ("precision", "name")}
    export["output_limits"] = _pairs(rest.pop("output_limits"))
    # Whatever can be refused is refused before the search, which may take a minute.
    checked_options(fit._shape()[1], **export)
    out.mkdir(parents=True, exist_ok=True)
    level, wild = rest.pop("level"), "keep" if rest.pop("keep_wild_lines") else "drop"
    rest["latency"] *= dt
    warned: list[str] = []
    with console.collected_warnings(warned):
        plant = cover(fit, frfs, level, wild_lines=wild) if frfs else fit  # type: ignore[arg-type]
        console.announce("Tuning")
        kind = int(controller) if controller.isdecimal() else controller
        tuned = tune_controller(plant, kind, dt=dt, **rest)
        if tuned.met:
            written = _export(out, tuned, export, warned)
    with console.stage("Writing the report"):
        facts = write_tuning_report(
            out / "tuning.html", tuned, None, warned, frfs, console.as_flags
        )
    console.show_facts(facts)
    if tuned.met:
        click.echo(f"\nWrote {', '.join(written)} and tuning.html to {out}")
    console.show_warnings([console.as_flags(x) for x in warned if tuned.met or x != tuned.message])
    if not tuned.met:
        old = " The controller there is an earlier one." * (out / "controller.c").exists()
        raise ValueError(f"{tuned.message} Wrote only tuning.html to {out}.{old}")


def _period(fit: Fit | Model, fs: float | None) -> float:
    if fs is not None:
        return 1 / fs
    if not isinstance(fit, Fit) or fit._sampling is None:
        raise ValueError("the model does not know a sample rate: give the controller's as `fs`")
    return float(fit._sampling[0])


def _responses(model: Path, given: tuple[Path, ...], no_cover: bool) -> list[FRF]:
    """The FRFs that the cover must hold."""
    own = model.with_name("frf.json")
    paths = dict.fromkeys(x.resolve() for x in [own] * own.exists() + list(given))
    if no_cover and given:
        raise ValueError("--no-cover contradicts --frf: leave one of them out")
    if not no_cover and not paths:
        raise ValueError(
            f"there is no frf.json beside {model} to show its errors: give a measured response as "
            "`frf`, or pass `no_cover` to trust the model"
        )
    return [] if no_cover else [read_frf(x) for x in paths]


def _pairs(numbers: list[float]) -> tuple[Any, Any]:
    if len(numbers) % 2:
        raise ValueError("`output_limits` takes pairs, such as -10,10 or 0,5,-1,1")
    return (numbers[::2], numbers[1::2]) if numbers else (-math.inf, math.inf)


def _export(folder: Path, tuned: Tuned, export: dict[str, Any], warned: list[str]) -> list[str]:
    """Write the files for the hardware, and return their names."""
    source, saved, table = (folder / name for name in _FOR_HARDWARE)
    write_c(source, tuned, **export)
    save(saved, tuned.loop.controller)
    try:
        sos = to_sos(tuned)
    except ValueError as error:
        warned.append(f"There is no {table.name}, since {error}".replace("write_c", source.name))
        table.unlink(missing_ok=True)  # It would be an earlier controller's.
        return [source.name, saved.name]
    rows = [(*(k + 1 for k in index), *sos[index].tolist()) for index in np.ndindex(sos.shape[:3])]
    lines = ["command,error,section,b0,b1,b2,a0,a1,a2", *(",".join(map(str, x)) for x in rows)]
    with atomic_write(table) as stream:
        stream.write("".join(f"{x}\n" for x in lines).encode())
    return list(_FOR_HARDWARE)
