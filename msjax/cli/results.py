"""The files and the text that a command leaves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from msjax.cli import console
from msjax.cli.measuring import Measured
from msjax.fitting.result.fit import Fit
from msjax.io.bode_table import write_bode_table
from msjax.io.saved import save
from msjax.report.findings import MODE_COLUMNS
from msjax.report.page import Report

Table = tuple[Sequence[str], Sequence[Sequence[str]]]


def write_frf(folder: Path, measured: Measured, sources: Sequence[Path] = ()) -> list[str]:
    """Write frf.csv and frf.json, unless the FRF came from one of them. Returns the names."""
    if measured.frf is None:
        return []
    folder.mkdir(parents=True, exist_ok=True)
    table, saved = folder / "frf.csv", folder / "frf.json"
    if any(path.exists() and path.samefile(x) for path in (table, saved) for x in sources):
        return []
    write_bode_table(table, measured.frf, measured.inputs, measured.outputs)
    save(saved, measured.frf, about=_channels(measured))
    return [table.name, saved.name]


def write_model(folder: Path, measured: Measured, fit: Fit) -> str:
    """Write model.json, and return that name."""
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "model.json", fit, about=_channels(measured))
    return "model.json"


def report_of(
    title: str,
    measured: Measured,
    fit: Fit | None,
    warned: Sequence[str],
    histograms: Sequence[Mapping[str, Any]] = (),
) -> Report:
    """The report, in the command line's words."""
    origin = list(measured.origin)
    if histograms:
        runs = len(histograms[0]["study"])
        origin.append(("Monte Carlo", f"{runs} refits to the model's own response plus new noise"))
    return Report(
        title, [measured.data], fit, measured.inputs, measured.outputs, measured.u, measured.dt,
        histograms, origin, warned, console.as_flags,
        [] if measured.records is None or measured.frf is None else [measured.frf],
    )  # fmt: skip


def finish(
    folder: Path, report: Report, written: Sequence[str], modes: Table | None = None
) -> None:
    """Write report.html, and print what it says, with `modes` in place of its modal table."""
    with console.stage("Writing the report"):
        report.write(folder / "report.html")
    console.show_facts([*report.facts, *(("note", note) for note in report.notes)])
    if report.mode_rows:
        console.show_table(*modes or (MODE_COLUMNS, report.mode_rows))
    click.echo(f"\nWrote {', '.join(written)}{' and ' * bool(written)}report.html to {folder}")
    console.show_warnings(report.cautions)


def _channels(measured: Measured) -> dict[str, list[str]]:
    return {"inputs": measured.inputs, "outputs": measured.outputs}
