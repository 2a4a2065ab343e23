"""Lines on which a tone falls that repeats with the period, and so adds nothing to the scatter."""

import numpy as np

from msjax.frf.neighbours import FAR, NEIGHBOURS, around, misses


def spoiled_lines(
    omega: np.ndarray, response: np.ndarray, variance: np.ndarray, suspect: np.ndarray, limit: float
) -> np.ndarray:
    """At each line of (lines, entries) that stands out, its miss in standard errors; elsewhere 0.

    `limit` is the squared miss that noise does not reach at any `suspect` line.
    """
    found = np.zeros(len(omega))
    # One spoiled line can hide another, so the search is repeated without those found.
    while len(left := np.flatnonzero(found == 0)) > NEIGHBOURS:
        data = omega[left], response[left], variance[left]
        lines, entries, least = _candidates(*data, suspect[left], limit)
        # Those that prove sound become neighbours again, until all that are left stand out.
        while 0 < len(lines) <= len(left) - NEIGHBOURS:
            miss = misses(*data, np.delete(np.arange(len(left)), lines), lines, entries)
            own = (miss.squares > np.maximum(FAR**2 * miss.misfit, least)) & ~miss.mode
            # Without the lines next to it, a true peak would stand out too.
            own &= ~np.isin(lines, np.r_[lines[own] - 1, lines[own] + 1])
            if own.all():
                found[left[lines]] = (miss.squares / np.maximum(miss.misfit, 1)) ** 0.5
                break
            if not (close := own | (2 * miss.squares > least)).all():
                own = close
            lines, entries, least = lines[own], entries[own], least[own]
        if not found[left].any():
            break
    return found


def _others(lines: np.ndarray, n_lines: int, width: int) -> np.ndarray:
    near = around(lines, n_lines - 1, width)
    return near + (near >= lines[:, None])


def _candidates(
    omega: np.ndarray, response: np.ndarray, variance: np.ndarray, suspect: np.ndarray, limit: float
) -> tuple[np.ndarray, ...]:
    """The lines that a cubic through four neighbours misses, which is far quicker to find.

    Each comes with its worst entry, and the squared miss that would spoil it.
    """
    n = len(omega)
    near = _others(np.arange(n), n, 4)
    offset = (omega[near] - omega[:, None]).T
    miss, spread = response.copy(), variance.copy()
    for k in range(4):
        others = np.delete(offset, k, axis=0)
        weight = (others / (others - offset[k])).prod(axis=0)[:, None]
        miss -= weight * response[near[:, k]]
        spread += weight**2 * variance
    squares = (miss.real**2 + miss.imag**2) / spread
    worst = squares.max(axis=1)
    # A spoiled line spoils the cubic at two lines on each side, and no further.
    beyond = worst[np.clip(np.arange(n)[:, None] + [-4, -3, 3, 4], 0, n - 1)].min(axis=1)
    lone = worst > FAR**2 / 2 * np.maximum(beyond, 1)
    lines = np.flatnonzero(suspect | (lone & (worst >= worst[near[:, 1:3]].max(axis=1))))
    # A line also scores a quarter of its neighbours' largest squared error. Beside a resonance the
    # cubic's own error may cancel the fault at the line, but not at its neighbours too.
    seen = np.maximum(squares[lines], squares[near[lines]].max(axis=1) / 4)
    lines, seen = (x[seen.max(axis=1, initial=0) > limit / 3] for x in (lines, seen))
    # The usual level is taken from the lower quartile, since the cubic fails near each resonance.
    wide = np.sort(squares[_others(lines, n, min(4 * NEIGHBOURS, n - 1))], axis=1)
    usual = np.maximum(wide[:, wide.shape[1] // 4] / np.log(4 / 3), 1)
    entries = (seen / usual).argmax(axis=1)
    usual, seen = (x[np.arange(len(lines)), entries] for x in (usual, seen))
    # The dead zone allows for the error of that quartile.
    least = np.where(suspect[lines], limit * np.maximum(2 * usual - 4, 1), FAR**2 * usual)
    return tuple(x[seen > least / 3] for x in (lines, entries, least))
