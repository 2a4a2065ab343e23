"""Comparing models of different orders."""

from dataclasses import replace

import numpy as np

from msjax.fitting.result import Candidate
from msjax.fitting.search.pool import Pool
from msjax.fitting.search.sections import Sections
from msjax.fitting.search.target import Target

# Real values in a band whose misfit is measured on its own: fewer would give no stable level.
_BAND = 16


class Judge:
    """The Bayesian information criterion of the models met, always on all the lines.

    If some model reaches the noise level it is cost + parameters · log(d). If none does, the
    misfit is taken for distortion of unknown level in each band of lines, whose cost then enters
    through its logarithm: fitting a distorted peak more closely earns little.
    """

    def __init__(self, target: Target, multiple: int, highest: int) -> None:
        self.target, self.multiple, self.highest = target, multiple, highest
        self.models: dict[int, Sections] = {}
        self._band_costs: dict[int, np.ndarray] = {}
        self._seen: dict[int, Sections] = {}
        n_lines, d = len(target.s), target.n_reals
        n_bands = max(1, min(n_lines, d // max(_BAND, 4 * target.response[0].size)))
        self._band = np.arange(n_lines) * n_bands // n_lines
        self._reals = np.bincount(self._band) * d / n_lines

    def leader(self, *pools: Pool) -> int:
        """The order with the lowest criterion, or 0 if none is a `multiple` yet."""
        for order, model in (item for pool in pools for item in pool.best.items()):
            if (
                0 < order <= self.highest
                and order % self.multiple == 0
                and id(model) not in self._seen
            ):
                self._seen[id(model)] = model
                costs = np.bincount(self._band, self.target.line_costs(model.error(self.target)))
                if order not in self.models or costs.sum() < self.models[order].cost:
                    self.models[order] = replace(model, cost=float(costs.sum()))
                    self._band_costs[order] = costs / self.target.variance
        return min(self.candidates(), key=lambda c: c.criterion).order if self.models else 0

    def noise_limited(self) -> bool:
        """Whether some model leaves only noise, overall and in every band."""
        d, reals = self.target.n_reals, self._reals
        # The margins allow for an estimated noise level, and for lines that leakage correlates.
        return any(
            costs.sum() <= (d - self._size(order)) * (1.1 + 4 * np.sqrt(2 / d))
            and (costs <= reals + 10 * np.sqrt(2 * reals)).all()
            for order, costs in self._band_costs.items()
        )

    def candidates(self) -> tuple[Candidate, ...]:
        """Every order met, ascending."""
        d, plain, found = self.target.n_reals, self.noise_limited(), []
        for order, costs in sorted(self._band_costs.items()):
            size, ratio = self._size(order), costs / self._reals
            misfit, penalty = costs.sum(), size * np.log(d)
            if not plain:
                misfit = self._reals @ (np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1)))
                # Hurvich and Tsai's factor keeps a model from interpolating a few lines.
                penalty *= d / max(d - size - 1, 0.5)
            found.append(Candidate(order, size, self.models[order].cost, float(misfit + penalty)))
        return tuple(found)

    def _size(self, order: int) -> int:
        return self.models[order].family.n_parameters(order)


def distortion_weighted(target: Target, model: Sections) -> Target:
    """The target with each line's variance raised to what a good model leaves near that line."""
    error, per_line = model.error(target), 2 * target.response[0].size
    window = np.ones(min(len(error), 2 * (_BAND // per_line) + 3))

    def smoothed(values: np.ndarray) -> np.ndarray:
        return np.convolve(values, window, "same") / np.convolve(
            np.ones(len(error)), window, "same"
        )

    level, signal = smoothed(target.line_costs(error)), target.line_costs(target.response)
    # Distortion follows the signal into peaks narrower than the window.
    level = np.maximum(level, signal * np.quantile(level / (smoothed(signal) + 1e-300), 0.25))
    weight = 1 / np.maximum(level / (per_line * target.variance), 1)[:, None, None]
    weight = weight * _independent_share(target, error * np.sqrt(weight)) / target.variance
    return replace(
        target,
        inputs=None if target.inputs is None else target.inputs * weight,
        entries=None if target.entries is None else target.entries * weight,
        noise_known=True,
        coupled=None,
    )


def _independent_share(target: Target, error: np.ndarray) -> float:
    """The share of a residual's values that are independent evidence.

    Distortion from one source is the same in every channel, and alike at neighbouring lines.
    """
    weighed, flat = (x.reshape(len(error), -1) for x in (target.weigh(error), error))
    # Similar to the covariance of the whitened entries.
    products = flat.T @ weighed.conj()
    total = np.trace(products).real
    if not total > 0:
        return 1.0
    channels = total**2 / (np.trace(products @ products).real * flat.shape[1])
    neighbours = min(abs(np.vdot(weighed[1:], flat[:-1])) / total, 0.9)
    return float(np.clip(channels, 1 / flat.shape[1], 1) * (1 - neighbours) / (1 + neighbours))
