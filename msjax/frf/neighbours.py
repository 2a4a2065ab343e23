"""Comparing a line with what the lines around it predict.

A mode moves its neighbours too, so a rational function through those predicts its line, or at least
shows its flanks. Hum, a spur or a glitch leaves no such trace.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from msjax._linalg import adjoint

# A line is predicted from NEIGHBOURS others, by the first of these degrees (numerator, denominator)
# that fits them. Tried: with twice the lines a sharp mode at 50 Hz is taken for hum, and with only
# the first two pairs of degrees hum beside a resonance is missed.
NEIGHBOURS, _DEGREES = 12, ((2, 0), (2, 1), (3, 2), (4, 3))
# Convention: real errors are not Gaussian. So where no fault is expected, or the neighbours scatter
# more than their noise explains, a line must miss by FAR times that scatter.
FAR = 10.0
# Convention: no mode has a lower damping ratio than this.
LIGHTEST = 1e-3
# Convention: the chance that noise alone passes for a misfit of the neighbours, or for a trace.
_CHANCE = 1e-3


class Misses(NamedTuple):
    """How some lines compare with the prediction from their neighbours.

    Attributes:
        squares: |Ĝ − prediction|² over `variance`.
        variance: of that difference, by the stated noise.
        misfit: the neighbours' mean square whitened residual, or 0 if noise explains it.
        mode: whether the neighbours show a mode at the line, which may have any height.
    """

    squares: np.ndarray
    variance: np.ndarray
    misfit: np.ndarray
    mode: np.ndarray


def around(places: np.ndarray, n_lines: int, width: int) -> np.ndarray:
    """(places, width): the indices of the lines around each place between two lines."""
    return np.clip(places - width // 2, 0, n_lines - width)[:, None] + np.arange(width)


def misses(
    omega: np.ndarray,
    response: np.ndarray,
    variance: np.ndarray,
    pool: np.ndarray,
    lines: np.ndarray,
    entries: np.ndarray,
) -> Misses:
    """Compare one entry of each of some lines with a rational fit of its neighbours in `pool`."""
    near = pool[around(np.searchsorted(pool, lines), len(pool), NEIGHBOURS)]
    offset = omega[near] - omega[lines, None]
    powers = (offset / np.abs(offset).max(axis=1, keepdims=True))[..., None] ** np.arange(5)
    unit = np.sqrt(variance[lines, entries])[:, None]
    data, own = response[near, entries[:, None]] / unit, response[lines, entries] / unit[:, 0]
    weight, found = unit / variance[near, entries[:, None]] ** 0.5, []
    for above, below in _DEGREES:
        denominator = np.ones(data.shape)
        # The iteration of Sanathanan and Koerner (1963), for a denominator that is 1 at the line.
        for _ in range(2 if below else 1):
            # The numerator's constant term is the prediction at the line. It is the last unknown,
            # so its variance follows from the last diagonal element of R alone.
            columns = [-data[..., None] * powers[..., 1 : below + 1], powers[..., above::-1]]
            scale = weight / np.maximum(np.abs(denominator), 1e-6)
            q, r = np.linalg.qr(np.concatenate(columns, axis=2) * scale[..., None])
            r = r + 1e-30 * np.eye(r.shape[1])[None]
            values = np.linalg.solve(r, adjoint(q) @ (data * scale)[..., None])
            denominator = 1 + (powers[..., 1 : below + 1] @ values[:, :below])[..., 0]
        left = (data * denominator - (columns[1] @ values[:, below:])[..., 0]) * scale
        squares = (np.abs(left / scale * weight / denominator) ** 2).sum(axis=1)
        spare, miss = NEIGHBOURS - r.shape[1], abs(own - values[:, -1, 0])
        rough = ~(2 * squares <= scipy.special.chdtri(2 * spare, _CHANCE))
        mode, spread = np.zeros(len(lines), bool), 1 + np.abs(r[:, -1, -1]) ** -2
        if (miss**2 > -np.log(10 * _CHANCE) * spread).any():
            flanks = denominator * scale / offset
            mode = _shows(flanks, left, q, LIGHTEST / 2 * omega[lines] * miss)
        # A pole of the fit itself may have any height, if the line is nearer to it than a third of
        # the distance of the nearest neighbour.
        mode |= abs(denominator)[np.arange(len(lines)), abs(offset).argmin(axis=1)] > 3
        misfit = np.where(rough, np.nan_to_num(squares / spare, nan=np.inf), 0)
        found.append((miss**2 / spread, spread * unit[:, 0] ** 2, misfit, mode))
        if not rough.any():
            break
    each = np.array(found)
    *best, mode = np.nan_to_num(each[each[:, 2].argmin(axis=0), :, np.arange(len(lines))].T)
    return Misses(*best, mode > 0)  # type: ignore[call-arg]


def _shows(flanks: np.ndarray, left: np.ndarray, q: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Whether the residual `left` of a fit on the columns `q` surely holds over `least` · flanks.

    A pole at a line adds c/offset to its neighbours, where c is its height times ζω.
    """
    flanks = flanks - (q @ (adjoint(q) @ flanks[..., None]))[..., 0]
    size = np.linalg.norm(flanks, axis=1) + 1e-300
    trace = abs((flanks.conj() * left).sum(axis=1)) / size
    rest = ((abs(left) ** 2).sum(axis=1) - trace**2) / (NEIGHBOURS - q.shape[2] - 1)
    return (trace**2 > -np.log(_CHANCE) * np.maximum(rest, 1)) & (trace > least * size)
