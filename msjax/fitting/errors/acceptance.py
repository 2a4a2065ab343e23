"""Whether a residual bears out the noise model and the structure."""

from typing import Any

import numpy as np

from msjax._arrays import dot, epsilon, namespace
from msjax.fitting.errors.linearised import Linearised
from msjax.fitting.errors.whiteness import Residual
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.quantiles import squares_limit

# Each of the four tests rejects sound data with the chance _FALSE_ALARM. A unit normal z exceeds
# _SIGMAS with the same chance.
# Derived: P(z > 2.88) = 0.002, so that together they reject fewer than 1 % of sound fits.
_FALSE_ALARM, _SIGMAS = 0.002, 2.88
# The squared residual is tested for a trend along each of the first _TRENDS cosines over the band.
# Tried: noise whose level slopes by ±35 % across the band is detected in 16 of 20 records. It is
# detected in 17 with half as many cosines, and in 9 with twice as many.
_TRENDS = 4
# With fewer than FEWEST_LINES lines only the cost is tested, as the other tests need many lines.
# Tried: at half this value, 1 of 20 sound records of 10 lines is wrongly rejected. At twice this
# value, no rejection changes.
FEWEST_LINES = 12


def is_rejected(at: Linearised, level: NoiseLevel | None, cost: Any, dof: Any) -> Any:
    """Whether the residual is too large, too small, uneven or correlated for the noise model.

    Without a `level` the weights came from the residual itself, and take the outputs' noise for
    independent. That is then tested in place of the size.
    """
    xp, (n_y, _, n_lines) = namespace(at.error, cost), at.error.shape
    if level is not None and not level.has_scale:
        return xp.asarray(True)
    (error, fitted), n_lines = at.whitened(at.weights.roots()[0]), n_lines // 2
    if level is None:
        rejected, level = xp.asarray(n_y > 1 and _are_coherent(error[:, 0])), NoiseLevel()
    else:
        low, high = level.limits(dof, n_y, _FALSE_ALARM)
        rejected = (dof > 0) & ((cost < low) | (cost > high))
    if n_lines >= FEWEST_LINES and at.weights.coupled is None:
        counts = at.weights.measured(xp.ones_like(error))
        n_values, counts = counts.sum(), counts.reshape(-1, 2, n_lines)[:, 0]
        unit = n_values / (cost + 1e-30)
        shares = (error**2).reshape(-1, 2, n_lines).sum(axis=1) * unit / 2 - counts
        # The limits of the tests are widened if the noise was estimated line by line. Such weights
        # have random errors of their own, which are alike at neighbouring lines.
        slack = 1 + 2 * n_y * n_lines / (level.dof * level.n_estimates) * level.varies_by_line
        rejected |= Residual(error, error, at.weights, n_values).is_correlated(_SIGMAS * slack**0.5)
        rejected |= _excess(_trends(fitted, shares, counts) / slack) | _excess(
            shares.sum(axis=1) / (xp.maximum(counts.sum(axis=1), 1) * slack) ** 0.5
        )
    # A residual of the size of rounding errors is never rejected. The data are then a model's exact
    # response, and standard errors can only come from the stated noise.
    return rejected & ((error**2).sum() > (1e3 * epsilon(error)) ** 2 * (fitted**2).sum())


def _are_coherent(error: Any) -> Any:
    """Whether the outputs' errors (n_y, 2·lines) are correlated within any of _TRENDS bands."""
    xp, n_y, n = namespace(error), len(error), error.shape[1] // 2 // _TRENDS
    parts = error.reshape(n_y, 2, -1)[..., : n * _TRENDS].reshape(n_y, 2, _TRENDS, n)
    bands = (parts[:, 0] + 1j * parts[:, 1]).swapaxes(0, 1)
    bands = bands / xp.sqrt((parts**2).sum(axis=(1, 3)).T[..., None] + 1e-30)
    rows, columns = np.triu_indices(n_y, 1)
    coherence = dot(bands, bands.conj().swapaxes(1, 2))[:, rows, columns].ravel() * (2 * n) ** 0.5
    return _excess(xp.concatenate([coherence.real, coherence.imag]))


def _trends(fitted: Any, shares: Any, counts: Any) -> Any:
    """The trends of the squared residual across the band and with the gain, as unit normals."""
    xp, (entries, n) = namespace(shares, fitted), shares.shape
    cosines = np.cos(np.pi * np.outer(np.arange(1, _TRENDS + 1), (np.arange(n) + 0.5) / n))
    across = dot(cosines.astype(shares.dtype), shares.sum(axis=0)) * (2 / counts.sum()) ** 0.5
    power = (fitted**2).reshape(entries, 2, n).sum(axis=1)
    gain = xp.log(power / (power.mean() + 1e-30) + 1e-4)
    gain = (gain - (gain * counts).sum() / counts.sum()) * counts
    return xp.append(across, (gain * shares).sum() / xp.sqrt((gain**2).sum() + 1e-12))


def _excess(normals: Any) -> Any:
    """Whether the sum of squares is too large for the χ² law of independent unit normals."""
    return (normals**2).sum() > squares_limit(len(normals), _SIGMAS)
