"""The records in time: which parts were used, and how a model simulates them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax.frf.frf import FRF
from msjax.frf.measurement import Measurement
from msjax.records.measure import measure_frf
from msjax.records.time_data import TimeData
from msjax.report import canvas
from msjax.uncertainty.validation import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Convention: a page shows the _MOST_OUTPUTS worst outputs, in at most _MOST_POINTS points.
_MOST_OUTPUTS, _MOST_POINTS = 4, 4000


def approximate_frf(data: TimeData) -> FRF | None:
    """A response to plot beside a fit to the records, if they give one."""
    reference: Any = None if data.reference is None else list(data.reference)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            u, y, hold = list(data.u), list(data.y), data.hold is True
            frf = measure_frf(u, y, data.dt, period=False, reference=reference, hold=hold)
            return frf if data.band is None else frf.select(data.band)
        except ValueError:
            return None


def plot_simulation(checks: Sequence[Validation], names: Sequence[str], figure: "Figure") -> None:
    """Measured and simulated outputs, and their difference, with the records end to end."""
    shown = np.sort(np.argsort(-np.max([x.error for x in checks], axis=0))[:_MOST_OUTPUTS])
    figure.set_size_inches(11, 1.2 + 1.6 * len(shown))
    axes, start = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], 0.0
    colors = {
        "measured": canvas.SKY,
        "simulated": canvas.RED,
        "difference, moved down": canvas.GREY,
    }
    for check in checks:
        for y, model in zip(check.measured, check.simulated, strict=True):
            for ax, i in zip(axes, shown, strict=True):
                low, high = np.nanmin(y[:, i]), np.nanmax(y[:, i])
                below = y[:, i] - model[:, i] + low - 0.3 * (high - low)
                curves = zip(
                    (y[:, i], model[:, i], below), colors.values(), (1.8, 0.7, 0.6), strict=True
                )
                lines = [
                    ax.plot(start + check.dt * at, x[at], color=color, linewidth=width)[0]
                    for x, color, width in curves
                    for at in [_outline(x)]
                ]
                ax.set_ylabel(canvas.shortened(names[i], 20), **canvas.LITERAL)
                ax.margins(x=0.005)
                if start:
                    ax.axvline(start, color="black", linewidth=0.5)
            start += len(y) * check.dt
    axes[-1].set_xlabel("time (s)")
    entries = list(zip(lines, colors, strict=True))
    canvas.legend(figure, entries, loc="outside upper right", ncols=3, frameon=False)


def _outline(x: np.ndarray) -> np.ndarray:
    """The samples to draw: all, or the lowest and the highest of each short run."""
    if len(x) <= _MOST_POINTS:
        return np.arange(len(x))
    width = -(-2 * len(x) // _MOST_POINTS)
    runs = np.pad(np.nan_to_num(x, nan=np.nanmean(x)), (0, -len(x) % width), "edge").reshape(
        -1, width
    )
    places = np.stack([runs.argmin(axis=1), runs.argmax(axis=1)], axis=1)
    return np.unique(places + width * np.arange(len(runs))[:, None])


def plot_stretches(found: Measurement, ax: "Axes") -> None:
    """The envelope of each record on a row of its own, with the periods that were used marked."""
    from matplotlib.patches import Patch

    ax = canvas.one_axes(ax)
    for k, (size, duration) in enumerate(
        zip(np.asarray(found.envelope), found.durations, strict=True)
    ):
        time = np.linspace(0, duration, len(size) + 1)
        size = 0.4 * np.append(size, size[-1]) + 0.004
        ax.fill_between(time, k - size, k + size, step="post", color=canvas.GREY, linewidth=0)
    used: dict[str, Any] = {
        "facecolor": (canvas.SKY, 0.4),
        "edgecolor": canvas.BLUE,
        "linewidth": 0.8,
    }
    for k, start, stop in found.stretches:
        ax.broken_barh([(start, stop - start)], (k - 0.45, 0.9), **used)
    n = len(found.durations)
    ax.set(xlabel="time from the first sample (s)", ylabel="record", ylim=(n - 0.5, -0.5 - n / 8))
    ax.set_yticks(range(0, n, 1 + n // 12))
    entries = [(Patch(color=canvas.GREY), "size of the signal"), (Patch(**used), "used")]
    canvas.legend(ax, entries, loc="upper right", ncols=2, frameon=False)
