"""Which parts of the records were used."""

from typing import TYPE_CHECKING, Any

import numpy as np

from msjax.frf.measurement import Measurement
from msjax.report import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
