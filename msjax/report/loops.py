"""Nyquist and sensitivity plots of loops, with the uncertainty of their plants."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from msjax._arrays import confidence_level, frequencies, to_host
from msjax._pytree import replace
from msjax._types import ArrayLike
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.loops.loop import Loop, frequency_grid_of, with_plant
from msjax.loops.robust.peaks import opened_discs, worst_gain
from msjax.report import canvas
from msjax.uncertainty.cover import Cover
from msjax.uncertainty.propagation import sample_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An uncertainty band is computed from _PLANT_DRAWS random plants. Derived: the fraction of all
# plants beyond each edge of a 95 % band is 2.5 %, with a standard error of √(0.025·0.975/200) =
# 1.1 %.
_PLANT_DRAWS = 200

# Convention: a Nyquist plot reaches 2 to each side of the point −1/2, along both axes.
_VIEW_HALF_WIDTH = 2.0


def plot_sensitivity(
    *loops: Loop,
    omega: ArrayLike | None = None,
    ax: "Axes | None" = None,
    level: float | None = 0.95,
    labels: Sequence[str] | None = None,
    hz: bool = True,
) -> "Axes":
    """Plot the largest singular values of S and T, with a band if the plant is uncertain.

    This is a workflow: it needs concrete values.

    Args:
        *loops: The loops. The band of one on a fit comes from its covariance, and of one on an FRF
            from its noise. That of one on a cover holds its whole set. A stack of loops is drawn as
            its median and its spread.
        omega: (n,) frequencies in rad/s. By default the FRF's lines, or a grid that misses no
            resonance.
        ax: The axes to draw on. By default those of a new figure.
        level: The fraction of the plants within the band at each frequency, or None for no band.
        labels: A name for each loop.
        hz: Label frequency in Hz, or else in rad/s.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no loop to plot, or the labels do not match the loops.

    Examples:
        >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
        >>> ms.plot_sensitivity(loop, omega=np.geomspace(0.1, 10, 200)).get_ylabel()
        'largest gain (dB)'
    """
    names, (scale, unit) = _names(loops, labels), canvas.frequency_unit(hz)
    entries: list[Any] = []
    ax, highest = canvas.one_axes(ax), 0.0
    for k, (loop, name) in enumerate(zip(loops, names, strict=True)):
        grid, nominal, drawn = _sensitivities(loop, omega, level)
        style: dict[str, Any] = {"color": _color(k), "rasterized": len(grid) > 1000}
        for letter, shift, line in [("S", 0, "-"), ("T", 1, "--")]:
            offset = shift * np.eye(nominal.shape[-1])[None, None]
            centre = np.median(_decibels(nominal - offset), axis=0)
            (curve,) = ax.plot(scale * grid, centre, line, linewidth=1.2 - 0.3 * shift, **style)
            entries.append((curve, f"{letter}{name}"))
            highest = max(highest, centre.max())
            if drawn is not None and level is not None:
                band = np.quantile(_decibels(drawn - offset), [(1 - level) / 2, (1 + level) / 2], 0)
                shade = ax.fill_between(scale * grid, *band, alpha=0.25, linewidth=0, **style)
                entries += [(shade, f"{100 * level:g} % of the plants")] * shift
            elif level is not None and isinstance(loop.plant, Cover):
                worst = 20 * np.log10(worst_gain(*_on_host(loop), grid, loop.at, letter))
                shade = ax.fill_between(
                    scale * grid, centre, worst, alpha=0.25, linewidth=0, **style
                )
                entries += [(shade, "up to the cover's worst plant")] * shift
                highest = max(highest, min(worst.max(), 20))
    ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    ax.set(xscale="log", xlabel=f"frequency ({unit})", ylabel="largest gain (dB)")
    ax.set_ylim(max(ax.get_ylim()[0], -40), min(highest, 60) + 5)
    ax.margins(x=0)
    canvas.legend(ax, entries)
    return ax


def plot_nyquist(
    *loops: Loop,
    omega: ArrayLike | None = None,
    ax: "Axes | None" = None,
    level: float | None = 0.95,
    labels: Sequence[str] | None = None,
) -> "Axes":
    """Plot the open loop around −1 for positive frequencies, with a band if the plant is uncertain.

    With several channels each loop is opened in turn with the others closed, as for `Loop.margins`.
    The band is made of a disc at each frequency.

    This is a workflow: it needs concrete values.

    Args:
        *loops: The loops. The band of one on a fit comes from its covariance, and of one on an FRF
            from its noise. That of one on a cover holds its whole set. A stack of loops is drawn as
            its median and its spread.
        omega: (n,) frequencies in rad/s. By default the FRF's lines, or a grid that misses no
            resonance.
        ax: The axes to draw on. By default those of a new figure.
        level: The fraction of the plants within the band at each frequency, or None for no band.
        labels: A name for each loop.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no loop to plot, or the labels do not match the loops.

    Examples:
        >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
        >>> ms.plot_nyquist(loop, omega=np.geomspace(0.1, 10, 200)).get_xlabel()
        'real part'
    """
    names = _names(loops, labels)
    entries: list[Any] = []
    ax, bands = canvas.one_axes(ax), dict[str, None]()
    for loop, name in zip(loops, names, strict=True):
        grid, nominal, drawn = _sensitivities(loop, omega, level)
        opened, discs = _opened(nominal), None
        if level is not None and isinstance(loop.plant, Cover) and drawn is None:
            discs = opened_discs(*_on_host(loop), grid, loop.at)
        centres = np.median(opened.real, axis=0) + 1j * np.median(opened.imag, axis=0)
        channels = getattr(loop, loop.at) or range(1, len(centres.T) + 1)
        for k, (curve, channel) in enumerate(zip(centres.T, channels, strict=True)):
            color = _color(len(entries))
            (line,) = ax.plot(curve.real, curve.imag, color=color, linewidth=1)
            entries.append(
                (line, f"{'L' if len(centres.T) == 1 else f'loop {canvas.plain(channel)}'}{name}")
            )
            _arrow(ax, curve, color)
            if drawn is not None and level is not None:
                radii = np.quantile(np.abs(_opened(drawn)[:, :, k] - curve[None]), level, axis=0)
                _discs(ax, curve, radii, color)
                bands[f"{100 * level:g} % of the plants"] = None
            elif discs is not None:
                _discs(ax, discs[0][:, k], discs[1][:, k], color)
                bands[canvas.SET] = None
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, ":", color=canvas.GREY, linewidth=0.8)
    ax.plot(-1, 0, "k+", markersize=10)
    ax.set(
        xlim=(-0.5 - _VIEW_HALF_WIDTH, _VIEW_HALF_WIDTH - 0.5),
        ylim=(-_VIEW_HALF_WIDTH, _VIEW_HALF_WIDTH),
        aspect="equal",
    )
    ax.set(xlabel="real part", ylabel="imaginary part")
    canvas.legend(ax, [*entries, *map(canvas.band_entry, bands)], loc="upper left")
    return ax


def _names(loops: Sequence[Loop], labels: Sequence[str] | None) -> list[str]:
    """What follows each curve's letter in the legend. It says if the loop is unstable."""
    if not loops or not all(isinstance(loop, Loop) for loop in loops):
        raise ValueError("pass one or more loops, such as Loop(fit, controller)")
    canvas.require_concrete(loops)
    names = canvas.names_of(labels, len(loops), "", "labels")
    names = [f", {name}" if labels is not None or len(loops) > 1 else "" for name in names]
    for k, loop in enumerate(loops):
        if share := 1 - np.mean(np.asarray(loop.stable)):
            names[k] += ", UNSTABLE" if share == 1 else f", {100 * share:.2g} % unstable"
        elif isinstance(loop.plant, Cover) and not np.all(loop.robustly_stable):
            names[k] += ", UNSTABLE within the cover"
    return names


def _sensitivities(
    loop: Loop, omega: ArrayLike | None, level: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The frequencies, then S of the loop and of its drawn plants, as (plants, lines, n, n)."""
    if level is not None:
        confidence_level(level)
    grid = frequency_grid_of(loop) if omega is None else np.sort(frequencies(omega))
    nominal, plant = np.asarray(loop.sensitivity(grid)), loop.plant
    nominal = nominal.reshape(-1, *nominal.shape[-3:])
    if level is None or loop._depth:
        return grid, nominal, nominal if loop._depth else None
    if isinstance(plant, Fit):
        plants: Any = sample_models(0, plant, _PLANT_DRAWS)
    elif isinstance(plant, FRF) and plant.noise_level.has_scale:
        keys, frf = jax.random.split(jax.random.key(0), _PLANT_DRAWS), plant.bare()
        plants = jax.jit(
            jax.vmap(lambda k: replace(frf, response=frf.response + frf.draw_error(k)))
        )(keys)
    else:
        return grid, nominal, None
    return grid, nominal, np.asarray(with_plant(loop, plants).sensitivity(grid))


def _on_host(loop: Loop) -> tuple[Any, Any]:
    """The closed loop and its cover."""
    return to_host((loop._closed, loop._cover()))


def _discs(ax: "Axes", centres: np.ndarray, radii: np.ndarray, color: str) -> None:
    from matplotlib.collections import EllipseCollection
    from matplotlib.colors import to_rgb

    # The discs get a pale, opaque colour, since thousands of translucent ones would add up.
    style: dict[str, Any] = {"color": 0.75 + 0.25 * np.array(to_rgb(color)), "linewidth": 0}
    style |= {"offsets": np.c_[centres.real, centres.imag], "offset_transform": ax.transData}
    ax.add_collection(
        EllipseCollection(2 * radii, 2 * radii, 0, units="xy", rasterized=True, zorder=0, **style)
    )


def _opened(sensitivity: np.ndarray) -> np.ndarray:
    """The gain of each loop with the others closed: Lᵢ = 1/Sᵢᵢ − 1."""
    return 1 / sensitivity.diagonal(axis1=-2, axis2=-1) - 1


def _decibels(values: np.ndarray) -> np.ndarray:
    """The largest singular value of each matrix, in dB."""
    gram = np.nan_to_num(values @ values.conj().swapaxes(-1, -2))
    return 10 * np.log10(np.maximum(np.linalg.eigvalsh(gram)[..., -1], 1e-30))


def _color(k: int) -> str:
    return canvas.COLORS[k % len(canvas.COLORS)]


def _arrow(ax: "Axes", curve: np.ndarray, color: str) -> None:
    """Point towards higher frequencies, where the curve first comes within the unit circle."""
    for k in np.flatnonzero((abs(curve[:-1]) > 1) & (abs(curve[1:]) <= 1))[:1]:
        tail, head = ((z.real, z.imag) for z in curve[k : k + 2])
        ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": color, "shrinkB": 0})
