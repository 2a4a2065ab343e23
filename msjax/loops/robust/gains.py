"""The largest gain of a closed-loop transfer at each frequency, over all plants G + L·Δ·R.

As Δ runs through the unit ball, the transfer M₂₂ + M₂₁·Δ·(I − M₁₁·Δ)⁻¹·M₁₂ runs through a ball of
matrices. Its largest gain is a convex minimum over one multiplier, by the S-procedure, which is
exact for one full complex block; see Packard and Doyle (1993).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from msjax._arrays import constant, epsilon, is_traced, namespace, repeat
from msjax._linalg import adjoint, diagonal
from msjax.loops.panels import summit
from msjax.loops.survey import Sample, largest_gain, sensitivity
from msjax.models.algebra.connection import closed_by

# Convention: until its minimum is bracketed, the multiplier changes by at most exp(_LONGEST_STEP).
_LONGEST_STEP = 6.0


class Plants(NamedTuple):
    """G, and for a set also L and R, at some frequencies."""

    response: Any
    left: Any = None
    right: Any = None

    def transposed(self) -> "Plants":
        sides = self.response, self.right, self.left
        return Plants(*(x if x is None else x.swapaxes(1, 2) for x in sides))


class Blocks(NamedTuple):
    """A closed-loop transfer with Δ pulled out. Without a set, only `nominal` is given."""

    nominal: Any  # M₂₂
    inner: Any = None  # M₁₁
    into: Any = None  # M₁₂, from the transfer's input to Δ
    out_of: Any = None  # M₂₁, from Δ to the transfer's output


class Ball(NamedTuple):
    """The matrices `centre` + A·Δ·B, with `left` = A·A* and `right` = B*·B."""

    centre: Any
    left: Any
    right: Any


class _Tried(NamedTuple):
    """A point in the search for the multiplier, at each line."""

    v: Any
    value: Any
    excess: Any
    slope: Any


def blocks_of(names: Sequence[str], weights: Sequence[Any], plants: Plants, K: Any) -> Blocks:
    """The stack of some of S, T, KS, GS, K and L = G·K, each after its weight or None.

    The name "robustness" stands for M₁₁ itself. K and L do not vary with Δ.
    """
    xp, (G, left, right) = namespace(plants, K), plants
    loop = _times(G, K)
    unit = xp.broadcast_to(xp.eye(loop.shape[1], dtype=loop.dtype), loop.shape)
    S = closed_by(loop, unit)
    KS = _times(K, S)

    def stacked(parts: dict[str, Any]) -> Any:
        rows = zip(names, weights, strict=True)
        return xp.concatenate([_weighted(w, parts[name]) for name, w in rows], axis=1)

    if left is not None:
        sent, SL = _times(right, KS), _times(S, left)
        inner = -_times(sent, left)
        if names[0] == "robustness":
            return Blocks(inner)
    products = {"T": (loop, S), "GS": (S, G)}
    own = {name: _times(*products[name]) for name in products if name in names}
    nominal = stacked({"S": S, "KS": KS, "K": K, "L": loop, **own})
    if left is None or {*names} <= {"K", "L"}:
        return Blocks(nominal)
    KSL = _times(K, SL)
    out_of = stacked({"S": -SL, "T": SL, "KS": -KSL, "GS": SL, "K": 0 * KSL})
    return Blocks(nominal, inner, right - _times(sent, G) if "GS" in names else sent, out_of)


def log_gain(blocks: Blocks, squarings: Any) -> Any:
    """(lines,) the logarithm of the worst largest singular value; infinite where ‖M₁₁‖ ≥ 1.

    It is a smooth upper bound. Where n singular values meet it is too high by log(n)/2^(`squarings`
    + 1), and elsewhere it is exact.
    """
    xp = namespace(blocks)
    if blocks.inner is None:
        X = (
            blocks.nominal
            if blocks.nominal.shape[1] >= blocks.nominal.shape[2]
            else adjoint(blocks.nominal)
        )
        return _log_largest(_times(adjoint(X), X), squarings) / 2
    inner = constant(blocks.inner)
    bounded = _soft_maximum(_times(adjoint(inner), inner), squarings)[0] < 0
    ball = ball_of(blocks._replace(inner=blocks.inner * bounded[:, None, None]))
    return xp.where(bounded, _log_farthest(ball, squarings), np.inf)


def ball_of(blocks: Blocks) -> Ball:
    """All values of the transfer, where ‖M₁₁‖ < 1."""
    nominal, inner, into, out_of = blocks
    before = _resolvent(_times(inner, adjoint(inner)))
    after = _resolvent(_times(adjoint(inner), inner))
    passed = _times(before, into)
    return Ball(
        nominal + _times(_times(out_of, adjoint(inner)), passed),
        _times(_times(out_of, after), adjoint(out_of)),
        _times(adjoint(into), passed),
    )


def bound_of(names: Sequence[str], weights: Sequence[Any], plants: Plants, K: Any, G: Any) -> Any:
    """(lines,) a bound on the worst gain for any phases of the delays, from the moduli `G`.

    The part of the transfer that remains as the loop's gain falls keeps its phases, so the bound
    becomes tight at high frequencies.
    """
    xp, own = namespace(plants, K), abs(K)
    loop = _times(G, own)
    _, S, _, quiet = sensitivity(Sample(loop, loop, 0 * loop[:, 0, 0], loop[:, 0, 0] >= 0))
    T, unit = _times(loop, S), xp.broadcast_to(xp.eye(S.shape[1], dtype=S.dtype), S.shape)
    GS, KS = _times(S, G), _times(own, S)

    def gain(parts: dict[str, Any], modulus: Any = abs) -> Any:
        rows = zip(names, weights, strict=True)
        stack = [_weighted(w if w is None else modulus(w), parts[name]) for name, w in rows]
        return largest_gain(xp.concatenate(stack, axis=1))

    if plants.left is not None:
        sent, SL = _times(abs(plants.right), KS), _times(S, abs(plants.left))
        inner = largest_gain(_times(sent, abs(plants.left)))
        if names[0] == "robustness":
            return xp.where(quiet, inner, np.inf)
    lasting = {"S": unit, "T": 0 * T, "KS": K, "GS": 0 * GS, "K": K, "L": 0 * T}
    rest = {"S": T, "T": T, "KS": _times(own, T), "GS": GS, "K": 0 * own, "L": loop}
    bound = gain(lasting, lambda w: w) + gain(rest)
    if plants.left is not None and not {*names} <= {"K", "L"}:
        KSL = _times(own, SL)
        into = abs(plants.right) + _times(sent, G) if "GS" in names else sent
        out_of = gain({"S": SL, "T": SL, "KS": KSL, "GS": SL, "K": 0 * KSL})
        bound, quiet = bound + out_of * largest_gain(into) / (1 - inner), quiet & (inner < 1)
    return xp.where(quiet, bound, np.inf)


def _weighted(weight: Any, values: Any) -> Any:
    if weight is None:
        return values
    return weight * values if weight.shape[1:] == (1, 1) else _times(weight, values)


def _times(a: Any, b: Any) -> Any:
    """a·b at each line. Unlike `small_product`, a reduction is not copied into each of its uses,
    which makes this long chain of products twice as fast to compile and to run."""
    if not is_traced(a, b):
        return a @ b
    return (a[:, :, :, None] * b[:, None]).sum(axis=2)


def _resolvent(gram: Any) -> Any:
    """(I − gram)⁻¹ at each line, for Hermitian matrices with eigenvalues below 1."""
    matrices = np.eye(gram.shape[1], dtype=gram.real.dtype)[None] - gram
    return _traced_inverse(matrices) if is_traced(gram) else _eliminated(matrices)


def _eliminated(matrices: Any) -> Any:
    """The inverses by Gauss-Jordan elimination, in a loop that is compiled only once."""
    xp, index = namespace(matrices), np.arange(matrices.shape[1], dtype=np.int32)

    def step(state: tuple) -> tuple:
        matrices, k = state
        here, column = index == k, matrices[:, :, k][:, :, None]
        row = xp.where(here[None], 1, matrices[:, k])[:, None] * (1 / column[:, k, None].real)
        rest = xp.where(here[None, None], 0, matrices) - column * row
        return xp.where(here[None, :, None], row, rest), k + 1

    return repeat(step, (matrices, np.int32(0)), len(index))[0]


_traced_inverse = jax.custom_jvp(_eliminated)
_traced_inverse.defjvps(lambda change, inverse, _: -_times(_times(inverse, change), inverse))


@np.errstate(divide="ignore", invalid="ignore")  # An open bracket has no secant.
def _log_farthest(ball: Ball, squarings: Any) -> Any:
    """The logarithm of the largest gain in a ball C + A·Δ·B.

    Its square is the least, over τ > ‖A‖², of the largest eigenvalue of C*·(I − A·A*/τ)⁻¹·C +
    τ·B*·B. The search is over v, with τ = ‖A‖²·(1 + eᵛ), and takes as many steps as there are
    `squarings`. Any v gives an upper bound.
    """
    xp, tiny = namespace(ball), np.finfo(ball.centre.real.dtype).tiny ** 0.5
    size = xp.exp(_log_largest(ball.left, squarings))[:, None, None]
    ball = Ball(ball.centre, ball.left / size, ball.right * size)

    def gram(ball: Ball, v: Any) -> tuple[Any, Any, Any]:
        tau = (1 + xp.exp(v))[:, None, None]
        moved = _times(_resolvent(ball.left / tau), ball.centre)
        return _times(adjoint(ball.centre), moved) + tau * ball.right, moved, tau

    fixed = constant(ball)

    def step(state: tuple) -> tuple:
        v, best, low, high, k = state
        H, moved, tau = gram(fixed, v)
        value, weight = _soft_maximum(H, squarings)
        # The minimum is where Δ's output has the size of its input. `excess` is the logarithm of
        # their ratio, which falls as v rises, and in one channel is linear in v.
        output = _times(adjoint(moved), _times(fixed.left, moved)) / tau**2
        sent, received = (xp.maximum(_inner(weight, x), 0) + tiny for x in (output, fixed.right))
        here = _Tried(v, value, xp.log(sent / received) / 2, (received - sent) * xp.exp(v))
        best = _where(value < best.value, here, best)
        low, high = _where(here.excess > 0, here, low), _where(here.excess > 0, high, here)
        # The secant of `excess` finds a smooth minimum, and the crossing of the tangents a corner.
        width, bracketed = high.v - low.v, (low.value < np.inf) & (high.value < np.inf)
        corner = (low.value - high.value + high.slope * width) / ((high.slope - low.slope) * width)
        share = xp.where(k % 2 == 0, corner, low.excess / (low.excess - high.excess))
        within = low.v + width * xp.clip(xp.nan_to_num(share), 0, 1)
        onward = v + xp.clip(1.5 * here.excess, -_LONGEST_STEP, _LONGEST_STEP)
        return xp.where(bracketed, within, onward), best, low, high, k + 1

    centre, reach = _inner(fixed.centre, fixed.centre), diagonal(fixed.right).real.sum(axis=1)
    v = xp.clip(xp.log((centre + tiny) / (reach + tiny)) / 2, -12, 40)
    none = _Tried(v, 0 * v + np.inf, 0 * v, 0 * v)
    v = repeat(step, (v, none, none, none, np.int32(0)), squarings)[1].v
    # A parabola through three close nodes follows the minimum as it moves, which second derivatives
    # need.
    nodes = xp.concatenate([v + k * epsilon(v) ** 0.3 for k in (-1, 0, 1)])
    thrice = Ball(*(xp.concatenate([x, x, x]) for x in ball))
    values = _log_largest(gram(thrice, nodes)[0], squarings).reshape(3, -1) / 2
    level = constant(values[1]) + 1
    return level - summit(level[None] - values, 2.0)


def _where(flags: Any, first: _Tried, second: _Tried) -> _Tried:
    return _Tried(
        *(namespace(flags).where(flags, a, b) for a, b in zip(first, second, strict=True))
    )


def _inner(a: Any, b: Any) -> Any:
    """Re tr(a*·b) at each line."""
    return (a.real * b.real + a.imag * b.imag).sum(axis=(1, 2))


def _soft_maximum(gram: Any, squarings: Any) -> tuple[Any, Any]:
    """log (Σ λ^q)^(1/q) over the eigenvalues, with q = 2^`squarings` + 1, and its gradient."""
    xp, n = namespace(gram, squarings), gram.shape[1]
    gram = gram + np.finfo(gram.real.dtype).tiny ** 0.5 * np.eye(n, dtype=gram.real.dtype)[None]
    trace = diagonal(gram).real.sum(axis=1)
    if n == 1:
        return xp.log(trace), 1 / gram

    def square(state: tuple) -> tuple:
        power, log, share = state
        trace = _inner(power, power)
        power = _times(power, power) * (1 / trace)[:, None, None]
        return power, log + xp.log(trace) * share / 2, share / 2

    start = gram * (1 / trace)[:, None, None], xp.log(trace), xp.ones((), trace.dtype)
    power, log, share = repeat(square, start, squarings)
    last = _inner(power, gram)
    return (log + xp.log(last) * share) / (1 + share), power * (1 / last)[:, None, None]


def _log_largest(gram: Any, squarings: Any) -> Any:
    """The value of `_soft_maximum`, whose derivative does not go back through the squarings."""
    if is_traced(gram):
        return _differentiable(gram, squarings)
    return _soft_maximum(gram, squarings)[0]


_differentiable = jax.custom_jvp(lambda gram, squarings: _soft_maximum(gram, squarings)[0])


@_differentiable.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    value, weight = _soft_maximum(*primals)
    return value, _inner(weight, tangents[0])
