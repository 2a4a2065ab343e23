"""The report of a tuned controller."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from msjax._types import FilePath
from msjax.frf.frf import FRF
from msjax.loops.digital import measured_of
from msjax.loops.in_time.step import step_response
from msjax.loops.loop import Loop, frequency_grid_of
from msjax.loops.summary import assumptions_of, facts_of
from msjax.report import canvas
from msjax.report.bode import bode_axes, plot_bode
from msjax.report.layout import SMALL, Gallery, Picture, picture, write_page
from msjax.report.loops import plot_nyquist, plot_sensitivity
from msjax.tuning.result import Tuned, tuning_facts
from msjax.uncertainty.cover import Cover

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Convention: a page draws at most _MOST_LOOPS loops, and a cover of at most _MOST_ENTRIES entries.
_MOST_LOOPS, _MOST_ENTRIES = 6, 36
# Convention: a step is drawn for _STEP_SPAN over the bandwidth, in which a first-order loop settles
# three times.
_STEP_SPAN = 15.0

_SENSITIVITY = "The largest gains of S and T. Each mark is where a limit comes closest."
_NYQUIST = "Each loop, with the others closed."
_STEP = "The model's outputs after a step in each reference. Pale curves are the coupling."
_GAINS = "The singular values of the controller."
_COVER = "The model, and the set of plants for which the limits were checked."


def write_tuning_report(
    path: FilePath,
    tuned: Tuned,
    title: str | None = None,
    warned: Sequence[str] = (),
    frfs: Sequence[FRF] = (),
    reword: Callable[[str], str] = str,
) -> list[tuple[str, str]]:
    """Returns the page's facts and assumptions, which take long to find on a large cover.

    `warned` has the warnings that were raised on the way, `frfs` is drawn with the cover, and
    `reword` is applied to every sentence.
    """
    canvas.require_concrete(tuned)
    loops, plant = tuned.loops[:_MOST_LOOPS], tuned.loop.plant
    facts = {"Controller": [("verdict", reword(tuned.message))] * tuned.met + tuning_facts(tuned)}
    for k, loop in enumerate(loops):
        heading = f"Loop with plant {k}" if len(loops) > 1 else "Loop"
        facts[heading] = [("stable", "yes" if loop.stable else "NO"), *facts_of(loop)]
    assumed = [*dict.fromkeys(reword(x) for loop in loops for x in assumptions_of(loop))]
    cautions = dict.fromkeys(map(reword, [*[tuned.message] * (not tuned.met), *warned]))
    boxes = {"Warnings": [*cautions], "Assumptions": assumed}

    def cover(figure: "Figure") -> None:
        axes = bode_axes(figure, *plant._shape())
        plot_bode(*frfs, plant, axes=axes, errors=False)
        axes[0, 0].set_xscale(canvas.scale_for(np.asarray(plant._omega)))

    drawn = isinstance(plant, Cover) and np.prod(plant._shape()) <= _MOST_ENTRIES
    galleries = [
        Gallery("Closed loop", "columns", list(_pictures(tuned, loops))),
        Gallery("Plant", "wide", [picture(cover, SMALL, _COVER)] if drawn else []),
    ]
    write_page(path, title or "Tuning report", boxes, facts, [], galleries)
    return [*(x for pairs in facts.values() for x in pairs), *(("note", x) for x in assumed)]


def _pictures(tuned: Tuned, loops: Sequence[Loop]) -> Iterator[Picture]:
    labels = [f"plant {k}" for k in range(len(loops))] if len(loops) > 1 else None

    def sensitivity(figure: "Figure") -> None:
        ax = plot_sensitivity(*loops, ax=figure.subplots(), labels=labels)
        for check in (x for x in tuned.checks if x.name in ("S", "T")):
            place = np.clip(check.omega / (2 * np.pi), *ax.get_xlim()), 20 * np.log10(check.limit)
            ax.plot(*place, marker=7, color="black", scalex=False, scaley=False)

    yield picture(sensitivity, SMALL, _SENSITIVITY)
    yield picture(lambda f: plot_nyquist(*loops, ax=f.subplots(), labels=labels), SMALL, _NYQUIST)
    if not measured_of(loops[0]._closed) and 0 < loops[0].bandwidth < np.inf:
        yield picture(lambda f: _steps(loops[0], canvas.one_axes(f.subplots())), SMALL, _STEP)
    yield picture(lambda f: _gains(loops[0], canvas.one_axes(f.subplots())), SMALL, _GAINS)


def _steps(loop: Loop, ax: "Axes") -> None:
    t = np.linspace(0, _STEP_SPAN / float(loop.bandwidth), 300)
    steps, entries = np.asarray(step_response(loop.closed_loop, t)), []
    names = canvas.channel_names([loop], loop.plant._shape(), None, None)[1]
    for k, name in enumerate(names):
        color = canvas.COLORS[k % len(canvas.COLORS)]
        ax.plot(t, np.delete(steps[:, k], k, axis=1), color=color, linewidth=0.8, alpha=0.4)
        entries.append((ax.plot(t, steps[:, k, k], color=color)[0], canvas.shortened(name)))
    ax.set(xlabel="time (s)", ylabel="output", xlim=t[[0, -1]])
    canvas.legend(ax, entries, loc="center right")


def _gains(loop: Loop, ax: "Axes") -> None:
    omega = frequency_grid_of(loop)
    gains = np.linalg.svd(np.asarray(loop.controller.response(omega)), compute_uv=False)
    ax.plot(omega / (2 * np.pi), 20 * np.log10(gains + 1e-30), color=canvas.BLUE, linewidth=1)
    ax.set(xscale="log", xlabel="frequency (Hz)", ylabel="gain (dB)")
    ax.set_ylim(bottom=max(ax.get_ylim()[0], ax.get_ylim()[1] - 120))
    ax.margins(x=0)
