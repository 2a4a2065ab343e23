"""What a search along the frequency axis must know of a model: where to look, and what it sees.

Delays turn the response without end, so no grid can follow them. Where a panel is too wide for
that, a bound that is valid for any phase of the delays decides whether it has to be looked into.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, epsilon, namespace, repeat
from msjax._eigenvalues import eigenvalues
from msjax._linalg import adjoint, diagonal, small_product
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.panels import Panels
from msjax.models.algebra.connection import (
    Connection,
    Feedback,
    chain,
    members_of,
    realized,
    single_delays,
    state_poles,
    without_delays,
)
from msjax.models.model import Model, response_of, value_at
from msjax.models.sampled.system import in_s, period_of

# The first panels have edges at about |Im p| ± _POLE_OFFSETS · |Re p|, for each pole p.
# Tried: no case changes from half to twice these values.
_POLE_OFFSETS = np.array([0.37, 1.1, 3.0, 9.0, 30.0])
# Further edges: _LOG_EDGES are spaced logarithmically over the whole range, and _FAR_EDGES evenly
# over one 360° turn of the delays' phase, far above all poles, or else over a digital model's band.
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


def sample(model: Model, omega: Array, shift: Array | None = None) -> Sample:
    """The model at iω, or at `shift` + iω."""
    xp = namespace(model, omega)
    if not isinstance(model, Connection):
        if isinstance(model, Sampled):
            value, bound = model.bounded(omega)
        else:
            value = (
                response_of(model, omega) if shift is None else value_at(model, shift + 1j * omega)
            )
            bound = xp.abs(value)
        return Sample(value, bound, 0j * omega, xp.ones(omega.shape, bool))
    parts = [sample(x, omega, shift) for x in model.parts]
    if not isinstance(model, Feedback):
        return _without_loop(model, parts)
    # Open the loop at the plant's input or output, whichever has the delays. The moduli of the open
    # loop's entries then do not depend on the delays, which makes the bound tight.
    if single_delays(at_inputs := chain(*model.parts)).all():
        rest = sensitivity(_without_loop(at_inputs, parts))
        value, bound = (small_product(parts[0][k], rest[k]) for k in (0, 1))
    else:
        rest = sensitivity(_without_loop(chain(*model.parts[::-1]), parts[::-1]))
        value, bound = (small_product(rest[k], parts[0][k]) for k in (0, 1))
    return rest._replace(value=value, bound=bound)


def _without_loop(model: Connection, parts: list[Sample]) -> Sample:
    xp, (values, bounds, logs, quiet) = namespace(parts), zip(*parts, strict=True)
    value, single = model.combined(values), single_delays(model)
    bound = xp.abs(value)
    if not single.all():
        algebra = lambda x: abs(x).astype(bound.dtype)[None], small_product, operator.add
        bound = xp.where(single[None], bound, model.flow(bounds, *algebra))
    return Sample(value, bound, sum(logs[1:], logs[0]), functools.reduce(operator.and_, quiet))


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
    dt: Array | None  # the period of a digital model, whose poles are folded into its band
    shift: Array | None  # the real part of the line that is followed; the poles are relative to it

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
        ratio = self._factor(s - self.poles[None]) / self._factor(s - moved)
        return found.log + xp.log(xp.where(moved == self.poles[None], 1, ratio).prod(axis=1))

    def phase_of_poles(self, omega: Array) -> Array:
        """That of Π(s − p) over the `moved` poles, but for a constant. It is continuous."""
        xp, poles = namespace(self), self.moved()[None]
        # An unstable pole is mirrored, so that its factor stays in the right half plane.
        sign, gaps = xp.where(poles.real > 0, -1, 1), 1j * omega[:, None] - poles
        phases = xp.angle(self._factor(sign * gaps))
        return (phases if self.dt is None else phases - (sign < 0) * gaps.imag * self.dt).sum(
            axis=1
        )

    def _factor(self, gap: Array) -> Array:
        """s − p, or in a digital model 1 − exp((p − s)·dt)."""
        return gap if self.dt is None else -namespace(gap).expm1(-gap * self.dt)


def survey_of(model: Model, shift: Array | None = None, roots: Array | None = None) -> Survey:
    """Edges that resolve every pole, from far below the slowest to far above the fastest.

    With a `shift` they are for the line Re s = `shift`, and resolve the known `roots` too.
    """
    xp, eps, dt, measured = namespace(model), epsilon(), period_of(model), measured_of(model)
    poles = closed = state_poles(model)
    lines, known = [measured.lines] if measured else [], [poles]
    if measured:
        closed = poles[:0]
    elif shift is not None and roots is not None:
        poles, closed = known = [poles - shift, roots - shift]
    elif isinstance(model, Connection):
        A = realized(without_delays(model)).A
        closed = xp.where(xp.isfinite(A).all(), eigenvalues(xp.nan_to_num(A)), np.nan)
        closed = closed if dt is None else in_s(closed, dt)
        known.append(xp.nan_to_num(closed))
    # Find the slowest pole that is not at zero. Rounding splits a multiple pole at zero by far more
    # than it moves a single one, so in a connection, a part's pole below ε^0.45 times the fastest
    # counts as zero. In a digital model, any pole is rounded relative to the Nyquist frequency.
    sizes = [xp.abs(x) for x in known] + [x[np.array([0, -1])] for x in lines]
    fastest = xp.concatenate(sizes).max(initial=0) if dt is None else np.pi / dt
    floor = eps ** (1.5 if dt is None else 0.7) * fastest
    slow = [xp.where(fastest > 0, xp.maximum(x, floor), np.inf) for x in sizes]
    least = eps**0.45 if len(sizes) > 1 else 8 * eps
    slow[0] = xp.where(sizes[0] > least * fastest, sizes[0], np.inf)
    slowest = xp.concatenate(slow).min(initial=np.inf) * (eps**0.15 if lines else 1)

    lag, rate = None, xp.where(fastest > 0, fastest, 1)
    if (total := _total_delay(model)) is not None:
        lag = total * max(min(part._shape()) for part in members_of(model))
        rate = xp.where(total > 0, 1 / total, rate)
        rate = xp.where(fastest > 0, xp.minimum(rate, fastest / eps**0.5), rate)
    low, high = xp.minimum(slowest, rate) * eps**0.25, xp.maximum(fastest, rate) / eps**0.25

    features = xp.concatenate(known)[:, None]
    if dt is not None:
        # The band ends just below the Nyquist frequency, where a controller may have a pole. Each
        # state may be a sample of delay, which turns the phase by π across the band.
        high, features = (1 - eps**0.6) * fastest, xp.concatenate([features, features.conj()])
        lines = [
            *lines,
            high * np.linspace(0, 1, _FAR_EDGES + 4 * len(poles), dtype=sizes[0].dtype),
        ]
    width = xp.maximum(xp.abs(features.real), eps**0.4 * xp.abs(features))
    # Of two conjugate poles, the upper gives the edges above the resonance, and the lower those
    # below it.
    near = (
        xp.abs(features.imag) + xp.where(features.imag < 0, -0.9, 1) * width * _POLE_OFFSETS[None]
    )
    across = low * (high / low) ** np.linspace(0, 1, _LOG_EDGES)
    edges = xp.sort(xp.clip(xp.concatenate([near.ravel(), across, *lines]), low, high))
    if lag is not None and dt is None:
        edges = xp.concatenate(
            [edges, edges[-1] + 2 * np.pi * rate * np.arange(1, _FAR_EDGES + 1) / _FAR_EDGES]
        )
    return Survey(edges.astype(sizes[0].dtype), poles, closed, lag, dt, shift)


def _total_delay(model: Model) -> Any:
    """The sum of each part's longest delay, with a hold as one sample; None if there is none."""
    xp, delays = namespace(model), []
    for part in members_of(model):
        if isinstance(part, Sampled):
            inner = _total_delay(part.plant)
            delays.append(part.latency + part.dt + (0 if inner is None else inner))
        elif part.delay is not None:
            delays.append(xp.max(part.delay))
    return sum(delays[1:], delays[0]) if delays else None
