"""The rightmost root of a characteristic equation, with or without delays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import (
    chosen,
    constant,
    dot,
    each,
    einsum,
    epsilon,
    namespace,
    repeat,
    repeat_while,
)
from msjax._eigenvalues import eigenvalues
from msjax._linalg import solve_stack
from msjax.loops.panels import searching, wrapped
from msjax.loops.stability import by_winding
from msjax.loops.survey import survey_of
from msjax.models.algebra.connection import has_loop_delay, realized, without_delays
from msjax.models.algebra.delayed import Delayed, with_pade
from msjax.models.model import Model
from msjax.models.sampled.system import Digital, in_s

# The search for the roots of a loop with delays starts from those of a Padé approximation of order
# _PADE_ORDER. Tried: no case changes from half to twice this value, or at order 1.
_PADE_ORDER = 6
# Each start is refined by _ROOT_STEPS Newton-like steps on the equation with the exact delays.
# Tried on 40 random loops: none changes from half to twice this value.
_ROOT_STEPS = 8
# The roots are counted along at most _MOST_COUNTS lines. Derived: every second count halves the
# interval in which the abscissa lies, which then falls by 2⁻²⁴, to the tolerance of a root.
_MOST_COUNTS = 48
# Convention: a limit on work. Of a digital system's poles only the _MOST_POLES largest count, since
# a delay adds one for each of its samples.
_MOST_POLES = 32


class _Roots(NamedTuple):
    """Roots of det M(s), of which those that are `found` count, each once."""

    values: Array
    found: Array

    @property
    def rightmost(self) -> Array:
        xp = namespace(self)
        return self.values[xp.where(self.found, self.values.real, -np.inf).argmax()]


def abscissa(model: Model, smoothing: Any) -> Array:
    """The soft maximum of the real parts of the roots, with its first derivatives."""
    xp, delayed = namespace(model, smoothing), has_loop_delay(model)
    system = realized(model if delayed else without_delays(model))
    if not len(system.A) + len(system.lags):
        return xp.asarray(-np.inf, system.A.dtype)
    if delayed:
        (roots, counted), sure = searching(_counted_roots, model)
    else:
        roots = searching(lambda x: eigenvalues(x.A), system)
        counted, sure = xp.isfinite(roots), True
    poles, factor = roots, 1.0
    if isinstance(model, Digital):
        # The roots are those of z − 1, and the poles p have z = exp(p·dt).
        kept = xp.argsort(-xp.abs(1 + roots))[:_MOST_POLES]
        roots, counted, dt = roots[kept], counted[kept], constant(model.dt)
        poles, factor = in_s(roots, dt), 1 / (xp.where(roots == -1, 1, 1 + roots) * dt)
    largest = xp.where(counted, poles.real, -np.inf).max()
    width = xp.maximum(constant(smoothing), epsilon() * xp.abs(poles).max() + 1e-30)
    below = xp.where(counted, poles.real - largest, 0)
    shares = counted * xp.exp(below / width)
    value = largest + width * xp.log(shares.sum())
    if xp is not np:
        shares = shares / shares.sum()
        mean = largest + (shares * below).sum()
        # This gives the value its derivative. If the characteristic matrix M(s) changes by dM, a
        # root moves by −tr(R·dM), where R is the residue of M⁻¹ at that root.
        residues = searching(_residues, system, roots) * (shares * factor)[:, None, None]
        matrices = jax.vmap(lambda s: _pencil(_first_order(system), s)[0])(roots)
        moving = smoothing * (value - mean) / width - einsum("kij,kji->", residues, matrices).real
        if isinstance(model, Digital):
            moving = moving + mean * dt / model.dt
        value = value + (moving - constant(moving))
    return xp.where(sure, value, np.nan)


def _counted_roots(model: Model) -> tuple[_Roots, Array]:
    """Roots that include the rightmost, and whether a count has confirmed that.

    Nyquist's criterion along the line Re s = σ counts the roots to its right. There must be none
    just right of the best root. If there are, the count shows where they lie, and Newton's method
    starts from there. Halving the interval in turn brings the line close to the rightmost root.
    """
    xp, system, eps = namespace(model), realized(model), epsilon()
    rate = xp.abs(eigenvalues(system.without_lags().A)).max(initial=0)
    starts = eigenvalues(with_pade(system, _PADE_ORDER, eps**0.25 / xp.where(rate > 0, rate, 1)).A)
    floor, longest = _floor(starts), system.lags.max()

    def margin(roots: _Roots) -> Array:
        # The roots of a chain lie 2π/delay apart, and their real parts differ by far less.
        size = xp.abs(roots.rightmost) + floor
        return eps**0.5 * xp.minimum(size, 1 / longest) + eps**0.7 * size

    def searches(state: tuple) -> Array:
        roots, low, high, n = state
        return (high - xp.maximum(low, roots.rightmost.real) > 2 * margin(roots)) & (
            n < _MOST_COUNTS
        )

    def count(state: tuple) -> tuple:
        roots, low, high, n = state
        beside = roots.rightmost.real + margin(roots)
        least = xp.maximum(low, beside)
        farther = xp.where(high < np.inf, (least + high) / 2, least + 2.0 ** (n // 2) / longest)
        line = xp.where((n % 2 == 0) & (beside > low), beside, farther).astype(rate.dtype)
        survey = survey_of(model, line, xp.where(roots.found, roots.values, roots.rightmost))
        clear, panels = by_winding(model, survey)
        # Near a root on the right the phase of the characteristic function falls fast, and near one
        # on the left it rises. The roots farthest right lie where the loop's gain is highest.
        log, omega = panels.values[0], panels.omega
        own = survey.phase_of_poles(omega[:, 2]) - survey.phase_of_poles(omega[:, 0])
        turn = wrapped(xp.diff(log.imag, axis=1)).sum(axis=1) + own
        usable = (panels.width > 0) & ~survey.is_wide(panels)
        slope = xp.where(usable, turn / xp.where(usable, panels.width, 1), 0)
        signs = xp.stack([-slope, slope, log.real[:, 1]])
        near = line + 1j * omega[xp.nan_to_num(signs).argmax(axis=1), 1]
        roots = _polished(system, xp.concatenate([near, near.conj()]), floor, roots)
        # A line with too many roots to its right cannot be followed to its end, and is passed too.
        return roots, *chosen(clear == 1, (low, line), (line, high)), n + 1

    first = _polished(system, starts, floor), 0 * rate - np.inf, 0 * rate + np.inf, xp.int32(0)
    roots, _, high, _ = repeat_while(searches, count, first)
    # A multiple root is found to fewer digits than the count resolves.
    size = xp.abs(roots.rightmost) + floor
    return roots, high - roots.rightmost.real <= 2 * eps**0.25 * size


def _polished(system: Delayed, starts: Array, floor: Array, known: _Roots | None = None) -> _Roots:
    """The roots that Newton's method reaches. With `known` ones, as many of the rightmost."""
    xp = namespace(system, starts)

    def step(roots: Array) -> Array:
        return each(lambda root: _newton(system, root, floor)[0], roots)

    roots = repeat(step, starts, _ROOT_STEPS)
    # Schröder's step also vanishes where det M is stationary, so Newton's own step is the test.
    roots, last = each(lambda root: _newton(system, root, floor)[::2], roots)
    close = epsilon() ** 0.4 * (xp.abs(roots) + floor)
    found = last <= close
    if known is not None:
        roots, found = (xp.concatenate(x) for x in zip(known, (roots, found), strict=True))
        last = xp.pad(last, (len(known.values), 0))
        close = epsilon() ** 0.4 * (xp.abs(roots) + floor)
    # If several starts have converged to one root, keep the one whose last step was smallest.
    same = (xp.abs(roots[:, None] - roots[None]) <= close[None]) & found[None]
    found &= xp.where(same, last[None], np.inf).argmin(axis=1) == np.arange(len(roots))
    kept = xp.argsort(xp.where(found, -roots.real, np.inf))[: len(known.values if known else roots)]
    return _Roots(xp.where(found, roots, 0)[kept], found[kept])


def _floor(roots: Array) -> Array:
    """The size below which a root's tolerances no longer shrink with it."""
    return epsilon() ** 0.5 * namespace(roots).abs(roots).max() + 1e-30


def _newton(system: Delayed, root: Array, floor: Array) -> tuple[Array, Array, Array]:
    """One step of Schröder (1870), which converges at a multiple root too.

    The other results are the residue of M⁻¹, and the length of Newton's step.
    """
    xp = namespace(system, root)
    s = root + (1 + 1j) * epsilon() ** 0.6 * (xp.abs(root) + floor)
    matrix, slope = _pencil(system, s)
    inverse = solve_stack(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    ratio = dot(inverse, slope)
    trace = xp.trace(ratio)
    return s - trace / (ratio * ratio.T).sum(), inverse / trace, 1 / xp.abs(trace)


def _residues(system: Delayed, roots: Array) -> Array:
    residues = jax.vmap(lambda root: _newton(system, root, _floor(roots))[1])(roots)
    return jnp.where(jnp.isfinite(residues).all(axis=(1, 2), keepdims=True), residues, 0)


def _pencil(system: Delayed, s: Array) -> tuple[Array, Array]:
    """M(s), which is singular at each root of the characteristic equation, and dM/ds."""
    xp = namespace(system, s)
    (n_y, n_u), (A, B, C, D, lags) = system.shape, system
    late = xp.exp(-s * lags)[None]
    matrix = xp.block([
        [s * np.eye(len(A), dtype=bool) - A, -B[:, n_u:] * late],
        [-C[n_y:], np.eye(len(lags), dtype=bool) - D[n_y:, n_u:] * late],
    ])  # fmt: skip
    slope = xp.concatenate([B[:, n_u:], D[n_y:, n_u:]]) * late * lags[None]
    return matrix, xp.concatenate([np.eye(len(matrix), len(A), dtype=bool), slope], axis=1)


@jax.custom_jvp
def _first_order(system: Delayed) -> Delayed:
    """The system, for a result whose second derivatives would be wrong: they become NaN."""
    return system


@_first_order.defjvp
def _(primals: tuple[Delayed], tangents: tuple[Delayed]) -> tuple[Delayed, Delayed]:
    one = _spoiling(sum(x.sum() for x in primals[0]))
    return primals[0], jax.tree.map(lambda x: x * one, tangents[0])


@jax.custom_jvp
def _spoiling(x: Array) -> Array:
    """The number 1, with a derivative of NaN."""
    return jnp.ones_like(x)


_spoiling.defjvps(lambda tangent, value, x: tangent * np.nan)
