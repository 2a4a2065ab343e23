"""How well the noise level is known, and what that does to a sum of whitened squares."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import jax.scipy.special
import scipy.special

from msjax._arrays import is_traced, namespace


@dataclass(frozen=True)
class NoiseLevel:
    """Where the output covariance that whitens an FRF came from.

    Attributes:
        source: "known" if it was given; "pooled" for one real Σ̂ from all residuals; "per_line" for
            a complex estimate at each line; "unknown" if only the weights' ratios mean anything.
        dof: the degrees of freedom of the estimate: real if pooled, complex if per line.
        n_estimates: for "per_line", how many independent estimates the lines hold between them.
    """

    source: Literal["known", "pooled", "per_line", "unknown"] = "known"
    dof: float = math.inf
    n_estimates: float = 1.0

    def law(self, terms: Any, n_y: int) -> tuple[Any, Any]:
        """(c, b) such that a sum of `terms` whitened squares follows c·F(terms, b).

        b is infinite for a known level, which is the χ² law. The pooled law is exact for one
        output, and otherwise McKeon's approximation to the Hotelling-Lawley trace. The law per line
        matches two moments.
        """
        nu, p = self.dof, n_y
        if math.isinf(nu):
            return terms, math.inf
        if self.source == "pooled":
            if p == 1 or nu <= p + 3:
                return terms * nu / (nu - p + 1), nu - p + 1
            spread = (nu + terms / p - p - 1) * (nu - 1) / ((nu - p - 3) * (nu - p)) - 1
            mean = terms * nu / (nu - p - 1)
        else:
            slack = max(nu - p, 1.5)
            shared = nu / (p * (slack**2 - 1) * self.n_estimates)
            spread = (slack + p) * slack / (slack**2 - 1) - 1 + terms * shared / 2
            mean = terms * (slack + p) / slack
        b = 4 + (terms + 2) / spread
        return mean * (b - 2) / b, b

    def quantile(self, terms: int, n_y: int, level: float) -> float:
        """What a sum of `terms` whitened squares stays below with probability `level`."""
        scale, b = self.law(terms, n_y)
        if math.isinf(b):
            return float(scipy.special.chdtri(terms, 1 - level))
        return float(scale * scipy.special.fdtri(terms, b, level))

    def p_value(self, total: Any, terms: Any, n_y: int) -> Any:
        """The chance that a sum of `terms` whitened squares exceeds `total`; NaN if untestable."""
        xp = namespace(total, terms)
        special = jax.scipy.special if is_traced(total, terms) else scipy.special
        total, testable = xp.asarray(total), (xp.asarray(terms) > 0) & (self.source != "unknown")
        terms = xp.maximum(xp.asarray(terms), 1).astype(total.dtype)
        if math.isinf(self.dof):
            chance = special.gammaincc(terms / 2, total / 2)
        else:
            scale, b = self.law(terms, n_y)
            chance = special.betainc(b / 2, terms / 2, b / (b + terms * total / scale))
        return xp.where(testable, chance, xp.nan)

    def inflation(self, n_y: int) -> float:
        """By how much noisy weights at each line make (JᵀJ)⁻¹ understate a fit's covariance."""
        if self.source != "per_line":
            return 1.0
        slack = max(self.dof - n_y, 1.5)
        return (slack + n_y) ** 2 / (slack**2 - 1)
