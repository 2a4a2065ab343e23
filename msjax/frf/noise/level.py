"""How well the noise level is known, and what that does to a sum of whitened squares."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.scipy.special
import numpy as np
import scipy.special

from msjax._arrays import is_traced, namespace
from msjax._types import AnyArray, Scalar
from msjax.frf.noise.quantiles import hotelling_lawley, squares_quantile

# The table of `NoiseLevel.limits` has _TABLE_STEPS rows for each doubling of the number of terms.
# Tried: the chance of passing a limit is then within 1 % of the one that was asked for.
_TABLE_STEPS = 16

_DESCRIPTIONS = {
    "known": ("given", "given"),
    "pooled": ("white, estimated", "white"),
    "per_line": ("estimated per line", "coloured, estimated at each line"),
    "unknown": ("unknown", "unknown"),
}


@dataclass(frozen=True)
class NoiseLevel:
    """Where the output covariance that whitens an FRF came from.

    Every decision that depends on that is a method here, so no other module reads `source`.

    Attributes:
        source: "known" if it was given; "pooled" for one real Σ̂ from all residuals; "per_line" for
            a complex estimate at each line; "unknown" if only the weights' ratios mean anything.
        dof: the degrees of freedom of the estimate: real if pooled, complex if per line.
        n_estimates: for "per_line", how many independent estimates the lines have between them.
    """

    source: Literal["known", "pooled", "per_line", "unknown"] = "known"
    dof: float = math.inf
    n_estimates: float = 1.0

    @staticmethod
    def of_sum(parts: Sequence[tuple["NoiseLevel", int]], n_y: int) -> "NoiseLevel":
        """The level of a sum of costs, from each independent FRF's level and number of values.

        It is approximate for estimated levels. It matches the variance that their estimates add to
        the sum and, with estimates at each line, the bias too.
        """
        if not all(level.has_scale for level, _ in parts):
            return NoiseLevel("unknown")
        total = sum(n for _, n in parts)
        # A complex degree of freedom is two real ones.
        counts = [(n / total, x.dof * (2 if x.varies_by_line else 1), x) for x, n in parts]
        scatter = sum(share**2 / (dof * x.n_estimates) for share, dof, x in counts)
        if not any(level.varies_by_line for level, _ in parts):
            return NoiseLevel("pooled", 1 / scatter) if scatter else NoiseLevel()
        dof = n_y + 1 / sum(share / max(dof / 2 - n_y, 1.5) for share, dof, _ in counts)
        return NoiseLevel("per_line", dof, max(1 / (2 * dof * scatter), 1.0))

    @property
    def has_scale(self) -> bool:
        """Whether the whitened errors have unit size. If not, only a fit's residual gives it."""
        return self.source != "unknown"

    @property
    def is_pooled(self) -> bool:
        """Whether one Σ̂ came from all the residuals, to which a model's own can be added."""
        return self.source == "pooled"

    @property
    def varies_by_line(self) -> bool:
        """Whether each line has a covariance of its own."""
        return self.source == "per_line"

    @property
    def has_exact_law(self) -> bool:
        """Whether the law of the whitened error is known exactly, the estimate of Σ included."""
        return self.source in ("known", "pooled")

    def describe(self, *, briefly: bool = False) -> str:
        """The noise model in words, for a report or `briefly` for a `repr`."""
        return _DESCRIPTIONS[self.source][not briefly]

    def require_scale(self, purpose: str) -> None:
        """Raise for Bode data that came without standard errors."""
        if not self.has_scale:
            raise ValueError(f"{purpose} needs the noise level: give std to FRF.from_response")

    def variance(self, cost: AnyArray, dof: AnyArray) -> float | AnyArray:
        """The variance of a whitened error: 1, or else what a fit's residual shows of it."""
        if self.has_scale:
            return 1.0
        return cost / namespace(cost, dof).where(dof > 0, dof, np.nan).astype(cost.dtype)

    def law(self, terms: Any, n_y: int) -> tuple[Any, Any]:
        """(c, b) such that a sum of `terms` whitened squares follows c·F(terms, b).

        b is infinite for a known level, which is the χ² law. The pooled law is exact for one
        output, and otherwise the approximation of McKeon (1974) to the Hotelling-Lawley trace. The
        law per line matches two moments.
        """
        nu, p = self.dof, n_y
        if math.isinf(nu):
            return terms, math.inf
        if self.is_pooled:
            if p == 1 or nu <= p + 3:
                return terms * nu / (nu - p + 1), nu - p + 1
            spread = (nu + terms / p - p - 1) * (nu - 1) / ((nu - p - 3) * (nu - p)) - 1
            mean = terms * nu / (nu - p - 1)
        else:
            # The sum has a finite variance only if ν − p > 1, for ν degrees of freedom and p
            # outputs. So ν − p is taken as at least 1.5.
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

    def error_quantile(self, n_values: int, n_y: int, level: float) -> float:
        """`quantile` for the whole error of an FRF, where the pooled law is known exactly."""
        if self.is_pooled and n_y > 1:
            return hotelling_lawley(n_y, n_values // n_y, self.dof, level)
        return self.quantile(n_values, n_y, level)

    def entry_quantile(self, parts: int | np.ndarray, level: float, n_entries: int = 1) -> Any:
        """`quantile` for one entry of 1 or 2 real `parts`, valid for `n_entries` at once."""
        if n_entries > 1:
            # Raise the level of each entry so that all are covered at once. With a known Σ the
            # product rule of Šidák (1967) is safe for any Gaussian errors. An estimate Σ̂ that the
            # entries share needs Bonferroni's inequality.
            known = self.source == "known"
            level = level ** (1 / n_entries) if known else 1 - (1 - level) / n_entries
        # An entry depends on one diagonal element of Σ̂, which is χ² however many outputs there are.
        return squares_quantile(parts, self.dof * (parts if self.varies_by_line else 1), level)

    def scalar_dof(self, n_y: int) -> float | None:
        """If one factor on the variance is all that is uncertain, the degrees of freedom behind it.

        The residual of a model then adds its own. Otherwise None.
        """
        if not self.has_scale:
            return 0.0
        return self.dof if self.is_pooled and n_y == 1 else None

    def projects_exactly(self, n_y: int) -> bool:
        """Whether `projected_quantile` is exact."""
        return self.source == "known" or (self.is_pooled and n_y == 1)

    def projected_quantile(self, terms: int, rest: int, n_y: int, level: float) -> float:
        """The limit on the `terms` squares that parameters can move, beside `rest` others."""
        if (prior := self.scalar_dof(n_y)) is not None:
            return squares_quantile(terms, prior + rest, level)
        # Weights that are estimated at each line increase the variance of the parameters, however
        # many lines there are. So the limit is at least the χ² quantile times that increase.
        inflated = self.inflation(n_y) * squares_quantile(terms, np.inf, level)
        return max(self.quantile(terms, n_y, level), inflated)

    def rest_quantile(self, terms: int, rest: int, n_y: int, level: float) -> float:
        """The limit on the `rest` squares that no parameter moves; without a scale, on V/V_min."""
        if self.has_scale:
            return self.quantile(rest, n_y, level)
        return 1 + squares_quantile(terms, rest, level) / rest

    def p_value(self, total: Scalar, terms: Scalar, n_y: int) -> Any:
        """The chance that a sum of `terms` whitened squares exceeds `total`; NaN if untestable."""
        xp = namespace(total, terms)
        special = jax.scipy.special if is_traced(total, terms) else scipy.special
        total, testable = xp.asarray(total), (xp.asarray(terms) > 0) & self.has_scale
        terms = xp.maximum(xp.asarray(terms), 1).astype(total.dtype)
        if math.isinf(self.dof):
            chance = special.gammaincc(terms / 2, total / 2)
        else:
            scale, b = self.law(terms, n_y)
            chance = special.betainc(b / 2, terms / 2, b / (b + terms * total / scale))
        return xp.where(testable, chance, xp.nan)

    def limits(self, terms: Scalar, n_y: int, chance: float) -> Any:
        """The two values between which a sum of `terms` whitened squares lies, but for `chance`.

        They are read from a table, since `p_value` would iterate in every lane of a `vmap`.
        """
        xp, table = namespace(terms), _limits_table(self, n_y, chance)
        place = _TABLE_STEPS * xp.log2(xp.maximum(terms, 1) * 1.0)
        row = place.astype(np.int32)
        below, above = (xp.asarray(table)[row + k] for k in (0, 1))
        return terms * xp.exp(below + (place - row) * (above - below))

    def inflation(self, n_y: int) -> float:
        """By how much noisy weights at each line make (JᵀJ)⁻¹ understate a fit's covariance."""
        if not self.varies_by_line:
            return 1.0
        slack = max(self.dof - n_y, 1.5)
        return (slack + n_y) ** 2 / (slack**2 - 1)


@functools.lru_cache(maxsize=64)
def _limits_table(level: NoiseLevel, n_y: int, chance: float) -> np.ndarray:
    """(rows, 2): the logarithms of `limits` over the number of terms, for up to 2³¹ terms."""
    terms = 2 ** (np.arange(31 * _TABLE_STEPS + 2)[:, None] / _TABLE_STEPS)
    (scale, b), levels = level.law(terms, n_y), np.array([[chance / 2, 1 - chance / 2]])
    return np.log(squares_quantile(terms, b, levels) * scale / terms**2)
