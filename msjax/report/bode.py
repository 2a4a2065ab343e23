"""Bode plots of FRFs, fits and models."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special

from msjax._arrays import confidence_level, frequencies, to_host
from msjax._types import ArrayLike
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF, require_frf
from msjax.frf.joint import FRFs
from msjax.models.algebra.connection import members_of
from msjax.models.model import Model, model_of
from msjax.report import canvas
from msjax.uncertainty.cover import Cover
from msjax.uncertainty.ellipses import frf_ellipses
from msjax.uncertainty.propagation import response_std

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Convention: a model is drawn at 200 linearly and 200 logarithmically spaced frequencies.
_GRID_POINTS = 200
# Convention: the offsets from a resonance, in units of ζω, that trace out its peak.
_AROUND_PEAK = np.array([-4, -2, -1, -0.4, 0, 0.4, 1, 2, 4])
# Convention: up to 80 lines get an error bar each. More bars would merge, so a band is drawn.
_FEW_LINES = 80


class _Curve(NamedTuple):
    omega: np.ndarray
    response: np.ndarray
    radius: np.ndarray | None  # of a disc that contains the true value
    measured: bool
    label: str
    color: str
    band: str = ""  # what `radius` stands for


def plot_bode(
    *results: FRFs | Fit | Model | Cover,
    omega: ArrayLike | None = None,
    axes: "np.ndarray | Sequence[Axes] | Sequence[Sequence[Axes]] | None" = None,
    level: float | None = 0.95,
    errors: bool = True,
    labels: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    hz: bool = True,
) -> np.ndarray:
    """Plot the magnitude and phase of every entry, as in `plot_bode(frf, fit)`.

    This is a workflow: it needs concrete values.

    Args:
        *results: FRFs or lists of them, which are drawn as points, and fits, models and covers,
            which are drawn as lines. The band of a cover is its set.
        omega: (n,) frequencies in rad/s at which to draw the models. By default they span the FRFs,
            or lie around the poles.
        axes: (2·n_y, n_u) axes, with each magnitude above its phase; or (n_y, n_u) for the
            magnitudes alone. By default those of a new figure.
        level: The pointwise confidence of the bands around FRFs and fits, or None for no bands.
        errors: Draw the noise floor `frf.std` of the first FRF or list of them, and the residual
            from the first model.
        labels: A name for each result.
        inputs: A name for each input. By default those of the results, with their units.
        outputs: A name for each output, likewise.
        hz: Label frequency in Hz, or else in rad/s.

    Returns:
        The axes, as a two-dimensional array.

    Raises:
        ValueError: If the results differ in their channels, or `axes` has the wrong shape.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> ms.plot_bode(frf, plant).shape
        (2, 1)
    """
    each: list[Any] = [x for y in results for x in (y if isinstance(y, list | tuple) else [y])]
    if not each:
        raise ValueError("there is nothing to plot: pass an FRF, a fit or a model")
    canvas.require_concrete(each)
    level = None if level is None else confidence_level(level)
    frfs = [x for x in each if isinstance(x, FRF)]
    models = [model_of(x) for x in each if not isinstance(x, FRF)]
    for frf in frfs:
        require_frf(frf)
    shapes = {x.response.shape[1:] for x in frfs} | {x._shape() for x in models}
    if len(shapes) > 1:
        raise ValueError(f"the results differ in (outputs, inputs): {sorted(shapes)}; plot apart")
    ((n_y, n_u),) = shapes
    inputs, outputs = canvas.channel_names(frfs + models, (n_y, n_u), inputs, outputs)
    lines = [to_host(x.omega) for x in frfs] + [x.band for x in each if isinstance(x, Cover)]
    grid = _grid(lines, models) if omega is None else np.sort(frequencies(omega))
    curves = _curves(each, grid, level, labels)
    first = next((x for x in results if isinstance(x, FRF | list | tuple)), [])
    measured = [
        x for x in (first if isinstance(first, list | tuple) else [first]) if isinstance(x, FRF)
    ]
    floors = [floor for frf in measured for floor in _floors(frf, models[:1])] if errors else []

    created = axes is None
    if created:
        import matplotlib.pyplot as plt

        axes = bode_axes(plt.figure(), n_y, n_u)
    axes = np.array(axes, object)
    if axes.size not in (n_y * n_u, 2 * n_y * n_u) or axes.shape[1:] not in [(), (n_u,)]:
        raise ValueError(
            f"axes has shape {axes.shape}, but must be {(2 * n_y, n_u)}, or {(n_y, n_u)} for the "
            "magnitudes alone"
        )
    panels, (scale, unit) = axes.reshape(n_y, -1, n_u), canvas.frequency_unit(hz)
    for i, j in np.ndindex(n_y, n_u):
        entries = _draw(panels[i, :, j], curves, floors, (slice(None), i, j), scale)
        title = f"{canvas.shortened(inputs[j], 24)} → {canvas.shortened(outputs[i], 24)}"
        panels[i, 0, j].set_title(title, fontsize="medium", **canvas.LITERAL)
        panels[-1, -1, j].set_xlabel(f"frequency ({unit})")
        for ax, label in zip(panels[i, :, 0], ("magnitude (dB)", "phase (°)"), strict=False):
            ax.set_ylabel(label)
    for band, color in {x.band: x.color for x in curves if x.band}.items():
        entries.append(canvas.band_entry(band, color if band == canvas.SET else canvas.GREY))
    figure = axes.flat[0].figure
    if figure.get_label() == _OWN_FIGURE:
        figure.legends.clear()
        canvas.legend(figure, entries, loc="outside upper center", ncols=5, frameon=False)
    else:
        canvas.legend(axes.flat[0], entries)
    return axes.reshape(-1, n_u)


_OWN_FIGURE = "Bode plot"


def bode_axes(figure: "Figure", n_y: int, n_u: int) -> np.ndarray:
    """Size an empty figure, and fill it with the axes that `plot_bode` needs."""
    figure.set(label=_OWN_FIGURE, layout_engine="constrained")
    figure.set_size_inches(max(9, 3.9 * n_u), max(4.8, 3.3 * n_y))
    return figure.subplots(2 * n_y, n_u, sharex=True, squeeze=False, height_ratios=[2, 1] * n_y)


def _grid(lines: list[Any], models: list[Model]) -> np.ndarray:
    """Frequencies that look smooth on a linear or logarithmic axis, and miss no peak."""
    rational = [x for model in models for x in members_of(model) if x._is_rational()]
    poles = np.concatenate([np.zeros(0), *(to_host(model.poles()) for model in rational)])
    span = np.concatenate(lines) if lines else np.abs(poles)
    span = span[(span > 1e-9 * span.max(initial=0)) & np.isfinite(span)]
    if not len(span):
        raise ValueError("there are no lines or poles above zero to plot around: give omega")
    margin = 10.0 if not lines or span.min() == span.max() else 1.0
    low, high = span.min() / margin, span.max() * margin
    poles = poles[poles.imag > 0, None]
    peaks = (poles.imag + np.maximum(abs(poles.real), 1e-4 * poles.imag) * _AROUND_PEAK).ravel()
    peaks = peaks[(peaks > low) & (peaks < high)]
    return np.unique(
        np.r_[np.geomspace(low, high, _GRID_POINTS), np.linspace(low, high, _GRID_POINTS), peaks]
    )


def _curves(
    results: Sequence[FRF | Fit | Model | Cover],
    grid: np.ndarray,
    level: float | None,
    labels: Sequence[str] | None,
) -> list[_Curve]:
    kinds = ["measured" if isinstance(x, FRF) else canvas.name_of(x) for x in results]
    numbered = [
        kind if kinds.count(kind) == 1 else f"{kind} {kinds[: k + 1].count(kind)}"
        for k, kind in enumerate(kinds)
    ]
    labels = canvas.names_of(numbered if labels is None else labels, len(results), "", "labels")
    curves = []
    for k, (result, label) in enumerate(zip(results, labels, strict=True)):
        radius = None
        omega: Any
        if isinstance(result, FRF):
            omega, response = result.omega, result.response
            if level and result.noise_level.has_scale:
                radius = frf_ellipses(result, level).major
        else:
            omega, response = grid, model_of(result).response(grid)
            if level and isinstance(result, Fit):
                # The radius in units of σ, for the worse of two extremes: a Gaussian error along
                # one direction of the complex plane, and a circular one.
                factor = max(scipy.special.ndtri((1 + level) / 2), np.sqrt(-np.log1p(-level)))
                radius = factor * np.asarray(response_std(result, grid), float)
            elif level and isinstance(result, Cover):
                left, right = to_host(result.weights(grid))
                radius = np.linalg.norm(left, axis=2)[:, :, None] * abs(right).max(axis=1)[:, None]
        band = canvas.SET if isinstance(result, Cover) else f"{100 * (level or 0):g} % confidence"
        values = _without_dc(*to_host((omega, response, radius)))
        color = canvas.COLORS[k % len(canvas.COLORS)]
        curves.append(
            _Curve(*values, isinstance(result, FRF), label, color, band * (radius is not None))
        )
    return curves


def _floors(frf: FRF, models: list[Model]) -> list[_Curve]:
    omega, response, std = _without_dc(*to_host((frf.omega, frf.response, frf.std)))
    floors = [
        _Curve(omega, response - to_host(model.response(omega)), None, True, "residual", "#E6B566")
        for model in models
    ]
    if np.isfinite(std).any():
        floors.append(_Curve(omega, std, None, False, "noise floor", canvas.GREY))
    return floors


def _without_dc(omega: Any, response: Any, other: Any) -> tuple[Any, Any, Any]:
    keep = omega > 0
    return omega[keep], response[keep], None if other is None else other[keep]


def _draw(
    panels: np.ndarray, curves: list[_Curve], floors: list[_Curve], entry: tuple, scale: float
) -> list[tuple["Artist", str]]:
    """One entry's magnitude, and its phase if there is a second panel. Returns the legend."""
    centre = _phase_centre(curves[0].response[entry])
    entries, heights = [], []
    for curve in floors + curves:
        known = ~np.isnan(curve.response[entry])
        x, value = scale * curve.omega[known], curve.response[entry][known]
        size, phase = np.abs(value), _wrapped(value, centre)
        few, is_floor = len(x) <= _FEW_LINES, any(curve is floor for floor in floors)
        style = {"color": curve.color, "rasterized": len(x) > 1000}
        if curve.measured:
            style |= {"linestyle": "none", "marker": ".", "markeredgewidth": 0}
            style["markersize"] = canvas.dot_size(len(x))
        else:
            style |= {"linewidth": 0.6 if is_floor else 1.1, "zorder": 2 if is_floor else 3}
        (line,) = panels[0].plot(x, _decibels(size), **style)
        entries.append((_key(line), curve.label))
        heights.append((_decibels(size), is_floor))
        if is_floor:
            continue
        # The curve is broken where the phase wraps around.
        wraps = np.flatnonzero(np.abs(np.diff(phase)) > 180) + 1
        for ax in panels[1:]:
            ax.plot(np.insert(x, wraps, np.nan), np.insert(phase, wraps, np.nan), **style)
        if curve.radius is None:
            continue
        ratio = np.minimum(curve.radius[entry][known] / np.where(size > 0, size, np.nan), 1e6)
        swing = np.where(ratio < 1, np.degrees(np.arcsin(np.minimum(ratio, 1))), 360)
        bands = [
            (_decibels(size * np.maximum(1 - ratio, 1e-6)), _decibels(size * (1 + ratio))),
            (phase - swing, phase + swing),
        ]
        for ax, (low, high), gaps in zip(panels, bands, (wraps[:0], wraps), strict=False):
            if curve.measured and few:
                ax.vlines(x, low, high, color=curve.color, alpha=0.4, linewidth=2)
            else:
                parts = (np.insert(part, gaps, np.nan) for part in (x, low, high))
                fill = {"alpha": 0.22, "linewidth": 0, "rasterized": style["rasterized"]}
                ax.fill_between(*parts, color=curve.color, **fill)
    _limit_magnitude(panels[0], heights)
    for ax in panels[1:]:
        ax.set(yticks=centre + np.arange(-180, 181, 90), ylim=(centre - 195, centre + 195))
    for ax in panels:
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=_minor_label(ax))
        ax.grid(alpha=0.25)
        ax.margins(x=0.01)
    return [*entries[len(floors) :], *{x[1]: x for x in entries[: len(floors)]}.values()]


def _minor_label(ax: "Axes") -> Callable[[float, int], str]:
    """Label the ticks at 2 and 5 too, while the axis spans few decades."""

    def label(x: float, _: int) -> str:
        low, high = sorted(ax.get_xlim())
        wanted = high < 4 * low or (high < 100 * low and f"{x:e}"[0] in "25")
        return f"{x:g}" if wanted else ""

    return label


def _key(line: Any) -> Any:
    """A legend's sample of a line, with a marker large enough to see."""
    key = type(line)([], [])
    key.update_from(line)
    key.set(markersize=8, linewidth=1.5)
    return key


def _limit_magnitude(ax: "Axes", heights: list[tuple[np.ndarray, bool]]) -> None:
    """Show the curves and the bulk of the errors, but not the depths of a band or a residual."""
    shown = [(height[np.isfinite(height)], is_floor) for height, is_floor in heights]
    shown = [(height, is_floor) for height, is_floor in shown if len(height)]
    if shown:
        high = max(height.max() for height, _ in shown)
        low = min(np.quantile(height, 0.05 if is_floor else 0.002) for height, is_floor in shown)
        pad = max(0.05 * (high - low), 1.0)
        ax.set_ylim(max(low, high - 200) - pad, high + pad)


def _decibels(size: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.where(size > 0, size, np.nan))


def _wrapped(value: np.ndarray, centre: int) -> np.ndarray:
    return (np.degrees(np.angle(value)) - centre + 180) % 360 + centre - 180


def _phase_centre(value: np.ndarray) -> int:
    """The middle of the range of 360° in which the phase wraps least often."""
    value = value[~np.isnan(value)]
    return min((0, -90, -180, 90), key=lambda c: (abs(np.diff(_wrapped(value, c))) > 180).sum())
