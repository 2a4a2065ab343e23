"""Whether a residual bears out the noise model and the structure."""

from typing import Any

import numpy as np

from msjax._arrays import dot, epsilon, namespace
from msjax.fitting.errors.linearised import Linearised
from msjax.frf.noise_level import NoiseLevel

# The chance that each of the four tests rejects sound data, and that in standard deviations.
_FALSE_ALARM, _SIGMAS = 0.002, 2.88
# The size of the residual is tested for so many cosines across the band.
_TRENDS = 4
# With fewer lines than this only the total is tested, as the other laws are asymptotic.
FEWEST_LINES = 12


def is_noise_free(at: Linearised) -> Any:
    """Whether the data are a model's own response, so that only the stated noise has a meaning."""
    size = at.amplitude()
    return ((at.error * size) ** 2).sum() <= (1e3 * epsilon(at.error)) ** 2 * (
        (at.fitted * size) ** 2
    ).sum()


def is_rejected(at: Linearised, level: NoiseLevel, cost: Any, dof: Any) -> Any:
    """Whether the residual is too large, too small, uneven or correlated for the noise model."""
    xp, (n_y, _, n_lines) = namespace(at.error, cost), at.error.shape
    if not level.has_scale:
        return xp.asarray(True)
    chance, n_lines = level.p_value(cost, dof, n_y), n_lines // 2
    rejected = (chance < _FALSE_ALARM / 2) | (chance > 1 - _FALSE_ALARM / 2)
    if n_lines >= FEWEST_LINES and at.weights.coupled is None:
        size, weighed = at.amplitude(), at.weights.weigh(at.error)
        unit = at.error.size / (cost + 1e-30)
        shares = (at.error * weighed).reshape(-1, 2, n_lines).sum(axis=1) * unit / 2 - 1
        neighbours = ((at.error * size)[..., 1:] * (weighed / size)[..., :-1]).sum() * unit
        # Weights that were estimated line by line have their own scatter, alike in neighbours.
        slack = 1 + 2 * n_y * n_lines / (level.dof * level.n_estimates) * level.varies_by_line
        rejected |= neighbours > _SIGMAS * (slack * at.error.size) ** 0.5
        rejected |= _excess(_trends(at, shares) / slack) | _excess(
            shares.sum(axis=1) / (n_lines * slack) ** 0.5
        )
    return rejected & ~is_noise_free(at)


def _trends(at: Linearised, shares: Any) -> Any:
    """Unit normals, for sound data: the slopes of the squares across the band and with the gain."""
    xp, (entries, n) = namespace(shares, at.fitted), shares.shape
    cosines = np.cos(np.pi * np.outer(np.arange(1, _TRENDS + 1), (np.arange(n) + 0.5) / n))
    across = dot(cosines.astype(shares.dtype), shares.sum(axis=0)) * (2 / shares.size) ** 0.5
    power = ((at.fitted * at.amplitude()) ** 2).reshape(entries, 2, n).sum(axis=1)
    gain = xp.log(power / (power.mean() + 1e-30) + 1e-4)
    gain = gain - gain.mean()
    return xp.append(across, (gain * shares).sum() / xp.sqrt((gain**2).sum() + 1e-12))


def _excess(normals: Any) -> Any:
    """Whether their squares exceed Wilson and Hilferty's quantile of χ²."""
    k = len(normals)
    return (normals**2).sum() > k * (1 - 2 / (9 * k) + _SIGMAS * (2 / (9 * k)) ** 0.5) ** 3
