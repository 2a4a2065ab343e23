"""A call of `fit` with its arguments checked, before a route is chosen for it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msjax._types import AnyArray, Optimizer, Scalar
from msjax.fitting.cost import Samples
from msjax.fitting.errors.choice import Errors
from msjax.frf.frf import FRF
from msjax.frf.noise.separable import Separable
from msjax.models.model import Model


@dataclass(frozen=True, eq=False)
class Task:
    """What to fit to what, and how.

    Attributes:
        free: the indices into `theta` that the caller has not fixed.
        limits: the caller's lower and upper bounds on those, or None.
        logdet: whether Σ is estimated with the model, by the log-determinant criterion.
        scatter: (lines,) the variance between realisations over the stated one, or None.
    """

    data: Any  # `Data`, or a `Collection` of records
    model: Model
    free: np.ndarray
    limits: tuple[AnyArray, AnyArray] | None
    logdet: bool
    penalty: Callable[[Model], Scalar] | None
    optimizer: Optimizer | None
    max_steps: int
    tol: Scalar
    errors: Errors
    scatter: Any
    verbose: bool
    prior: Any = None  # a `Prior`

    @functools.cached_property
    def fields(self) -> np.ndarray:
        """For each entry of `theta`, the name of its array, such as "A" or "delay"."""
        return np.array([name.partition("[")[0] for name in self.model.parameter_names])

    @functools.cached_property
    def separable(self) -> Separable | None:
        """The weights in separable form, if they have one and stay the same during the fit."""
        fixed_weights = isinstance(self.data, FRF) and not self.logdet
        return self.data.separable_weights() if fixed_weights else None

    def varying_weights(self) -> str | None:
        """The obstacle for a route that needs an FRF alone, with constant weights, or None."""
        if self.prior is not None:
            return "a prior is given"
        if isinstance(self.data, Samples):
            return "the data are samples and not an FRF"
        return 'criterion="logdet" changes the weights at each step' if self.logdet else None
