"""`msjax frf` and `msjax identify`."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import click

from msjax.cli import console, options, results
from msjax.cli.measuring import Measured, Request, load_response, measure
from msjax.cli.options import COUNT, WHOLE, option
from msjax.cli.refits import scatter_of_modes
from msjax.fitting.identify import identify as identify_model
from msjax.fitting.result.fit import Fit
from msjax.fitting.search.trust import UNRELATED
from msjax.frf.frf import FRF
from msjax.records.time_data import TimeData


@click.command(no_args_is_help=True, short_help="Estimate the frequency response from records.")
@options.records
@options.responses
@options.out("msjax-result")
def frf(out: Path, **settings: Any) -> None:
    """Estimate the frequency response from records of a multisine, a sweep or noise.

    Each of FILES is one experiment, or holds arrays whose --axes are named: CSV or other text, NPY,
    NPZ, MAT, XLSX, WAV, TDMS, UFF or LVM. Writes frf.csv, frf.json and report.html.

    \b
    Example:
      msjax frf run1.csv run2.csv --input u1,u2 --output y1,y2 --out result
    """
    warned: list[str] = []
    with console.collected_warnings(warned):
        request, measured = _measured(settings)
    written = results.write_frf(out, measured, request.files)
    results.finish(out, results.report_of("Frequency response", measured, None, warned), written)


@click.command(no_args_is_help=True, short_help="Identify a model from records or Bode data.")
@options.records
@options.responses
@options.together(
    option("--order", type=COUNT, help="The number of states. By default it is chosen."),
    option("--max-order", type=COUNT, default=60, help="The highest order to choose from."),
    option(
        "--structure", default="state-space", help="Of the model.",
        type=click.Choice(["state-space", "modal", "transfer-function", "matrix-fraction"]),
    ),
    option(
        "--derivative", type=click.IntRange(0, 2), metavar="0|1|2",
        help="Modal outputs: displacement, velocity or acceleration. By default detected.",
    ),
    click.option(
        "--delay/--no-delay", default=None,
        help="Estimate a delay. By default it is kept if the data show one.",
    ),
    option(
        "--delay-per", type=click.Choice(["output", "input"]),
        help="Estimate one delay for each such channel.",
    ),
    option("--unstable", is_flag=True, help="Allow poles in the right half plane."),
    option("--keep-wild-lines", is_flag=True, help="Fit lines that stand out alone, too."),
    option("--rigid-body", type=WHOLE, default=0, help="Double poles to hold at zero."),
    option("--integrators", type=WHOLE, default=0, help="Single poles to hold at zero."),
    option(
        "--errors", type=click.Choice(["auto", "noise", "robust"]), default="auto",
        help="Standard errors from the noise model, or from the residual; auto tests the former.",
    ),
    option("--drift", is_flag=True, help="Allow for a steady drift, if the input does not repeat."),
    option("--runs", type=WHOLE, default=0, help="Monte Carlo refits, for the modes' histograms."),
)  # fmt: skip
@options.out("msjax-result")
def identify(out: Path, delay_per: str | None, runs: int, **rest: Any) -> None:
    """Identify a continuous-time model, and print its modes.

    Each of FILES is one record, or holds arrays whose --axes are named: CSV or other text, NPY,
    NPZ, MAT, XLSX, WAV, TDMS, UFF or LVM. One file with no channels named is a frequency response:
    a table, UFF, Touchstone, MAT, NPZ or frf.json. Records of a step, a sweep or any other input
    that does not repeat are fitted directly. Writes model.json and report.html, and frf.csv and
    frf.json if the data give a response.

    \b
    Examples:
      msjax identify run1.csv run2.csv --input u1,u2 --output y1,y2 --out result
      msjax identify run1.csv run2.csv --design design.json --output y1,y2
      msjax identify --input u.npy --output y.npy --axes sample,channel,experiment --fs 6400
      msjax identify bode.csv --order 4
      msjax identify plate.uff --band 20 3000
    """
    warned: list[str] = []
    with console.collected_warnings(warned):
        request, measured = _measured(rest, {"drift": rest.pop("drift")})
    # Write the FRF before the slow fit, so that a folder that cannot be written is found early.
    written = results.write_frf(out, measured, request.files)
    rest |= {"structure": rest["structure"].replace("-", "_"), "stable": not rest.pop("unstable")}
    rest["wild_lines"] = "keep" if rest.pop("keep_wild_lines") else "drop"
    fit = best_fit(measured.data, warned, **rest | {"delay": _delay(rest["delay"], delay_per)})
    if measured.frf is None and UNRELATED in warned:
        raise ValueError(UNRELATED)
    written.append(results.write_model(out, measured, fit))
    with console.collected_warnings(warned):
        histograms = scatter_of_modes(measured.data, fit, runs)
    report = results.report_of("Identification report", measured, fit, warned, histograms)
    results.finish(out, report, written)


def best_fit(frf: FRF | TimeData, warned: list[str], **settings: Any) -> Fit:
    """Run `identify` and collect its warnings. On a terminal it shows its own progress."""
    order = settings.get("order")
    console.announce("Choosing the order" if order is None else f"Fitting order {order}")
    with console.collected_warnings(warned):
        return identify_model(frf, **settings)


def _delay(wanted: bool | None, per: str | None) -> bool | str:
    if per is None:
        return "auto" if wanted is None else wanted
    if wanted is False:
        raise ValueError("--no-delay contradicts --delay-per: leave one of them out")
    return f"{per}s"


def _measured(
    settings: dict[str, Any], in_time: dict[str, Any] | None = None
) -> tuple[Request, Measured]:
    """The FRF, by the options of `records` and `responses`, which it takes out of `settings`."""
    request = Request(**{x.name: settings.pop(x.name) for x in dataclasses.fields(Request)})
    given = {name: settings.pop(name) for name in ("entries", "columns", "weight")}
    band, choices = settings.pop("band"), {name: x for name, x in given.items() if x}
    if band is not None and band[0] > band[1]:
        raise ValueError(f"`band` is {band[0]:g} to {band[1]:g} Hz: give the low end first")
    band = None if band is None else [math.tau * x for x in band]
    if request.is_response:
        _require_no_record_options(request)
        measured = load_response(request, **choices)
    elif choices:
        raise ValueError("`entries`, `columns` and `weight` are for response data: leave them out")
    else:
        with console.stage("Reading the records and estimating the response"):
            measured = measure(request, in_time and in_time | {"band": band})
    if in_time and in_time["drift"] and measured.records is None:
        raise ValueError(
            "`drift` is for records that do not repeat: leave it out, or add `no_period`"
        )
    if band is None or (frf := measured.frf) is None:
        return request, measured
    outside = (
        measured.records is not None and not ((frf.omega >= band[0]) & (frf.omega <= band[1])).any()
    )
    return request, dataclasses.replace(measured, frf=None if outside else frf.select(band))


def _require_no_record_options(request: Request) -> None:
    unused = [
        f"`{name}`"
        for name, value in dataclasses.asdict(request).items()
        if name not in ("files", "decimal", "encoding", "table") and value not in (None, [], "auto")
        if value is not False
    ]
    if unused:
        raise ValueError(
            f"with {', '.join(unused)} the file must hold time records: name the channels with "
            "`output`, and with `input` or `design`"
        )
