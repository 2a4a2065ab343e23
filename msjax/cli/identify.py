"""`msjax frf` and `msjax identify`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from msjax.cli import console, options, results
from msjax.cli.measuring import Measured, Request, load_response, measure
from msjax.cli.options import COUNT, WHOLE, option
from msjax.cli.refits import scatter_of_modes
from msjax.fitting.identify import identify as identify_model
from msjax.fitting.result import Fit
from msjax.frf.frf import FRF


@click.command(no_args_is_help=True, short_help="Estimate the frequency response from records.")
@options.records
@options.out("msjax-result")
def frf(out: Path, **records: Any) -> None:
    """Estimate the frequency response from records of a multisine, a sweep or noise.

    Each of FILES is one experiment, or holds arrays whose --axes are named: CSV or other text, NPY,
    NPZ, MAT, WAV, TDMS, UFF or LVM. Writes frf.csv, frf.json and report.html.

    \b
    Example:
      msjax frf run1.csv run2.csv --input u1,u2 --output y1,y2 --out result
    """
    request = Request(**records)
    warned: list[str] = []
    with console.collected_warnings(warned):
        measured = _measured(request, [], None)
    written = results.write_frf(out, measured, request.files)
    results.finish(out, results.report_of("Frequency response", measured, None, warned), written)


@click.command(no_args_is_help=True, short_help="Identify a model from records or Bode data.")
@options.records
@options.together(
    options.listed(
        "--columns",
        help='For a Bode table with unclear names, such as "f (Hz),magnitude (dB),phase (deg)".',
    ),
    option(
        "--weight", type=click.Choice(["relative", "absolute", "auto"]),
        help="For a Bode table without std, the error to minimise. By default the relative one.",
    ),
    option("--order", type=COUNT, help="The number of states. By default it is chosen."),
    option("--max-order", type=COUNT, default=60, help="The highest order to choose from."),
    option(
        "--structure", default="state-space", help="Of the model.",
        type=click.Choice(["state-space", "modal", "transfer-function", "matrix-fraction"]),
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
    option("--rigid-body", type=WHOLE, default=0, help="Double poles to hold at zero."),
    option("--integrators", type=WHOLE, default=0, help="Single poles to hold at zero."),
    option(
        "--errors", type=click.Choice(["auto", "noise", "robust"]), default="auto",
        help="Standard errors from the noise model, or from the residual; auto tests the former.",
    ),
    option("--runs", type=WHOLE, default=0, help="Monte Carlo refits, for the modes' histograms."),
)  # fmt: skip
@options.out("msjax-result")
def identify(
    out: Path, columns: list[str], weight: str | None, delay_per: str | None, runs: int, **rest: Any
) -> None:
    """Identify a continuous-time model, and print its modes.

    Each of FILES is one experiment, or holds arrays whose --axes are named: CSV or other text, NPY,
    NPZ, MAT, WAV, TDMS, UFF or LVM. One file with no channels named is a table of Bode data, or a
    frf.json. Writes frf.csv, frf.json, model.json and report.html.

    \b
    Examples:
      msjax identify run1.csv run2.csv --input u1,u2 --output y1,y2 --out result
      msjax identify run1.csv run2.csv --design design.json --output y1,y2
      msjax identify --input u.npy --output y.npy --axes sample,channel,experiment --fs 6400
      msjax identify bode.csv --order 4
    """
    request = Request(**{field.name: rest.pop(field.name) for field in dataclasses.fields(Request)})
    warned: list[str] = []
    with console.collected_warnings(warned):
        measured = _measured(request, columns, weight)
    # Before the long part, so that a folder that cannot be written wastes no time.
    written = results.write_frf(out, measured, request.files)
    rest |= {"structure": rest["structure"].replace("-", "_"), "stable": not rest.pop("unstable")}
    fit = best_fit(measured.frf, warned, **rest | {"delay": _delay(rest["delay"], delay_per)})
    written.append(results.write_model(out, measured, fit))
    with console.collected_warnings(warned):
        histograms = scatter_of_modes(measured.frf, fit, runs)
    report = results.report_of("Identification report", measured, fit, warned, histograms)
    results.finish(out, report, written)


def best_fit(frf: FRF, warned: list[str], **settings: Any) -> Fit:
    """`identify`, which shows its own progress on a terminal."""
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


def _measured(request: Request, columns: list[str], weight: str | None) -> Measured:
    if not request.is_response:
        if columns or weight:
            raise ValueError("`columns` and `weight` are for a Bode table: leave them out")
        with console.stage("Reading the records and estimating the response"):
            return measure(request)
    unused = [
        f"`{name}`"
        for name, value in dataclasses.asdict(request).items()
        if name not in ("files", "decimal", "encoding") and value not in (None, [], "auto")
        if value is not False
    ]
    if unused:
        raise ValueError(
            f"with {', '.join(unused)} the file must hold time records: name the channels with "
            "`output`, and with `input` or `design`"
        )
    return load_response(request, columns, weight or "relative")
