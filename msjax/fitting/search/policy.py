"""The rules that the search on the host and the search under a trace have in common.

docs/methods.md lists where the two differ.
"""

from typing import Any

import numpy as np

from msjax._arrays import epsilon, namespace
from msjax.fitting.errors.whiteness import Residual
from msjax.fitting.sections.target import Target
from msjax.models.sections import Sections

# Models are compared after STEPS steps of the solver, or once the decrement is below TOLERANCE ·
# cost. Tried: no case changes from half to twice either value.
STEPS, TOLERANCE = 30, 1e-3
# When its feedthrough is removed, a model is refined for DIRECT_STEPS steps of the solver before
# the costs are compared. Tried: no case changes from half to twice this value.
DIRECT_STEPS = 6

# A residual is not white if the correlation of neighbouring lines exceeds z = WHITE_QUANTILE
# standard deviations. The same z sets the limit for a peak.
# Derived: P(z > 2.5) = 0.6 % for the correlation of white noise. A false alarm costs only time.
WHITE_QUANTILE = 2.5
# The test of whiteness rests on a normal law, and is made only if d − p ≥ _LEAST_DOF.
# Tried: at half, nothing changes; at twice, 1 of 12 noisy plants misses its optimum.
_LEAST_DOF = 30
# The price of a parameter is at least _LEAST_PRICE noise variances.
# Derived: a needless parameter lowers the cost by χ²₁·σ², and P(χ²₁ > 6.5) = 1.1 %.
_LEAST_PRICE = 6.5


def price(n_values: int) -> float:
    """The fall in the cost, in variances, that justifies one more parameter.

    It is log d, by the criterion of Schwarz (1978). A spare pole may lie anywhere, so on a few
    lines noise would pay that too often, and the price has a floor.
    """
    return max(float(np.log(n_values)), _LEAST_PRICE)


def rounding_variance(target: Target) -> Any:
    """The least σ². Noise-free data are matched to a relative error of ε^0.7, and no further."""
    return epsilon(target.omega) ** 1.4 * target.squares() / target.n_values + 1e-37


def variance_of(cost: Any, n_parameters: int, target: Target) -> Any:
    """σ² = cost / (d − p): what each real value adds to the cost of a model with p parameters."""
    xp = namespace(cost, target)
    return xp.maximum(cost / max(target.n_values - n_parameters, 1), rounding_variance(target))


def worth(cost: Any, n_parameters: int, target: Target) -> Any:
    """`price` in the units of the cost of a model that has `n_parameters`."""
    return price(target.n_values) * variance_of(cost, n_parameters, target)


def cost_without_direct(model: Sections, cost: Any, n_parameters: int, target: Target) -> Any:
    """The highest cost at which the model without its feedthrough is preferred."""
    return cost + model.direct.size * worth(cost, n_parameters, target)


def is_explained(model: Sections, n_parameters: int, target: Target) -> Any:
    """Whether the model leaves only white noise, of whatever size, or only rounding errors."""
    error, weighed = target.residual(model)
    exact = (error * weighed).sum() <= epsilon(target.omega) ** 1.65 * target.squares()
    if target.n_values - n_parameters < _LEAST_DOF or len(target.omega) < 2:
        return exact
    residual = Residual.of(error, weighed, target.weights, target.n_values)
    return exact | residual.is_white(WHITE_QUANTILE, n_parameters, target.has_many_lines)
