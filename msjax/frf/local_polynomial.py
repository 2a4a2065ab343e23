"""The local polynomial method: a transient is smooth in frequency, so nearby bins reveal it.

See Pintelon, Schoukens, Vandersteen and Barbé, "Estimation of nonparametric noise and FRF models
for multivariable systems", Mechanical Systems and Signal Processing 24, 2010.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from msjax._linalg import adjoint
from msjax.frf.scatter import Scatter, outer, surround, wanted_dof, windows

_DEGREE = 2


@dataclass(frozen=True)
class Transient:
    """The transient's share of the lines, and the noise that is left beside them.

    Attributes:
        values: (lines, channels, experiments), scaled so that white noise keeps its variance.
        inflation: (lines, 1, experiments), the factor by which subtracting it raises the variance.
    """

    values: np.ndarray
    inflation: np.ndarray
    scatter: Scatter


def fit_transient(
    signals: list[list[np.ndarray]],
    drive: list[np.ndarray],
    bins: np.ndarray,
    empty: np.ndarray,
    n_y: int,
) -> Transient:
    """Fit a polynomial around each line, in the DFT of each whole record.

    The fit uses the bins that the excitation leaves empty, which two periods always have. One
    period of adjacent lines has none, and then the response to `drive` is a polynomial too. The
    line itself is left out, so that its noise is independent of the fit.
    """
    period, m = drive[0].shape[1], len(drive)
    spare = max(4, -(-wanted_dof(n_y) // m))
    values, inflation, sums, overlap = [], [], 0.0, 1.0
    for i, records in enumerate(zip(*signals, strict=True)):
        n_periods = len(records[0])
        whole = np.concatenate(records, axis=2).reshape(n_periods * period, -1)
        spectrum = scipy.fft.rfft(whole, axis=0, norm="ortho")
        centres, sites = n_periods * bins, np.arange(1, (len(whole) + 1) // 2)
        dense = n_periods == 1 and not surround(empty, bins)
        n_terms = (_DEGREE + 1) * (1 + dense * drive[i].shape[2])
        if dense:
            sites = np.setdiff1d(sites, empty)
        else:
            sites = sites[sites % n_periods > 0] if n_periods > 1 else empty
        if len(sites) < n_terms + spare + dense:
            raise ValueError(
                f"too few frequencies to estimate the transient or the noise from: that takes "
                f"{n_terms + spare + dense}, but there are {len(sites)}. Record more periods"
            )
        near = sites[windows(sites, centres, n_terms + spare + dense)]
        if dense:
            order = np.argsort(near == centres[:, None], axis=1, kind="stable")
            near = np.take_along_axis(near, order[:, :-1], axis=1)
        offset = near - centres[:, None]
        basis = (offset / np.abs(offset).max(axis=1, keepdims=True))[:, :, None]
        basis = basis ** np.arange(_DEGREE, -1, -1)
        if dense:
            inputs = scipy.fft.rfft(drive[i][0], axis=0)[near]
            forced = (inputs[:, :, :, None] * basis[:, :, None, :]).reshape(*near.shape, -1)
            basis = np.concatenate([forced, basis], axis=2)
        # The constant term, which is the transient at the line, comes last: one division gives it.
        q, r = np.linalg.qr(basis)
        data, pivot = spectrum[near], r[:, -1, -1:]
        if (np.abs(pivot) < 1e-8).any():
            raise ValueError(
                "the input's spectrum is too smooth to be told from a transient in one period: "
                "record two periods or more, or use random phases"
            )
        projected = adjoint(q) @ data
        values.append(projected[:, -1] / pivot)
        inflation.append(1 + np.abs(pivot) ** -2)
        sums = sums + outer((data - q @ projected).swapaxes(1, 2))
        uses = np.bincount(near.ravel())
        overlap = max(overlap, (uses**2).sum() / near.size)
    scatter = Scatter(bins, np.asarray(sums), m * spare, overlap)
    return Transient(np.stack(values, axis=2), np.stack(inflation, axis=2), scatter)
