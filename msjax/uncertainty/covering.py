"""Finding the set of plants around a fit that holds what was measured."""

from typing import Any, Literal

import jax
import numpy as np
import scipy.special

from msjax._arrays import (
    concrete,
    confidence_level,
    host_where_concrete,
    is_traced,
    local,
    namespace,
    to_device,
)
from msjax._labels import require_same_order
from msjax._pytree import replace
from msjax._text import first_few, some
from msjax.fitting.result.fit import Fit, require_fit
from msjax.frf.joint import FRFs, parts_of
from msjax.models.algebra.connection import members_of
from msjax.models.model import Model, model_of
from msjax.uncertainty.cover import Cover
from msjax.uncertainty.misfit import Misfit, interpolated, misfit_of, windows_of
from msjax.uncertainty.propagation import response_std

# The radius is smoothed over one line to each side for every _LINES_PER_SMOOTHED lines, and over at
# most _MOST_SMOOTHED. Convention: that is half the widest window which any line may have.
_LINES_PER_SMOOTHED, _MOST_SMOOTHED = 100, 4
# The rounds in which the scales of the outputs and of the inputs are found in turn. Convention: any
# scales give a set that holds the errors, and more rounds only make it a little smaller.
_SCALING_ROUNDS = 12
# Convention: the offsets from a resonance, in units of ζω, that trace out its peak.
_AROUND_PEAK = np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
# Convention: the table goes on above the band, at these multiples of the last line.
_ABOVE = 1 + np.geomspace(0.01, 1e4, 43)
# Above the band the error rises as 1 − (last line/ω)^_RISE to the size of the plant, which is taken
# from the lines above _EDGE times the last. Convention: the rise is half done 9 % above the band.
_RISE, _EDGE = 8, 0.8


def cover(
    fit: Fit | Model,
    frfs: FRFs,
    level: float = 0.95,
    *,
    wild_lines: Literal["drop", "keep"] = "drop",
) -> Cover:
    """Put a set of plants around a fit, which holds the plant behind each measurement.

    The set allows for noise, for what the model misses, and for the change between measurements.
    Drawn models allow only for the noise. The set is smooth in frequency, and has its own scale for
    each channel. Its `notes` say what it assumes outside the measured band.

    This is a workflow: it needs concrete values. It has a derivative under `grad` outside `jit`.

    Args:
        fit: A fit or a model, for the centre of the set.
        frfs: One FRF, or a list of any that the set must hold, such as those of several drive
            levels, temperatures or units. Their lines may differ.
        level: The confidence that the set holds each plant at all lines at once.
        wild_lines: A single line that stands out, with no trace of that in its neighbours, is named
            in the notes and dropped. "keep" covers it, as if it were a very sharp resonance.

    Returns:
        The cover, for `Loop`, `tune` and the plots.

    Raises:
        ValueError: If the channels differ, an FRF has fewer than 3 lines, or the fit is not finite.

    Examples:
        >>> omega = np.geomspace(0.1, 10, 100)
        >>> model = ms.TransferFunction([1], [1, 1])
        >>> G = model.response(omega)
        >>> units = [ms.FRF.from_response(omega, k * G, std=1e-4) for k in (0.9, 1.2)]
        >>> print(ms.cover(model, units).radius([0.1]).round(1))
        [0.2]
    """
    level, centre = confidence_level(level), _centre(fit)
    if wild_lines not in ("drop", "keep"):
        raise ValueError(f'wild_lines must be "drop" or "keep", but is {wild_lines!r}')
    parts_of(frfs)
    frfs = list(frfs) if isinstance(frfs, list | tuple) else [frfs]  # type: ignore[list-item]
    for frf in frfs:
        if frf._shape() != centre._shape():
            raise ValueError(
                f"the model has (outputs, inputs) = {centre._shape()}, but an FRF has "
                f"{frf._shape()}: pick the same channels with select"
            )
        require_same_order(frf.inputs, centre.inputs)
        require_same_order(frf.outputs, centre.outputs)
    known, measured = concrete((fit, frfs), "cover")
    frfs = [replace(frf, omega=x.omega) for frf, x in zip(frfs, measured, strict=True)]
    lines = np.unique(np.concatenate([x.omega[x.omega > 0] for x in measured]))
    resonances, widths = _resonances(_centre(known))
    gaps = np.r_[0, np.diff(lines), 0][np.searchsorted(lines, resonances)]
    between = np.setdiff1d(resonances[gaps > widths], lines)
    above = np.union1d(lines[-1] * _ABOVE, resonances[resonances > lines[-1]])
    omega = np.r_[lines, above, between]
    nodes: Any = np.sort(omega)

    def tabulated(fit: Fit | Model, frfs: Any) -> tuple[Any, list[Misfit]]:
        model = host_where_concrete(model_of(fit))
        misfits = [misfit_of(x, _response(model, x.omega), wild_lines == "keep") for x in frfs]
        table = _at_lines(misfits, lines, level)
        parts = [table, _above_band(model, lines, table, above)]
        if len(between):
            parts.append(_between_lines(fit, lines, table, between, level))
        return namespace(parts).concatenate(parts)[np.argsort(omega)], misfits

    logs, misfits = tabulated(known, measured)
    if is_traced(fit, frfs):
        # One program compiles far sooner than its hundreds of operations would one by one.
        logs = jax.jit(lambda: tabulated(fit, frfs)[0])()
    band, notes = (float(lines[0]), float(lines[-1])), _notes(misfits, lines)
    return to_device(Cover(fit, nodes, logs, level, band, notes))


def _centre(fit: Any) -> Model:
    if isinstance(fit, Fit):
        require_fit(fit)
    elif not isinstance(fit, Model):
        raise ValueError(
            f"expected a fit or a model first, but got a {type(fit).__name__}: call "
            "cover(identify(frf), frf)"
        )
    return host_where_concrete(model_of(fit))


def _response(model: Model, omega: Any) -> Any:
    values = local(model.response(omega))
    if not is_traced(values) and not np.isfinite(values[omega > 0]).all():
        raise ValueError("the model's response is not finite: pass a fit that has converged")
    return values


def _resonances(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies that trace out the model's peaks, and the half width of the peak of each."""
    rational = [x for x in members_of(model) if x._is_rational()]
    poles = np.concatenate([np.zeros(0), *(np.asarray(x.poles()) for x in rational)])
    poles = poles[poles.imag > 2 * abs(poles.real), None]
    widths = np.maximum(abs(poles.real), 1e-4 * poles.imag) + 0 * _AROUND_PEAK[None]
    # No node lies on an undamped pole.
    return (poles.imag + widths * (_AROUND_PEAK[None] + 0.01)).ravel(), widths.ravel()


def _at_lines(misfits: list[Misfit], lines: np.ndarray, level: float) -> Any:
    """The logarithms of L and R at all the FRFs' lines."""
    xp, (n_y, n_u) = namespace(misfits), misfits[0].mean.shape[1:]

    def largest(logs: list[Any]) -> Any:
        """The envelope of one curve for each FRF, which counts only within its own band."""
        found = []
        for x, values in zip(misfits, logs, strict=True):
            inside = (lines >= x.omega[0]) & (lines <= x.omega[-1])
            values = interpolated(lines, x.omega, _envelope(values))
            found.append(xp.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, -np.inf))
        return xp.stack(found).max(axis=0)

    # The noise of n independent complex entries has a sum of squares with a gamma law. Its quantile
    # is taken for all lines at once, by Bonferroni's inequality.
    n = n_y * n_u
    factors = [scipy.special.gammainccinv(n, (1 - level) / len(x.omega)) ** 0.5 for x in misfits]
    sizes = [
        xp.log(abs(x.mean) + z * x.std / n**0.5) for x, z in zip(misfits, factors, strict=True)
    ]
    scales, radii = _scales(xp.exp(largest(sizes))), []
    for x, z in zip(misfits, factors, strict=True):
        unit = _entries(interpolated(x.omega, lines, scales), n_y)
        noise = ((x.std / unit) ** 2).mean(axis=(1, 2)) ** 0.5
        radii.append(xp.log(_largest_gain(x.mean / unit) + z * noise))
    return scales + largest(radii)[:, None] / 2


def _between_lines(
    fit: Fit | Model, lines: np.ndarray, table: Any, omega: np.ndarray, level: float
) -> Any:
    """The logarithms of L and R around resonances of the model that the lines do not resolve.

    The error keeps at least its ratio to the model there, and holds the fit's own uncertainty.
    """
    xp, model, n_y = namespace(fit, table), model_of(fit), fit._shape()[0]
    logs = interpolated(omega, lines, table)
    unit = _entries(logs, n_y)
    beside = interpolated(omega, lines, abs(_response(model, lines)))
    own, usual = (_largest_gain(abs(x) / unit) for x in (_response(model, omega), beside))
    factor = xp.maximum(own / xp.maximum(usual, 1), 1)
    if isinstance(fit, Fit):
        std = xp.nan_to_num(local(response_std(fit, omega)), posinf=0) / unit
        z = -scipy.special.ndtri((1 - level) / (2 * len(omega)))
        factor = xp.maximum(factor, z * _largest_gain(std))
    return logs + xp.log(factor)[:, None] / 2


def _above_band(model: Model, lines: np.ndarray, table: Any, omega: np.ndarray) -> Any:
    """The logarithms of L and R where nothing was measured, and any phase is possible."""
    xp, (n_y, n_u), edge = namespace(model, table), model._shape(), lines >= _EDGE * lines[-1]
    errors = _entries(table[np.flatnonzero(edge)], n_y) / (n_y * n_u) ** 0.5
    gain = (abs(_response(model, lines[edge])) + errors).max(axis=0, keepdims=True)
    fall = (lines[-1] / omega)[:, None, None]
    size = xp.maximum(gain * fall, abs(_response(model, omega)))
    bound = errors[-1:] * fall + (1 - fall**_RISE) * size
    scales = _scales(bound)
    return scales + xp.log(_largest_gain(bound / _entries(scales, n_y)))[:, None] / 2


def _scales(sizes: Any) -> Any:
    """(lines, n_y + n_u): the logarithms of l and r for which sizes/(l·r) has an RMS of 1 in each
    row and column, by the iteration of Sinkhorn (1964)."""
    xp = namespace(sizes)
    # This start scales with the units of the inputs, and so does every round.
    right = xp.exp(xp.log(sizes).mean(axis=1, keepdims=True))
    for _ in range(_SCALING_ROUNDS):
        left = ((sizes / right) ** 2).mean(axis=2, keepdims=True) ** 0.5
        right = ((sizes / left) ** 2).mean(axis=1, keepdims=True) ** 0.5
    return xp.log(xp.concatenate([left[:, :, 0], right[:, 0]], axis=1))


def _entries(logs: Any, n_y: int) -> Any:
    """(lines, n_y, n_u): the products lᵢ·rⱼ."""
    return namespace(logs).exp(logs[:, :n_y, None] + logs[:, None, n_y:])


def _largest_gain(values: Any) -> Any:
    return namespace(values).linalg.norm(values, 2, axis=(1, 2))


def _envelope(values: Any) -> Any:
    """A smooth curve that lies nowhere below the values: the moving mean of a moving maximum."""
    width = 2 * int(np.clip(len(values) // _LINES_PER_SMOOTHED, 1, _MOST_SMOOTHED)) + 1
    return windows_of(windows_of(values, width).max(axis=1), width).mean(axis=1)


def _notes(misfits: list[Misfit], lines: np.ndarray) -> tuple[str, ...]:
    low, high = lines[[0, -1]] / (2 * np.pi)
    notes = [
        f"The cover holds {some(len(misfits), 'measurement')} from {low:.4g} to {high:.4g} Hz. "
        "A resonance that the model lacks can lie outside it, if its damping is below 0.1 % or "
        "fewer than four lines show it.",
        "Below that band the error is assumed to keep its ratio to the model. Above it the plant "
        "may have any phase, and an error as large as the model, or as the gain at the band's end "
        "falling as 1/ω. A higher resonance there lies outside the set.",
        "Every plant is assumed to have as many unstable poles and integrators as the model.",
    ]
    reach = np.maximum.accumulate([x.omega[-1] for x in sorted(misfits, key=lambda x: x.omega[0])])
    for end, start in zip(reach, sorted(x.omega[0] for x in misfits)[1:], strict=False):
        if start > end:
            notes.append(
                f"Nothing was measured from {end / (2 * np.pi):.4g} to {start / (2 * np.pi):.4g} "
                "Hz, where the set is interpolated."
            )
    if len(wild := np.unique(np.concatenate([x.omega[x.wild] for x in misfits]))):
        notes.append(
            f"Dropped {some(len(wild), 'wild line')}, at "
            f"{first_few([f'{x / (2 * np.pi):.5g}' for x in wild])} Hz. If the plant has a very "
            'sharp resonance there, pass wild_lines="keep".'
        )
    return tuple(notes)
