"""The report: one HTML page that needs no other file."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from msjax._arrays import to_host
from msjax._types import FilePath, PyTree, Scalar
from msjax.fitting.result.fit import Fit, require_fit, tried_poles
from msjax.fitting.result.modes import Modes
from msjax.fitting.timed.collection import Measured, listed
from msjax.frf.frf import FRF
from msjax.frf.joint import joined
from msjax.models.modal import Modal
from msjax.models.state_space import StateSpace
from msjax.records.time_data import TimeData
from msjax.report import canvas, findings
from msjax.report.bode import bode_axes, plot_bode
from msjax.report.excitation import plot_excitation
from msjax.report.histogram import plot_histogram
from msjax.report.layout import SMALL, TINY, WIDE, Gallery, Picture, Table, picture, write_page
from msjax.report.overview import plot_overview, plot_shapes
from msjax.report.poles import plot_orders, plot_poles
from msjax.report.records import approximate_frf, plot_simulation, plot_stretches
from msjax.report.stabilization import plot_stabilization
from msjax.report.tuning import write_tuning_report
from msjax.signals.multisine import Multisine
from msjax.studies import Summary
from msjax.tuning.result import Tuned
from msjax.uncertainty.validation import Validation, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Convention: a page has at most 12 histograms.
MAX_HISTOGRAMS = 12
# Convention: with more than 6 outputs or inputs, the Bode plot shows singular values, and not one
# plot for each entry.
_MOST_PANELS = 6
_TITLE = "Identification report"


def write_report(
    path: FilePath,
    frf: Measured | Tuned,
    fit: Fit | None = None,
    *,
    u: Multisine | None = None,
    dt: Scalar | None = None,
    study: PyTree = None,
    title: str = _TITLE,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> None:
    """Write one HTML page with the warnings, the facts, the table of modes and the plots.

    The page is self-contained: it has no scripts, and loads nothing.

    This is a workflow: it needs concrete values.

    Args:
        path: The file to write.
        frf: One FRF or `TimeData`, or the list that was fitted. Or else what `tune` returned, for a
            page on the controller and its loop, to which only `title` applies.
        fit: The fit to show with it, if there is one.
        u: The multisine, for a plot of the excitation. An FRF from `measure_frf` needs none.
        dt: The sampling period in seconds, for that plot.
        study: What `monte_carlo` returned, for histograms of its first 12 real components.
        title: The page's heading.
        inputs: A name for each input.
        outputs: A name for each output.

    Raises:
        ValueError: If the fit or the names do not match the FRF's channels.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> ms.write_report("report.html", frf, inputs=["force"], outputs=["travel"])
    """
    if isinstance(frf, Tuned):
        if any(x is not None for x in (fit, u, dt, study, inputs, outputs)):
            raise ValueError("the report of a tuned controller takes only a title")
        write_tuning_report(path, frf, None if title == _TITLE else title)
        return
    data = listed(frf)
    canvas.require_concrete(data, fit)
    if fit is not None:
        require_fit(fit)
    inputs, outputs = canvas.channel_names([*data, fit], data[0]._shape(), inputs, outputs)
    histograms = [] if study is None else _histograms(study)
    Report(title, data, fit, inputs, outputs, u, dt, histograms).write(path)


@dataclass(frozen=True)
class Report:
    """All that the page shows.

    Attributes:
        histograms: the arguments of `plot_histogram` for each.
        origin: facts about where the data came from.
        warned: warnings that were raised on the way.
        reword: applied to every warning and note.
        plotted: the approximate FRFs of the records, if they are at hand.
    """

    title: str
    data: Sequence[FRF | TimeData]
    fit: Fit | None
    inputs: Sequence[str]
    outputs: Sequence[str]
    u: Multisine | None = None
    dt: Scalar | None = None
    histograms: Sequence[Mapping[str, Any]] = ()
    origin: findings.Facts = field(default_factory=list)
    warned: Sequence[str] = ()
    reword: Callable[[str], str] = str
    plotted: Sequence[FRF] | None = None

    @property
    def frfs(self) -> list[FRF]:
        return [x for x in self.data if isinstance(x, FRF)]

    @property
    def records(self) -> list[TimeData]:
        return [x for x in self.data if isinstance(x, TimeData)]

    @cached_property
    def shown(self) -> list[FRF]:
        """The FRFs to draw."""
        rough = map(approximate_frf, self.records) if self.plotted is None else self.plotted
        return [*self.frfs, *(x for x in rough if x is not None)]

    @cached_property
    def checks(self) -> list[Validation]:
        return [] if self.fit is None else [validate(self.fit, x) for x in self.records]

    @cached_property
    def modes(self) -> Modes | None:
        rational = self.fit is not None and self.fit.model._is_rational()
        return self.fit.modes() if self.fit is not None and rational else None

    @cached_property
    def facts(self) -> findings.Facts:
        channels = [
            ("inputs", canvas.summarised(self.inputs)),
            ("outputs", canvas.summarised(self.outputs)),
        ]
        fitted = []
        if self.fit is not None:
            residuals = [findings.frf_residual(joined(self.frfs), self.fit)] if self.frfs else []
            for check in self.checks:
                residuals.append(
                    findings.residual(check.error**2, np.ones(len(check.error)), "output")
                )
            fitted = findings.fit_facts(self.fit, self.modes, residuals)
            fitted[1:1] = findings.process_facts(self.fit, self.modes) if self.records else []
        measured = []
        for k, x in enumerate(self.data, 1):
            kind, own = (
                ("FRF", findings.frf_facts(x))
                if isinstance(x, FRF)
                else ("records", findings.record_facts(x))
            )
            measured += [
                (f"{kind} {k}: " * (len(self.data) > 1) + name, text) for name, text in own
            ]
        return [*self.origin, *channels, *measured, *fitted]

    @cached_property
    def cautions(self) -> list[str]:
        found = [*self.warned, *(x for frf in self.frfs for x in findings.frf_cautions(frf))]
        found += [] if self.fit is None else findings.fit_cautions(self.data, self.fit, self.modes)
        return [self.reword(text) for text in dict.fromkeys(found)]

    @property
    def notes(self) -> list[str]:
        notes = [x for frf in self.frfs for x in frf.notes]
        return [self.reword(note) for note in notes if note not in self.warned]

    @property
    def mode_rows(self) -> list[tuple[str, str, str]]:
        return [] if self.modes is None else findings.mode_rows(self.data, self.modes)

    @property
    def is_large(self) -> bool:
        """Whether the response has too many entries to draw each."""
        n_y, n_u = len(self.outputs), len(self.inputs)
        return n_y > _MOST_PANELS or n_u > _MOST_PANELS

    def bode(self, figure: "Figure") -> None:
        """Draw the FRF and the fit on an empty figure."""
        if self.is_large:
            figure.set_size_inches(WIDE)
            plot_overview(self.shown, self.fit.model if self.fit else None, figure.subplots())
            return
        results: list[Any] = [x for x in (self.shown, self.fit) if x]
        axes, band = bode_axes(figure, len(self.outputs), len(self.inputs)), None
        if self.shown:
            omega = np.sort(np.concatenate([to_host(x.omega) for x in self.shown]))
        else:
            low, high = findings.span_of(self.data)
            omega = band = np.geomspace(low, high, 300)
        plot_bode(*results, omega=band, axes=axes, inputs=self.inputs, outputs=self.outputs)
        peaks = omega if self.modes is None else self.modes.frequency[self.modes.pole.imag > 0]
        # Use a linear frequency axis if a logarithmic one would crowd the peaks at its upper end.
        if len(peaks) > 1 and np.median(peaks) > max(omega[-1] / 5, 100 * omega[0]):
            axes[0, 0].set_xscale("linear")

    def write(self, path: FilePath) -> None:
        tables = []
        if self.mode_rows:
            hint = "Natural frequencies and damping ratios, ± one standard error."
            tables.append(Table("Modes", findings.MODE_COLUMNS, self.mode_rows, hint))
        if self.fit is not None and not isinstance(self.fit.model, StateSpace | Modal):
            columns = ("parameter", "estimate ± standard error")
            tables.append(Table("Parameters", columns, findings.parameter_rows(self.fit)))
        caption = _OVERVIEW if self.is_large else _BODE if self.fit else _MEASURED
        if self.records:
            caption = f"{caption} {_APPROXIMATE}" if self.shown else _MODEL
        drawn = bool(self.shown) or (self.fit is not None and not self.is_large)
        in_time = functools.partial(plot_simulation, self.checks, self.outputs)
        histograms = [
            picture(lambda f, h=h: plot_histogram(ax=f.subplots(), **h), TINY, "")  # type: ignore[misc]
            for h in self.histograms
        ]
        galleries = [
            Gallery("Simulation", "wide", [picture(in_time, WIDE, _TIME)] if self.checks else []),
            Gallery(
                "Frequency response", "wide", [picture(self.bode, SMALL, caption)] if drawn else []
            ),
            Gallery("Details", "columns", list(self._details())),
            Gallery("Monte Carlo", "histograms", histograms, "Histogram"),
        ]
        boxes = {"Warnings": self.cautions, "Notes on the measurement": self.notes}
        write_page(path, self.title, boxes, {"Summary": self.facts}, tables, galleries)

    def _details(self) -> Iterator[Picture]:
        fit, frf = self.fit, next(iter(self.shown), None)
        found, source = getattr(frf, "measurement", None), frf if self.u is None else self.u
        if fit is not None and self.modes is not None:
            yield picture(lambda f: plot_poles(fit, ax=f.subplots()), SMALL, _POLES)
        if fit is not None and fit.candidates:
            yield picture(lambda f: plot_orders(fit, ax=f.subplots()), SMALL, _ORDERS)
        if fit is not None and any(x.imag.any() for x in tried_poles(fit).values()):
            yield picture(lambda f: plot_stabilization(fit, frf, ax=f.subplots()), SMALL, _STABLE)
        if (
            (modes := self.modes) is not None
            and findings.has_shapes(self.data[0])
            and modes.pole.imag.any()
        ):
            yield picture(lambda f: plot_shapes(modes, f), SMALL, _SHAPES)
        if source is not None and (self.u is not None or found is not None):
            yield picture(
                lambda f: plot_excitation(source, self.dt, ax=f.subplots(), inputs=self.inputs),
                SMALL,
                _EXCITATION,
            )
        if self.frfs and found is not None and found.stretches:
            yield picture(lambda f: plot_stretches(found, f.subplots()), SMALL, _STRETCHES)


_MEASURED = "The measured response. The noise floor is its standard error."
_BODE = (
    "The measured response and the model. The noise floor is the measurement's standard error; "
    "the residual of a good model scatters around it."
)
_OVERVIEW = (
    "The response as a whole, by its singular values. With one input or one output that is the "
    "root of the summed squares. A peak that the residual has and the model lacks is a missed mode."
)
_APPROXIMATE = "What records give as a response is approximate, and was not used in the fit."
_MODEL = "The model's response, with its 95 % band."
_TIME = "The outputs, and the model's from the initial state that fits best."
_STABLE = "The resonances of each order tried. A physical mode stays in place as the order rises."
_SHAPES = "The real part of each shape, scaled to its largest entry, and how alike the shapes are."
_POLES = "The poles, divided by 2π. Each complex pole has a mirror image below the real axis."
_ORDERS = "The orders tried. The criterion weighs the misfit against the number of parameters."
_STRETCHES = "The parts of the records that were used. Each box is one experiment."
_EXCITATION = "The amplitude of the inputs at each line."


def _histograms(study: PyTree) -> list[dict[str, Any]]:
    if isinstance(study, Summary):
        return [{"study": study, "component": label} for label in study.labels[:MAX_HISTOGRAMS]]
    found: list[dict[str, Any]] = []
    for path, leaf in jax.tree.leaves_with_path(study):
        name, values = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            if values.ndim and values.dtype.kind == "f" and len(found) < MAX_HISTOGRAMS:
                label = name + (str(list(index)) if index else "")
                found.append({"study": values[:, *index], "label": label})
    if not found:
        raise ValueError("study holds no real arrays of runs: pass what monte_carlo returned")
    return found
