"""What a search along the frequency axis must know of a model: where to look, and what it sees.

Delays turn the response without end, so no grid can follow them. Where a panel is too wide for
that, a bound that is valid for any phase of the delays decides whether it has to be looked into.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, epsilon, namespace, repeat
from msjax._eigenvalues import eigenvalues
from msjax._linalg import adjoint, diagonal, small_product
from msjax.loops.connections import Connection, Feedback, Series, members_of, realized
from msjax.loops.measured import Measured
from msjax.loops.panels import Panels
from msjax.models.model import Model, respond
from msjax.models.transfer_function import TransferFunction

# The first panels have edges at about |Im p| ± _POLE_OFFSETS · |Re p|, for each pole p.
# Tried: no case changes from half to twice these values.
_POLE_OFFSETS = np.array([0.37, 1.1, 3.0, 9.0, 30.0])
# Further edges: _LOG_EDGES are spaced logarithmically over the whole range, and _FAR_EDGES evenly
# over one 360° turn of the delays' phase, far above all poles.
# Tried: no case changes from 1/16 to twice either number.
_LOG_EDGES = 128
_FAR_EDGES = 32
# The logarithm of a response is resolved if it changes by less than RESOLVED from one node to the
# next, which is a factor 2 in gain or 40° in phase. Tried: no case changes from half to twice this
# value; at 16 times, the sensitivity peak is wrong for 1 of 4 loops.
RESOLVED = 0.7


class Sample(NamedTuple):
    """A model at some frequencies."""

    value: Array  # (lines, n_y, n_u)
    # Where `quiet` is true, this bounds each entry's modulus, whatever the phases of the delays.
    bound: Array
    # The logarithm of the product of det(I + L) over all loops. It is continuous where `quiet`.
    log: Array
    quiet: Array  # whether every loop's gain is below one, whatever the phases of the delays


def sample(model: Model, omega: Array) -> Sample:
    """The model at `omega`."""
    xp = namespace(model, omega)
    if not isinstance(model, Connection):
        value = respond(model, omega).lines_first()
        return Sample(value, xp.abs(value), 0j * omega, xp.ones(omega.shape, bool))
    first, second = (sample(x, omega) for x in (model.first, model.second))
    if isinstance(model, Series):
        return _in_series(model, first, second)
    # Open the loop at the plant's input or output, whichever has the delays. The moduli of the open
    # loop's entries then do not depend on the delays, which makes the bound tight.
    if Series(model.first, model.second)._outer_delay()[0]:
        rest = sensitivity(_in_series(Series(model.first, model.second), first, second))
        value, bound = (small_product(first[k], rest[k]) for k in (0, 1))
    else:
        rest = sensitivity(_in_series(Series(model.second, model.first), second, first))
        value, bound = (small_product(rest[k], first[k]) for k in (0, 1))
    return rest._replace(value=value, bound=bound)


def _in_series(model: Series, first: Sample, second: Sample) -> Sample:
    xp = namespace(first)
    value = small_product(second.value, first.value)
    bound = xp.abs(value) if model._outer_delay()[0] else small_product(second.bound, first.bound)
    return Sample(value, bound, first.log + second.log, first.quiet & second.quiet)


def sensitivity(loop: Sample) -> Sample:
    """The sample of the sensitivity (I + L)⁻¹, from that of the open loop L.

    If I − |L| has positive pivots, its inverse bounds the result, and the pivots of I + L stay in
    the right half plane, where their logarithms are continuous.
    """
    xp = namespace(loop)
    value, pivots = _inverted(loop.value)
    bound, margins = _inverted(-loop.bound)
    quiet = loop.quiet & (margins > 0).all(axis=1)
    bound = xp.where(quiet[:, None, None], bound, 0)
    return Sample(value, bound, loop.log + xp.log(pivots).sum(axis=1), quiet)


def _inverted(loop: Array) -> tuple[Array, Array]:
    """(I + loop)⁻¹ and its pivots, by elimination with no exchanges."""
    xp = namespace(loop)
    index, pivots = np.arange(loop.shape[1]), []
    matrix = loop + (index[:, None] == index[None])[None]
    for k in index:
        pivots.append(matrix[:, k, k])
        here, column = index == k, matrix[:, :, k : k + 1]
        row = xp.where(here[None, None], 1, matrix[:, k : k + 1]) / matrix[:, k : k + 1, k : k + 1]
        rest = xp.where(here[None, None], 0, matrix) - column * row
        matrix = xp.where(here[None, :, None], row, rest)
    return matrix, xp.stack(pivots, axis=1)


def largest_gain(values: Array, squarings: int = 12) -> Array:
    """The largest singular value at each line, to 2^−squarings of itself at the worst.

    Powers of the Gram matrix have finite derivatives where singular values meet, and no LAPACK.
    """
    xp = namespace(values)
    values = values if values.shape[1] <= values.shape[2] else adjoint(values)
    size = constant(xp.abs(values).max(axis=(1, 2), keepdims=True))
    values = values / xp.where(size > 0, size, 1)
    gram = small_product(values, adjoint(values)) + (size == 0) * np.eye(values.shape[1])[None]

    def normalized(power: Array) -> Array:
        return power * (1 / diagonal(power).real.sum(axis=1))[:, None, None]

    power = normalized(gram)
    if gram.shape[1] > 1:
        power = repeat(lambda x: normalized(small_product(x, x)), power, squarings)
    return size[:, 0, 0] * xp.sqrt((gram * power.conj()).real.sum(axis=(1, 2)))


class Survey(NamedTuple):
    """Where a model's response has its features."""

    edges: Array
    poles: Array  # the poles of the separate models that are connected
    closed: Array  # the poles of the whole if its delays were zero; empty for a measured plant
    lag: Array | None  # a bound on |d phase / dω| that the delays give a determinant, in seconds

    @property
    def far(self) -> Array:
        """Where the last turn of the delays starts."""
        return self.edges[-1 - _FAR_EDGES]

    def is_wide(self, panels: Panels) -> Array:
        """Whether the delays turn too far within each panel for its nodes to follow."""
        # The limit is 1 rad from one node to the next.
        return panels.width * (0 if self.lag is None else self.lag) > 2

    def moved(self) -> Array:
        """The poles, with any that lie on the imaginary axis moved far to the left."""
        xp = namespace(self)
        on_axis = xp.abs(self.poles.real) < epsilon() ** 0.5 * xp.abs(self.poles)
        return self.poles - on_axis * xp.abs(self.poles)

    def characteristic(self, found: Sample, omega: Array) -> Array:
        """The logarithm of det(I + L), with its poles on the axis replaced by the `moved` ones."""
        xp = namespace(found)
        s, moved = 1j * omega[:, None], self.moved()[None]
        ratio = xp.where(moved == self.poles[None], 1, (s - self.poles[None]) / (s - moved))
        return found.log + xp.log(ratio.prod(axis=1))


def survey_of(model: Model) -> Survey:
    """Edges that resolve every pole, from far below the slowest to far above the fastest."""
    xp = namespace(model)
    parts, eps = members_of(model), epsilon()
    poles = xp.concatenate([_state_poles(part) for part in parts])
    lines = [part.lines for part in parts if isinstance(part, Measured)]
    closed, known = poles, [poles]
    if lines:
        closed = poles[:0]
    elif isinstance(model, Connection):
        A = realized(model).without_lags().A
        closed = xp.where(xp.isfinite(A).all(), eigenvalues(xp.nan_to_num(A)), np.nan)
        known.append(xp.nan_to_num(closed))
    # Find the slowest pole that is not at zero. Rounding splits a multiple pole at zero by far more
    # than it moves a single one, so in a connection, a part's pole below ε^0.45 times the fastest
    # counts as zero.
    sizes = [xp.abs(x) for x in known] + [x[np.array([0, -1])] for x in lines]
    fastest = xp.concatenate(sizes).max(initial=0)
    slow = [xp.where(fastest > 0, xp.maximum(x, eps**1.5 * fastest), np.inf) for x in sizes]
    least = eps**0.45 if len(sizes) > 1 else 8 * eps
    slow[0] = xp.where(sizes[0] > least * fastest, sizes[0], np.inf)
    slowest = xp.concatenate(slow).min(initial=np.inf) * (eps**0.15 if lines else 1)

    lag: Any = None
    rate = xp.where(fastest > 0, fastest, 1)
    if any(part.delay is not None for part in parts):
        total = sum(xp.max(part.delay) for part in parts if part.delay is not None)
        lag = total * max(min(part._shape()) for part in parts)
        rate = xp.where(total > 0, 1 / total, rate)
        rate = xp.where(fastest > 0, xp.minimum(rate, fastest / eps**0.5), rate)
    low, high = xp.minimum(slowest, rate) * eps**0.25, xp.maximum(fastest, rate) / eps**0.25

    features = xp.concatenate(known)[:, None]
    width = xp.maximum(xp.abs(features.real), eps**0.4 * xp.abs(features))
    # Of two conjugate poles, the upper gives the edges above the resonance, and the lower those
    # below it.
    near = (
        xp.abs(features.imag) + xp.where(features.imag < 0, -0.9, 1) * width * _POLE_OFFSETS[None]
    )
    across = low * (high / low) ** np.linspace(0, 1, _LOG_EDGES)
    edges = xp.sort(xp.clip(xp.concatenate([near.ravel(), across, *lines]), low, high))
    if lag is not None:
        edges = xp.concatenate(
            [edges, edges[-1] + 2 * np.pi * rate * np.arange(1, _FAR_EDGES + 1) / _FAR_EDGES]
        )
    return Survey(edges.astype(fastest.dtype), poles, closed, lag)


def _state_poles(model: Model) -> Array:
    """The poles, each as often as the model's state space has it."""
    copies = min(model._shape()) if isinstance(model, TransferFunction) else 1
    return namespace(model).tile(model._poles(), copies)


def has_loop_delay(model: Model) -> bool:
    """Whether a delay lies within a loop, so that there is no finite set of poles."""
    if isinstance(model, Feedback):
        return not model._outer_delay()[0]
    return isinstance(model, Series) and (
        has_loop_delay(model.first) or has_loop_delay(model.second)
    )
