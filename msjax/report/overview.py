"""A response with too many entries to draw one by one, and the shapes of its modes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import to_host
from msjax.fitting.result.modes import Modes, mac
from msjax.frf.frf import FRF
from msjax.models.model import Model
from msjax.report import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Convention: the plot shows the three largest singular values.
_SINGULAR_VALUES = 3


def singular_values(frf: FRF, model: Model | None = None) -> tuple[np.ndarray, ...]:
    """The lines above DC in Hz, and the largest singular values there in dB: (lines, few).

    There is one array for the FRF and, with a model, one each for its response and the residual.
    This is the complex mode indicator function of Shih, Tsuei, Allemang and Brown (1988). With one
    input or output, the only singular value is the root of the summed squares.
    """
    omega, response = np.asarray(frf.omega, float), np.asarray(frf.filled().response, complex)
    parts: list[Any] = [response]
    if model is not None:
        fitted = to_host(model.response(frf.omega))
        parts += [fitted, response - fitted]
    parts = [_bridged(x, omega, frf.measured) for x in parts]
    values = (np.linalg.svd(x[omega > 0], compute_uv=False)[:, :_SINGULAR_VALUES] for x in parts)
    return omega[omega > 0] / (2 * np.pi), *(
        20 * np.log10(np.where(x > 0, x, np.nan)) for x in values
    )


def _bridged(values: np.ndarray, omega: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each entry interpolated across the lines at which it was not measured."""
    values = np.array(values)
    for i, j in np.argwhere(~measured.all(axis=0)):
        own = measured[:, i, j]
        values[:, i, j] = np.interp(omega, omega[own], values[own, i, j]) if own.any() else 0
    return values


def plot_overview(frfs: Sequence[FRF], model: Model | None, ax: "Axes") -> None:
    """The singular values of the data, of the model and of the residual."""
    ax, entries = canvas.one_axes(ax), dict[str, "Artist"]()
    heights, lines = [], []
    for frf in frfs:
        hz, data, *fitted = singular_values(frf, model)
        style: dict[str, Any] = {"rasterized": len(hz) > 1000}
        dots: dict[str, Any] = {**style, "linestyle": "none", "marker": "."}
        dots["markersize"] = canvas.dot_size(len(hz))
        if fitted:
            entries["residual"] = ax.plot(hz, fitted[1][:, 0], color="#E6B566", **dots)[0]
        entries["measured"] = ax.plot(hz, data, color=canvas.BLUE, **dots)[0]
        if fitted:
            entries["fit"] = ax.plot(hz, fitted[0], color=canvas.RED, linewidth=1, **style)[0]
        heights += [data.ravel(), *(x[:, 0] for x in fitted[1:])]
        lines.append(hz)
    shown, hz = np.concatenate(heights), np.unique(np.concatenate(lines))
    if np.isfinite(shown).any():
        low, high = np.nanquantile(shown, 0.01), np.nanmax(shown)
        ax.set_ylim(low - 3, high + 0.12 * (high - low) + 1)
    name = "summed response" if data.shape[1] == 1 else "singular values"
    ax.set(xlabel="frequency (Hz)", ylabel=f"{name} (dB)", xscale=canvas.scale_for(hz))
    ax.margins(x=0.01)
    pairs = [(artist, label) for label, artist in entries.items()]
    canvas.legend(ax, pairs, loc="upper right", ncols=3, markerscale=4 if len(hz) > 300 else 1)


def plot_shapes(modes: Modes, figure: "Figure") -> None:
    """The real part of each resonance's shape, and their MAC (Allemang and Brown, 1982)."""
    from matplotlib.ticker import MaxNLocator

    rows = np.flatnonzero(modes.pole.imag > 0)
    shapes, hz = modes.shapes[rows], modes.frequency[rows] / (2 * np.pi)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    extent = 0.5, shapes.shape[1] + 0.5, len(rows) + 0.5, 0.5
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "none", "vmax": 1}
    figure.colorbar(left.imshow(shapes.real, cmap="RdBu_r", vmin=-1, extent=extent, **style))
    square = 0.5, len(rows) + 0.5, len(rows) + 0.5, 0.5
    figure.colorbar(right.imshow(mac(shapes), cmap="Blues", vmin=0, extent=square, **style))
    step = 1 + len(rows) // 20
    left.set_yticks(range(1, len(rows) + 1, step), [f"{x:.4g} Hz" for x in hz[::step]])
    side = "output" if shapes.shape[1] == modes.output_shapes.shape[1] else "input"
    left.set(xlabel=side, title="mode shapes")
    right.set(xlabel="mode", title="assurance criterion")
    for ax in (left, right):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if getattr(modes._origin[0], f"{side}s"):
        step = 1 + shapes.shape[1] // 24
        names = [canvas.shortened(canvas.plain(x), 16) for x in modes._points[::step]]
        left.set_xticks(range(1, shapes.shape[1] + 1, step), names, rotation=90, **canvas.LITERAL)
