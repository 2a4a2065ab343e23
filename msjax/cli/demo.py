"""`msjax demo`."""

from pathlib import Path

import click
import numpy as np

from msjax._arrays import to_host
from msjax._files import atomic_write
from msjax.cli import console, options, results
from msjax.cli.identify import best_fit
from msjax.cli.measuring import Measured
from msjax.cli.refits import scatter_of_modes
from msjax.loops.in_time.simulation import simulate
from msjax.models.modal import Modal
from msjax.records.measure import measure_frf
from msjax.report.layout import new_figure
from msjax.report.page import Report
from msjax.signals.design import design_multisine
from msjax.signals.grid import frequency_grid, separate_aliases

# Convention: the example's experiment and plant. The last mode lies above the Nyquist frequency.
_FS = 400.0  # Hz
_PERIOD = 1024  # samples
_PERIODS = 4
_HZ, _DAMPING = np.array([12.0, 47.0, 130.0, 310.0]), np.array([0.03, 0.02, 0.015, 0.01])
_OUTPUT_SHAPES = [[1.0, 0.6], [0.25, -0.3], [0.08, 0.1], [-0.03, 0.04]]
_INPUT_SHAPES = [[1.0, 0.7], [0.8, -1.0], [-0.6, 0.9], [1.0, 0.8]]
_NOISE_STD = 0.06


@click.command(short_help="Identify a simulated plant, and compare with the truth.")
@options.option("--runs", type=options.WHOLE, default=200, help="Monte Carlo refits.")
@options.out("msjax-demo")
def demo(runs: int, out: Path) -> None:
    """Identify a simulated plant with two inputs, two outputs and four resonances.

    The highest lies above the Nyquist frequency. Prints the true and the estimated modes, and
    writes bode.png, report.html, model.json, frf.csv and frf.json.
    """
    plant, dt = Modal(2 * np.pi * _HZ, _DAMPING, _OUTPUT_SHAPES, _INPUT_SHAPES), 1 / _FS
    warned: list[str] = []
    with console.stage("Simulating two experiments"), console.collected_warnings(warned):
        wanted = frequency_grid(3, 500, _FS / _PERIOD, n_lines=160, spacing="log")
        u = design_multisine(separate_aliases(wanted, dt, _PERIOD), n_inputs=2)
        y = simulate(plant, u, dt, _PERIODS * _PERIOD, noise_cov=_NOISE_STD**2, key=1)
        frf = measure_frf(u, y, dt, noise="auto")
    measured = Measured(frf, ["u1", "u2"], ["y1", "y2"], [("data", "simulated")])
    written = results.write_frf(out, measured)
    fit = best_fit(frf, warned, delay=False)
    written.append(results.write_model(out, measured, fit))
    with console.collected_warnings(warned):
        histograms = scatter_of_modes(frf, fit, runs)
    report = results.report_of("msjax demo", measured, fit, warned, histograms)
    with new_figure() as figure, atomic_write(out / "bode.png") as stream:
        report.bode(figure)
        figure.set_size_inches(9, 6)
        for ax in figure.axes:
            ax.axvline(_FS / 2, color="black", linestyle=":", linewidth=0.8)
        figure.axes[0].annotate(
            " Nyquist", (_FS / 2, 0.92), xycoords=("data", "axes fraction"), fontsize="small"
        )
        figure.savefig(stream, format="png", dpi=110)
    results.finish(out, report, [*written, "bode.png"], _comparison(report))


def _comparison(report: Report) -> results.Table:
    """Each estimated mode beside the nearest true one."""
    assert report.modes is not None
    nearest = np.abs(to_host(report.modes.frequency)[:, None] / (2 * np.pi) - _HZ).argmin(axis=1)
    rows = [
        (f"{_HZ[k]:g}", frequency, f"{100 * _DAMPING[k]:g}", damping)
        for k, (frequency, damping, _) in zip(nearest, report.mode_rows, strict=True)
    ]
    return ("true frequency (Hz)", "estimated", "true damping (%)", "estimated"), rows
