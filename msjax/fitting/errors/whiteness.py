"""The one test of whether a fit's residual is white across the lines.

White noise has no correlation between neighbouring lines, and no peak in any window of lines. The
search asks for both, to know when nothing is left to model. The covariance asks only about the
correlation, since a peak is a matter of the residual's size, which it treats apart.

Each caller states its own risk, as the quantile z of a unit normal that has the same tail.
"""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import namespace
from msjax.frf.noise.quantiles import squares_limit
from msjax.frf.noise.weights import Weights

# A peak is sought in every window of 1, 2, 4, … lines, so its limit is raised from z to z +
# _PEAK_MARGIN standard deviations. Tried at z = 2.5: white noise shows a false peak in 0.5 % of
# residuals of 80 lines, and in 9 % at 600 lines. With half the margin, that is 16 % and 78 %. With
# twice the margin, a true peak of 5σ is found in 10 % of residuals instead of 67 %.
_PEAK_MARGIN, _FEW_LINES = 1.3, 80


class Residual(NamedTuple):
    """A residual as two signals (n_y, n_u, 2·lines), whose product sums to the cost.

    Both are the whitened residual, if the weights' root is at hand.
    """

    left: Any
    right: Any
    weights: Weights
    n_values: Any

    @staticmethod
    def of(error: Any, weighed: Any, weights: Weights, n_values: Any) -> "Residual":
        """From an error E and W·E, with each entry scaled to unit noise."""
        xp = namespace(error, weighed)
        size = xp.sqrt(xp.tile(weights.precision(), (1, 1, 2)))
        return Residual(error * size, weighed / xp.where(size > 0, size, np.inf), weights, n_values)

    def correlation(self) -> Any:
        """ρ, the correlation between each entry's neighbouring measured lines."""
        left, right = (self._rows(self.weights.packed(x)) for x in self[:2])
        return (left[:, 1:] * right[:, :-1]).sum() / ((left * right).sum() + 1e-30)

    def is_correlated(self, z: Any, n_parameters: int = 0) -> Any:
        """Whether ρ is above what white noise gives: the test of von Neumann (1941), one-sided.

        For d values ρ has the variance 1/d. A fit absorbs the smooth part of the noise, which
        lowers the mean of ρ by about `n_parameters` / 2d.
        """
        d = self.n_values
        return self.correlation() * d > z * d**0.5 - n_parameters / 2

    def has_peak(self, z: float) -> Any:
        """Whether the residual's sum over some window of lines is too large for its χ² law."""
        left, right = self._rows(self.left), self._rows(self.right)
        n_lines, variance = left.shape[1], (left * right).sum() / self.n_values
        # `terms` is the number of real values that were measured at one line. With zippered inputs
        # that is fewer than the number of rows.
        terms = len(left) / round(left.size / self.n_values)
        limit, found = squares_limit(terms, z + _PEAK_MARGIN) * variance, False
        for width in 2 ** np.arange(int(np.log2(n_lines))):
            found = found | ((left * right).sum(axis=0).max() > width * limit)
            left, right = (x[:, width:] + x[:, :-width] for x in (left, right))
        return found

    def is_white(self, z: float, n_parameters: int, many: bool = False) -> Any:
        """With `many`, false peaks are as rare as among _FEW_LINES lines."""
        peak = z
        if many:
            more = 2 * np.log(max(self.left.shape[-1] / 2 / _FEW_LINES, 1))
            peak = float(np.hypot(z + _PEAK_MARGIN, more**0.5)) - _PEAK_MARGIN
        return ~(self.is_correlated(z, n_parameters) | self.has_peak(peak))

    @staticmethod
    def _rows(signal: Any) -> Any:
        """The real and the imaginary part of each entry as a row over the lines."""
        return signal.reshape(-1, signal.shape[-1] // 2)
