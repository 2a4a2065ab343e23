"""Keeping wild lines out of a search, which would give each a mode of its own."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.ndimage

from msjax._arrays import epsilon, to_host
from msjax._text import first_few, some
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.frf.neighbours import FAR, NEIGHBOURS, misses
from msjax.frf.selection import selected
from msjax.models.model import Model

# Convention: a limit on work. The search is repeated at most this many times.
_MAX_REFITS = 4


def without_wild_lines(
    parts: list[FRF], estimate: Callable[[list[FRF]], Fit]
) -> tuple[Fit, str | None]:
    """The fit of concrete FRFs without their wild lines, and a caution that names those.

    Each fit holds back the lines that were wild by the one before, and so becomes robust. A line
    that it then predicts comes back.
    """
    fit, held = estimate(parts), [np.zeros(len(x.omega), bool) for x in parts]
    for _ in range(_MAX_REFITS):
        wild = [_wild(x, fit, own) for x, own in zip(parts, held, strict=True)]
        if all(map(np.array_equal, wild, held)):
            break
        pairs = zip(parts, held := wild, strict=True)
        fit = estimate(
            [selected(x, None, None, None, ~own) if own.any() else x for x, own in pairs]
        )
    omega = np.concatenate([to_host(x.omega)[own] for x, own in zip(parts, held, strict=True)])
    if not len(omega):
        return fit, None
    return fit, (
        f"left out {some(len(omega), 'wild line')}, at "
        f"{first_few([f'{x / (2 * np.pi):.5g}' for x in omega])} Hz, of which the other lines show "
        'no trace. If the plant has a very sharp mode there, pass wild_lines="keep"'
    )


def _wild(frf: FRF, fit: Fit, held: np.ndarray) -> np.ndarray:
    """Flags for the lines that a fit misses by far, or meets with a mode of their own."""
    wild, omega, response = np.zeros(len(held), bool), *map(np.asarray, (frf.omega, frf.response))
    if len(omega) < 2 * NEIGHBOURS or not (np.diff(omega) > 0).all():
        return wild
    model, measured = to_host(fit.model), frf.measured.reshape(len(omega), -1)
    error = (response - to_host(model.response(omega))).reshape(measured.shape).astype(complex)
    variance = to_host(frf.error_moments()[0]).reshape(error.shape).astype(float)
    for own in np.unique(measured, axis=1).T if frf.mask is not None else measured.T[:1]:
        lines, entries = np.flatnonzero(own), (measured == own[:, None]).all(axis=0)
        at, e, v = omega[lines].astype(float), error[lines][:, entries], variance[lines][:, entries]
        if len(lines) < 2 * NEIGHBOURS or not (v > 0).all():
            continue
        # The noise is raised to the median miss nearby, which the wild lines do not move.
        usual = np.stack(
            [scipy.ndimage.median_filter(x, 2 * NEIGHBOURS + 1) for x in (abs(e) ** 2 / v).T],
            axis=1,
        )
        v = v * np.maximum(usual / np.log(2), frf.noise_level.has_scale)
        v += epsilon() * abs(response.reshape(error.shape)[lines][:, entries]) ** 2 + 1e-300
        # A mode that the other lines do show may have any height at a line that was held back.
        spared = np.zeros(len(lines), bool)
        for k, part in _sharp_modes(model, at):
            flanks = np.sort((abs(part := part[:, entries]) ** 2 / v).sum(axis=1))[:-2].sum()
            spared[k] |= held[lines[k]] or flanks > FAR**2
            e = e + part * (not spared[k])
        wild[lines] |= _standing_out(at, e, v) & ~(spared & held[lines])
    return wild


def _sharp_modes(model: Model, omega: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """For each pole that only one line resolves, that line and the pole's term in the response."""
    poles, gaps = to_host(model.poles()).astype(complex), np.gradient(omega)
    for pole in poles[poles.imag > 0]:
        k = int(abs(omega - pole.imag).argmin())
        if abs(pole - 1j * omega[k]) < gaps[k] * 2**-0.5:
            # The residue is the mean of (s − pole)·G(s) on a small circle around the pole.
            around = gaps[k] / NEIGHBOURS * 1j ** np.arange(4) * (1 + 1j)
            residue = around @ to_host(model(pole + around)).reshape(4, -1) / 4
            yield k, residue[None] / (1j * omega - pole)[:, None]


def _standing_out(omega: np.ndarray, error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Flags for the errors (lines, entries) that are far out, with no flanks beside them."""
    squares = abs(error) ** 2 / variance
    lines, found = np.flatnonzero((squares > FAR**2).any(axis=1)), np.zeros(len(omega), bool)
    if not 0 < len(lines) <= len(omega) - NEIGHBOURS:
        return found
    pool, entries = np.delete(np.arange(len(omega)), lines), squares[lines].argmax(axis=1)
    miss = misses(omega, error, variance, pool, lines, entries)
    excess = miss.squares / np.maximum(miss.misfit, 1) * ~miss.mode
    # A mode's flank falls no faster than to a third from line to line. Lines side by side are wild
    # only if the fall at both ends is twice as steep.
    worst = np.pad(squares.max(axis=1), 1)
    for run in np.split(np.arange(len(lines)), np.flatnonzero(np.diff(lines) > 1) + 1):
        first, last = lines[run[[0, -1]]] + 1
        steep = min(worst[first], worst[last]) > 6**2 * max(worst[first - 1], worst[last + 1])
        found[lines[run]] = (excess[run] > (FAR / 2) ** 2) & (len(run) == 1 or steep)
    return found
