"""Plots of a fit: its poles, and the orders that were compared."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import confidence_level, scalar, to_host
from msjax.fitting.result.fit import Fit, require_fit
from msjax.fitting.result.modes import pole_slopes
from msjax.models.model import Model, model_of
from msjax.report import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Convention: an ellipse is drawn as 96 chords.
_TURN = np.linspace(0, 2 * np.pi, 97)
_MARKERS = "x+1234"


def plot_poles(
    *results: Fit | Model,
    ax: "Axes | None" = None,
    level: float = 0.95,
    magnify: float | None = None,
    labels: Sequence[str] | None = None,
    hz: bool = True,
) -> "Axes":
    """Plot the poles in the upper half of the s-plane, with the confidence ellipses of a fit.

    The ellipses are of first order. A pole that the data do not determine gets a square instead.

    This is a workflow: it needs concrete values.

    Args:
        *results: Fits and models.
        ax: The axes to draw on. By default those of a new figure.
        level: The confidence of the ellipses, between 0 and 1.
        magnify: How many times too large to draw the ellipses, which the legend then states. By
            default the power of ten that makes them visible.
        labels: A name for each result.
        hz: Draw s/2π in Hz, or else s in rad/s.

    Returns:
        The axes.

    Raises:
        ValueError: If there is nothing to plot, or a model is not rational.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
        >>> ms.plot_poles(fit, plant, labels=["estimate", "truth"]).get_xlabel()
        'real part (Hz)'
    """
    if not results:
        raise ValueError("there is nothing to plot: pass a fit or a model")
    canvas.require_concrete(results)
    level, (scale, unit) = confidence_level(level), canvas.frequency_unit(hz)
    defaults = [canvas.name_of(result) for result in results]
    labels = canvas.names_of(defaults if labels is None else labels, len(results), "", "labels")
    found = [_poles_and_outlines(result, level) for result in results]
    poles, outlines = (scale * np.concatenate(parts) for parts in zip(*found, strict=True))
    ax = canvas.one_axes(ax)
    for values, set_scale in ((poles.real, ax.set_xscale), (poles.imag, ax.set_yscale)):
        sizes = np.abs(values[np.abs(values) > 1e-9 * np.abs(values).max(initial=0)])
        if len(sizes) and sizes.max() > 50 * sizes.min():
            # The axis is linear up to `linear`, and logarithmic beyond. That limit follows the
            # median, so that one pole near zero does not add decades to the axis.
            linear = 10 ** np.floor(np.log10(max(sizes.min(), np.median(sizes) / 3)))
            set_scale("symlog", linthresh=linear, linscale=1)
    magnify = _visible(ax, poles, outlines) if magnify is None else magnify
    magnify = scalar(magnify, "magnify", positive=True)

    entries: list[tuple[Artist, str]] = []
    keys: dict[str, Artist] = {}
    style: dict[str, Any]
    for k, ((centres, shapes), label) in enumerate(zip(found, labels, strict=True)):
        color, centres = canvas.COLORS[k % len(canvas.COLORS)], scale * centres
        marker = _MARKERS[k % len(_MARKERS)]
        entries.append((ax.plot(centres.real, centres.imag, marker, color=color)[0], label))
        for centre, shape in zip(centres, shapes, strict=True):
            if not np.isfinite(shape).all():
                style = {"color": color, "markerfacecolor": "none", "markersize": 11}
                (keys["not determined"],) = ax.plot(centre.real, centre.imag, "s", **style)
            elif shape.any():
                rim = centre + magnify * scale * shape
                times = "" if magnify == 1 else f", drawn {magnify:g} times too large"
                style = {"facecolor": (color, 0.2), "edgecolor": color, "linewidth": 0.8}
                (keys[f"{100 * level:g} % confidence{times}"],) = ax.fill(
                    rim.real, rim.imag, **style
                )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(0, color=canvas.GREY, linewidth=0.5)
    ax.set(xlabel=f"real part ({unit})", ylabel=f"imaginary part ({unit})")
    canvas.legend(ax, entries + [(artist, label) for label, artist in keys.items()])
    return ax


def plot_orders(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the information criterion of each order that `identify` tried, above the lowest.

    This is a workflow: it needs concrete values.

    Args:
        fit: A fit whose order `identify` chose.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit compared no orders.

    Examples:
        >>> omega = np.linspace(0.5, 5, 20)
        >>> frf = ms.FRF.from_response(omega, 4 / (4 + 0.4j * omega - omega**2), std=0.01)
        >>> fit = ms.identify(frf)
        >>> ms.plot_orders(fit).get_xlabel()
        'order'
    """
    from matplotlib.ticker import MaxNLocator

    require_fit(fit)
    if not fit.candidates:
        raise ValueError("this fit compared no orders: call identify without an order")
    orders = np.array([candidate.order for candidate in fit.candidates])
    excess = np.array([candidate.criterion for candidate in fit.candidates])
    ruled_out, kept = orders[np.isinf(excess)], ~np.isinf(excess)
    orders, excess = orders[kept], excess[kept] - excess.min()
    chosen = orders[np.argmin(excess)]
    ax = canvas.one_axes(ax)
    (tried,) = ax.plot(orders, excess, ".-", color=canvas.BLUE, linewidth=1)
    (best,) = ax.plot(chosen, 0, "o", color=canvas.RED, markersize=9)
    ax.set_yscale("symlog", linthresh=10, linscale=0.5)
    ax.set(xlabel="order", ylabel="criterion above the lowest", ylim=(-3, 2 * excess.max() + 10))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    entries = [(tried, "tried"), (best, f"chosen: order {chosen}")]
    if len(ruled_out):
        top = np.full(len(ruled_out), 1.4 * excess.max() + 7)
        entries.append((ax.plot(ruled_out, top, "x", color=canvas.GREY)[0], "simulates worse"))
    canvas.legend(ax, entries)
    return ax


def _poles_and_outlines(result: Fit | Model, level: float) -> tuple[Any, Any]:
    """The poles, and the confidence ellipse of each, centred on zero: NaN if it is unbounded."""
    if not isinstance(result, Fit):
        poles = np.asarray(model_of(result).poles())
        return poles[poles.imag >= 0], np.zeros(((poles.imag >= 0).sum(), len(_TURN)))
    import scipy.special

    require_fit(result)
    (poles, slopes), spread = pole_slopes(result.model), to_host(result._spread)
    bounded = np.isfinite(spread.std(slopes)) | (poles == 0)
    parts = np.stack([slopes.real, slopes.imag], axis=1) * (bounded & (poles != 0))[:, None, None]
    covariance = np.nan_to_num([spread.mapped(part).covariance for part in parts]).reshape(-1, 2, 2)
    variances, directions = np.linalg.eigh(covariance)
    squared_radius = scipy.special.chdtri(np.where(poles.imag == 0, 1, 2), 1 - level)
    semi_axes = np.sqrt(np.maximum(variances, 0) * squared_radius[:, None])
    rims = (directions * semi_axes[:, None, :]) @ np.array([np.cos(_TURN), np.sin(_TURN)])
    return poles, np.where(bounded[:, None], rims[:, 0] + 1j * rims[:, 1], np.nan)


def _visible(ax: "Axes", poles: np.ndarray, outlines: np.ndarray) -> float:
    """The largest power of ten at which no ellipse spans more than a fifth of the plot."""
    outlines = np.nan_to_num(outlines)
    if not outlines.any():
        return 1.0
    for magnify in 10.0 ** np.arange(6, 0, -1):
        rims, fits = poles[:, None] + magnify * outlines, True
        for axis, part in ((ax.xaxis, np.real), (ax.yaxis, np.imag)):
            place = axis.get_transform().transform
            span = np.ptp(place(np.append(part(poles), 0.0)))
            widths = place(part(rims).max(axis=1)) - place(part(rims).min(axis=1))
            fits &= widths.max() <= span / 5
        if fits:
            return float(magnify)
    return 1.0
