"""Comparing models of different orders."""

from typing import Any, Literal

import numpy as np

from msjax.fitting.result.fit import Candidate
from msjax.fitting.search.family import Family
from msjax.fitting.search.policy import is_explained, price, rounding_variance
from msjax.fitting.search.pool import Pool
from msjax.fitting.search.trust import WORSE, error_from_rest
from msjax.fitting.sections.target import Target, as_complex, line_costs
from msjax.fitting.timed.target import RecordTarget
from msjax.models.sections import Sections

# If the noise level is unknown, it is estimated in bands of lines, each with at least
# _VALUES_A_BAND real values. Tried: no case changes from half to twice this value.
_VALUES_A_BAND = 16
# A cost is at the noise level if cost / (d − p) < 1 + _SLACK + _SIGMAS·√(2/d). The slack
# allows for a noise level that was estimated.
# Tried: no case changes from half to twice either value.
_SLACK, _SIGMAS = 0.1, 4
# Each band of n real values must then have a cost below n + _BAND_SIGMAS·√(2n). Derived: for n ≥ 16
# noise exceeds that in under 10⁻⁸ of the bands, which leaves room for correlated lines.
_BAND_SIGMAS = 10
# If the residuals of neighbouring lines have the correlation ρ, their weights are multiplied by (1
# − ρ)/(1 + ρ), with ρ ≤ _MAX_CORRELATION. Tried: at half this value, `identify` no longer warns of
# an unstable test plant. At 0.99, nothing changes.
_MAX_CORRELATION = 0.9
# For records, an order whose cost is _LEAP times below that of all lower ones need not simulate
# better than they do. Convention: that is half the RMS error.
_LEAP = 4


class Judge:
    """The Bayesian information criterion of the models met, always on all the lines.

    If some model reaches the noise level it is V + p·`price`(d), after Schwarz (1978). If none
    does, or one goes well below it, the level is taken as unknown in each band of lines, whose cost
    then enters through its logarithm: fitting a distorted peak more closely earns little.

    For records, `plain` is the target before it was weighted by any colour.
    """

    def __init__(
        self,
        family: Family,
        target: Target,
        scale: Literal["unknown", "stated", "sure"],
        multiple: int,
        span: tuple[int, int],
        plain: Any = None,
    ) -> None:
        self.plain: Any = plain or target
        self._from_rest: dict[int, tuple[float | None, bool]] = {}
        self.family, self.target, self.multiple, self.span = family, target, multiple, span
        self.models: dict[int, Sections] = {}
        self.costs: dict[int, float] = {}
        self._band_costs: dict[int, np.ndarray] = {}
        self._seen: dict[int, Sections] = {}
        self._scale, self._rounding = scale, float(rounding_variance(target))
        n_lines, d = len(target.omega), target.n_values
        # Count only the real values of the outputs that are not all zero, as the others have no
        # noise.
        self._noisy = d // target.shape[0] * int(target.response.any(axis=(1, 2)).sum())
        n_bands = max(
            1, min(n_lines, d // max(_VALUES_A_BAND, 4 * target.shape[0] * target.shape[1]))
        )
        self._band = np.arange(n_lines) * n_bands // n_lines
        self._reals = np.bincount(self._band) * d / n_lines

    def leader(self, *pools: Pool) -> int:
        """The order with the lowest criterion, or 0 if none is a `multiple` yet."""
        for order, (model, *_) in (item for pool in pools for item in pool.best.items()):
            if (
                self.span[0] <= order <= self.span[1]
                and order % self.multiple == 0
                and id(model) not in self._seen
            ):
                self._seen[id(model)] = model
                costs = np.bincount(self._band, line_costs(*self.target.residual(model)))
                if costs.sum() < self.costs.get(order, np.inf):
                    self.models[order], self.costs[order] = model, float(costs.sum())
                    self._band_costs[order] = costs
        return min(self.candidates(), key=lambda c: c.criterion).order if self.models else 0

    def _is_fragile(self, order: int, others: list[int]) -> bool:
        """Whether a model of records must yield to a simpler one, as they simulate from rest.

        One that leaves more than noise must pay for its parameters there too.
        """
        if not isinstance(self.target, RecordTarget):
            return False

        def from_rest(n: int) -> tuple[float | None, bool]:
            if (key := id(model := self.models[n])) not in self._from_rest:
                explained = bool(is_explained(model, self.family.n_parameters(n), self.target))
                self._from_rest[key] = error_from_rest(self.family, model, self.plain), explained
            return self._from_rest[key]

        def is_leap(n: int) -> bool:
            return all(_LEAP * self.costs[n] < x for m, x in self.costs.items() if m < n)

        since = max(n for n in self.costs if n <= order and is_leap(n))
        (error, explained), d = from_rest(order), self.target.n_values
        if error is None or (explained and self.target.records.is_white):
            return False
        for n in (n for n in others if n >= since):
            more = self.family.n_parameters(order) - self.family.n_parameters(n)
            margin = WORSE if explained else np.exp(-more * price(d) / (2 * d))
            if error > margin * (from_rest(n)[0] or np.inf):
                return True
        return False

    def variance(self) -> float:
        """The least that each real value adds to a cost: the noise's, unless that is overstated."""
        for order, cost in self.costs.items() if self._scale == "stated" else ():
            dof = self._noisy - self.family.n_parameters(order)
            # The stated noise is too high if a cost lies far below `dof`. log(cost) has the
            # standard deviation √(2/dof), and 8/dof allows for its long lower tail if dof is small.
            if dof > 0 and cost < dof * (1 - _SLACK) * np.exp(
                -_SIGMAS * np.sqrt(2 / dof) - 8 / dof
            ):
                return self._rounding
        return max(float(self._scale != "unknown"), self._rounding)

    def noise_limited(self) -> bool:
        """Whether some model's cost is that of the noise, overall and in every band.

        This tests the residual's size and not its whiteness, since a sound FRF may have correlated
        lines, as one from an input that does not repeat has.
        """
        d, reals, variance = self.target.n_values, self._reals, self.variance()
        margin = 1 + _SLACK + _SIGMAS * np.sqrt(2 / d)
        return any(
            costs.sum() <= variance * (d - self.family.n_parameters(order)) * margin
            and (costs <= variance * (reals + _BAND_SIGMAS * np.sqrt(2 * reals))).all()
            for order, costs in self._band_costs.items()
        )

    def candidates(self) -> tuple[Candidate, ...]:
        """Every order met, ascending."""
        d, plain, variance = self.target.n_values, self.noise_limited(), self.variance()
        found: list[Candidate] = []
        for order, costs in sorted(self._band_costs.items()):
            size, ratio = self.family.n_parameters(order), costs / (variance * self._reals)
            misfit, penalty = costs.sum() / variance, size * price(d)
            if not plain:
                misfit = self._reals @ (np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1)))
                # The factor d/(d − p − 1), of Hurvich and Tsai (1989), keeps a model with nearly as
                # many parameters as data from winning.
                penalty = size * price(d) * d / max(d - size - 1, 0.5)
            if self._is_fragile(order, [x.order for x in found if np.isfinite(x.criterion)]):
                penalty = np.inf
            found.append(Candidate(order, size, self.costs[order], float(misfit + penalty)))
        return tuple(found)


def distortion_weighted(target: Target, model: Sections, variance: float) -> Target:
    """The target with each line's variance raised to what a good model leaves near that line."""
    error, weighed = target.residual(model)
    per_line = max(2, 2 * target.shape[0] * target.shape[1] // target.stride)
    window = np.ones(min(len(target.omega), 2 * (_VALUES_A_BAND // per_line) + 3))

    def smoothed(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, window, "same") / np.convolve(1 + 0 * values, window, "same")

    level = smoothed(line_costs(error, weighed))
    signal = line_costs(target.response, target.weights.weigh(target.response))
    # Raise the level to at least a fixed fraction of the whitened |Ĝ|² at each line. Distortion
    # grows with the response, also in peaks that are narrower than the smoothing window.
    level = np.maximum(level, signal * np.quantile(level / (smoothed(signal) + 1e-300), 0.25))
    weight = 1 / np.maximum(level / (per_line * variance), 1)
    scaled = (x * np.tile(np.sqrt(weight), 2) for x in (error, weighed))
    share = _independent_share(*(as_complex(target.weights.packed(x)) for x in scaled))
    return target.scaled(weight * share / variance)


def _independent_share(error: np.ndarray, weighed: np.ndarray) -> float:
    """The fraction of a residual's values, (entries, lines), that are independent evidence.

    Distortion from one source is the same in every channel, and alike at neighbouring lines.
    """
    # This matrix has the eigenvalues of the covariance of the whitened entries.
    products = error @ weighed.conj().T
    total = np.trace(products).real
    if not total > 0:
        return 1.0
    channels = total**2 / (np.trace(products @ products).real * len(error))
    neighbours = min(abs(np.vdot(weighed[:, 1:], error[:, :-1])) / total, _MAX_CORRELATION)
    return float(np.clip(channels, 1 / len(error), 1) * (1 - neighbours) / (1 + neighbours))
