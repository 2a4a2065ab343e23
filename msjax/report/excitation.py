"""The spectrum of a multisine, and where sampling folds it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import scalar, to_host
from msjax._types import Scalar
from msjax.frf.frf import FRF
from msjax.report import canvas
from msjax.signals.conditions import close_pairs
from msjax.signals.multisine import Multisine, lines, phasors

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Convention: up to 300 lines are drawn with stems. More stems would merge.
_FEW_LINES = 300


def plot_excitation(
    u: Multisine | FRF,
    dt: Scalar | None = None,
    *,
    ax: "Axes | None" = None,
    inputs: Sequence[str] | None = None,
    hz: bool = True,
) -> "Axes":
    """Plot the amplitude of each input at each line, as the RMS over the experiments.

    This is a workflow: it needs concrete values.

    Args:
        u: A multisine, or an FRF from `measure_frf`, which knows its inputs and `dt`.
        dt: The sampling period in seconds. With it the plot marks the Nyquist frequency, the alias
            of each line above that (drawn downwards), and lines that overlap after aliasing.
        ax: The axes to draw on. By default those of a new figure.
        inputs: A name for each input.
        hz: Label frequency in Hz, or else in rad/s.

    Returns:
        The axes.

    Raises:
        ValueError: If `u` is an FRF that did not come from `measure_frf`.

    Examples:
        >>> u = ms.design_multisine(2 * np.pi * np.array([10, 30, 80]))
        >>> ms.plot_excitation(u, dt=0.01).get_xlabel()
        'frequency (Hz)'
    """
    canvas.require_concrete(u, dt)
    if isinstance(u, Multisine):
        omega, amplitude = lines(u), np.sqrt((np.abs(phasors(to_host(u))) ** 2).mean(axis=2))
    elif isinstance(u, FRF) and u.measurement is not None:
        omega, amplitude = u.omega, to_host(u.measurement.input_amplitude)
        dt = u.measurement.dt if dt is None else dt
    else:
        raise ValueError("u must be a Multisine, or an FRF that measure_frf returned")
    inputs = canvas.channel_names([u], (1, amplitude.shape[1]), inputs, ["y"])[0]
    dt = None if dt is None else scalar(dt, "dt", positive=True)
    omega, (scale, unit) = np.asarray(omega), canvas.frequency_unit(hz)
    few, top = len(omega) <= _FEW_LINES, amplitude.max(axis=1)
    ax = canvas.one_axes(ax)
    entries: list[tuple[Artist, str]] = []
    if few:
        ax.vlines(scale * omega, 0, top, color=canvas.GREY, linewidth=0.6)
    for j, name in enumerate(inputs):
        # Each input has smaller markers than the last, so that equal spectra stay visible.
        size = (9 if len(omega) < 100 else 5) * (1 - 0.7 * j / len(inputs))
        style: dict[str, Any] = {
            "color": _COLORS[j % len(_COLORS)],
            "markersize": size,
            "rasterized": not few,
        }
        entries.append((ax.plot(scale * omega, amplitude[:, j], ".", **style)[0], name))
    ax.set(xlabel=f"frequency ({unit})", ylabel="amplitude", ylim=(0, 1.45 * top.max() or 1))
    if dt is not None:
        entries += _mark_aliases(ax, omega, top, dt, scale)
    entries = [(artist, canvas.shortened(label)) for artist, label in entries]
    canvas.legend(ax, entries, loc="upper right", ncols=3)
    return ax


_COLORS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.SKY)


def _mark_aliases(
    ax: "Axes", omega: np.ndarray, top: np.ndarray, dt: float, scale: float
) -> list[tuple["Artist", str]]:
    rate = 2 * np.pi / dt
    folded, above = scale * np.abs(omega - rate * np.round(omega / rate)), omega > rate / 2
    entries: list[tuple[Artist, str]] = []
    # Mark the Nyquist frequency, unless it is so high that the lines would shrink into a corner.
    if omega.max() > rate / 8:
        line = ax.axvline(scale * rate / 2, color="black", linestyle="--", linewidth=1)
        entries.append((line, "Nyquist frequency"))
    if above.any():
        # Aliases point downwards, or they would be lost among the lines that they fall between.
        ax.vlines(folded[above], 0, -top[above], color=canvas.PURPLE, linewidth=0.6)
        ax.set_ylim(-1.15 * top.max() or -1, 1.7 * top.max() or 1)
        ax.yaxis.set_major_formatter(lambda height, _: f"{abs(height):.4g}")
        style: dict[str, Any] = {"color": canvas.PURPLE, "markerfacecolor": "none", "markersize": 5}
        entries.append((ax.plot(folded[above], -top[above], "o", **style)[0], "aliases"))
    overlap = np.isin(omega, close_pairs(omega, dt, 1000)[0])
    if overlap.any():
        (marks,) = ax.plot(folded[overlap], top[overlap], "x", color=canvas.RED, markersize=11)
        entries.append((marks, "overlap"))
    return entries
