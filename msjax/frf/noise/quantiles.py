"""Quantiles of sums of normal squares whose variance is known or estimated."""

import functools
import math
from typing import Any

import numpy as np
import scipy.special


def squares_quantile(
    terms: int | np.ndarray, dof: float | np.ndarray, level: float | np.ndarray
) -> Any:
    """The quantile of `terms` normal squares over a variance estimated on `dof`, or known."""
    if np.all(np.isinf(dof)):
        return scipy.special.chdtri(terms, 1 - level)
    return terms * scipy.special.fdtri(terms, dof, level)


@functools.lru_cache(maxsize=64)
def hotelling_lawley(p: int, q: int, dof: float, level: float) -> float:
    """The quantile of dof · tr(H E⁻¹), for p×p Wishart matrices on q and `dof` degrees of freedom.

    In E's eigenvectors the trace is Σ h_i/λ_i with h_i ~ χ²_q. The ratio tr H / tr E follows an F
    law and is independent of the rest, which varies little and is averaged over Sobol points. The
    eigenvalues come from the bidiagonal model of Dumitriu and Edelman (2002).
    """
    from scipy.optimize import brentq
    from scipy.stats import qmc

    # Fewer points for many outputs, which keeps the matrices within 0.1 GB.
    power = int(np.clip(23 - 2 * math.log2(p), 10, 15))
    points = qmc.Sobol(3 * p - 1, seed=0).random_base2(power) + 2.0**-31
    degrees = np.concatenate([np.full(p, q), dof - np.arange(p), np.arange(p - 1, 0, -1)])
    h, main, side = np.split(scipy.special.chdtri(degrees[None], points), [p, 2 * p], axis=1)
    factor, i = np.zeros((len(points), p, p)), np.arange(p)
    factor[:, i, i], factor[:, i[1:], i[:-1]] = np.sqrt(main), np.sqrt(side)
    values = np.linalg.svd(factor, compute_uv=False) ** 2
    rest = q * (h / values).sum(axis=1) * values.sum(axis=1) / h.sum(axis=1)
    ratio = scipy.special.fdtri(p * q, p * dof, level)

    def excess(log_total: float) -> float:
        return scipy.special.fdtr(p * q, p * dof, np.exp(log_total) / rest).mean() - level

    return math.exp(brentq(excess, *np.log([ratio * rest.min() / 2, ratio * rest.max() * 2])))


def squares_limit(terms: Any, sigmas: float) -> Any:
    """The χ² quantile that is as rare as a normal's `sigmas`·σ, by Wilson and Hilferty (1931)."""
    return terms * (1 - 2 / (9 * terms) + sigmas * (2 / (9 * terms)) ** 0.5) ** 3
