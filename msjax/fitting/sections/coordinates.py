"""The coordinates in which the errors of fitted sections are expressed.

First come the errors of x, with the linear parameters following them. Then come the changes of
basis, which have no effect. Last come the linear parameters' own errors, of unit variance.
"""

from typing import Any

import jax
import numpy as np

from msjax._arrays import dot, epsilon, is_traced, namespace
from msjax._pytree import pytree
from msjax._types import AnyArray
from msjax.fitting.errors.linearised import Linearised
from msjax.fitting.errors.spread import Spread, spread_along, spread_of
from msjax.fitting.sections.columns import Columns, LinearColumns
from msjax.fitting.sections.functions import Functions
from msjax.fitting.sections.gauge import axes_for, n_gauges, with_gauge_fixed
from msjax.fitting.sections.normal import Normal, moments
from msjax.fitting.sections.parameters import linear, nonlinear, with_linear, with_nonlinear
from msjax.fitting.sections.target import Target
from msjax.models.sections import Sections

# Convention: N_TURNS coordinates stand for all changes of the state basis, and serve to mark the
# parameters that depend on the basis as undetermined. Two act within each section, and one across
# the sections.
N_TURNS = 3
# On the host, the response's second derivative along a delay's error is a central difference, with
# a step of _DIFFERENCE_STEP standard errors. Tried: with 1/16 to 16 times this value, ±3 standard
# errors cover the true delay in all 12 records.
_DIFFERENCE_STEP = 0.05


@pytree
class Coordinates:
    """Fitted sections with their normal equations.

    Attributes:
        axes: (x, x) turns the first coordinates into x.
        spread: that of the first coordinates.
    """

    model: Sections
    normal: Normal
    target: Target
    axes: Any
    spread: Spread

    @property
    def used(self) -> Any:
        """Which of the linear parameters exist."""
        return linear(self.model, len(self.normal.coupling), mask=True)

    @property
    def n_linear(self) -> Any:
        return len(self.normal.coupling) * self.used.sum()

    def moves(self, changes: AnyArray) -> tuple[Any, Any]:
        """For coordinates (k, ...), which may end early, the changes of x and of the gains."""
        (groups, n, m), xp = self.normal.coupling.shape, namespace(self.axes, changes)
        x = dot(changes[:, :n], self.axes.T)
        own = changes[:, n + N_TURNS : n + N_TURNS + groups * m]
        own = xp.pad(own, ((0, 0), (0, groups * m - own.shape[1]))).reshape(len(x), groups, m)
        scaled = own.swapaxes(0, 1) - dot(x[None], self.normal.coupling)
        return x, (self.normal.unscaled(scaled) * self.used[:, None]).swapaxes(0, 1)

    def linearised(self) -> Linearised:
        functions = self.target.functions(self.model, 2)
        return self.target.linearised(self.model, functions, _SectionMaps(self, functions))

    def bend(self, change: AnyArray) -> Any:
        """½·⟨G′d, G″[d, d]⟩ / ⟨G′d, G′d⟩ for a change d, which `delay_curvature` needs."""
        (x,), (values,) = self.moves(change[None])
        model, target, xp = self.model, self.target, namespace(self)

        def response(t: Any) -> Any:
            at = with_nonlinear(model, nonlinear(model) + t * x)
            return target.fitted(with_linear(at, linear(model, len(values)) + t * values))

        if is_traced(x):
            one = xp.ones((), x.dtype)
            first, second = jax.jvp(
                lambda t: jax.jvp(response, (t,), (one,))[1], (0 * one,), (one,)
            )
        else:
            below, here, above = map(response, (-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP))
            first, second = (
                (above - below) / (2 * _DIFFERENCE_STEP),
                (above - 2 * here + below) / _DIFFERENCE_STEP**2,
            )
        weighed = target.weigh(first)
        return (weighed * second).sum() / (2 * (weighed * first).sum())


def coordinates_of(model: Sections, normal: Normal, target: Target) -> Coordinates:
    xp, free = namespace(model, normal), nonlinear(model, mask=True)
    directions = xp.diag(free.astype(normal.size.dtype))
    if (axes := axes_for(normal, model, ~free)) is not None:
        directions, spread = axes.directions, spread_along(axes, normal.columns)
    elif not len(free):
        spread = Spread(normal.hessian, normal.hessian, 0)
    else:
        spread = spread_of(with_gauge_fixed(normal, model), normal.size)
        spread = spread._replace(rank=spread.rank - n_gauges(model))
        if xp is np and epsilon() > epsilon(normal.size):
            directions, spread = _decorrelated(directions, spread)
    return Coordinates(model, normal, target, directions, spread)


def _decorrelated(directions: np.ndarray, spread: Spread) -> tuple[np.ndarray, Spread]:
    """Coordinates with a diagonal covariance, which survives rounding to single precision."""
    covariance, unseen, rank = spread[:3]
    size = np.sqrt(np.abs(np.diag(covariance))) + (np.diag(covariance) == 0)
    _, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(size, size)))
    back = vectors.T / size
    spread = Spread(back @ covariance @ back.T, back @ unseen @ back.T, rank)
    return directions @ (size[:, None] * vectors), spread


@pytree
class _SectionMaps:
    """The `Maps` of fitted sections, which never form J."""

    at: Coordinates
    functions: Functions

    def influence(self, weighed: AnyArray) -> Any:
        at, columns, xp = self.at, self._columns, namespace(self, weighed)
        sums = moments(weighed, self.functions, columns.basis)
        pulled = dot(columns.basis.against(sums), at.normal.root.swapaxes(1, 2))
        score = columns.against(sums) - dot(pulled, at.normal.coupling.swapaxes(1, 2)).sum(axis=0)
        first = dot(dot(score, at.axes), at.spread.covariance)
        rest = pulled.swapaxes(0, 1).reshape(len(weighed), -1)
        return xp.concatenate([xp.pad(first, ((0, 0), (0, N_TURNS))), rest], axis=1)

    def effect(self, changes: AnyArray) -> Any:
        (x, values), columns = self.at.moves(changes), self._columns
        rows = columns.combined(x) + columns.basis.combined(values)
        return self.functions.signals(rows.reshape(len(x), 4 * columns.basis.n + 2, -1))

    @property
    def _columns(self) -> Columns:
        model, target = self.at.model, self.at.target
        basis = LinearColumns(model, target.weights.groups(target.shape)[1], False)
        return Columns(model, basis, target)
