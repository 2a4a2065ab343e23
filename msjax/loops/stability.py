"""Whether a model is stable, and how far from it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, dot, each, einsum, epsilon, is_traced, namespace, repeat
from msjax._eigenvalues import eigenvalues
from msjax._linalg import solve_stack
from msjax.loops import delayed
from msjax.loops.connections import members_of, realized
from msjax.loops.delayed import Delayed
from msjax.loops.measured import Measured
from msjax.loops.panels import Panels, refined, searching, stride, wrapped
from msjax.loops.survey import RESOLVED, Survey, has_loop_delay, sample, survey_of
from msjax.models.discrete import pade_element
from msjax.models.model import Model

# The search for the roots of a loop with delays starts from those of a Padé approximation of order
# _PADE_ORDER. Tried: no case changes from half to twice this value; at order 1, the rightmost root
# is not found for 1 of 5 loops.
_PADE_ORDER = 6
# Each root of the Padé approximation is refined by _ROOT_STEPS Newton-like steps on the equation
# with the exact delays. Tried: no case changes from 1 to 16 steps.
_ROOT_STEPS = 8


def verdict(model: Model, survey: Survey) -> Array:
    """1 if the model is stable, 0 if it is not, and NaN if that cannot be decided."""
    xp = namespace(survey)
    measured = [part for part in members_of(model) if isinstance(part, Measured)]
    if measured or has_loop_delay(model):
        return _by_winding(model, survey, sum(part.unstable_poles for part in measured))
    poles = survey.closed
    stable = (poles.real < -8 * epsilon() * xp.abs(poles).max(initial=0)).all()
    return xp.where(xp.isnan(poles).any(), np.nan, stable).astype(survey.edges.dtype)


def _by_winding(model: Model, survey: Survey, unknown_poles: int) -> Array:
    """Count the unstable roots from the phase of det(I + L) · Π(s − p), after Nyquist (1932)."""
    xp = namespace(survey)

    def evaluate(omega: Array) -> tuple[Array, Array, Array]:
        found = sample(model, omega)
        return survey.characteristic(found, omega), found.log.imag, found.quiet

    def skipped(panels: Panels) -> Array:
        return survey.is_wide(panels) & panels.values[2].all(axis=1)

    def rough(panels: Panels) -> Array:
        return (survey.is_wide(panels) | (stride(panels.values[0]) > RESOLVED)) & ~skipped(panels)

    panels, resolved = refined(evaluate, survey.edges, lambda x: rough(x) / x.omega[:, 1])
    (log, own, quiet), last = panels.values, xp.argmax(panels.omega[:, 2])
    turns, known = xp.diff(log.imag, axis=1), xp.diff(own, axis=1) * skipped(panels)[:, None]
    turns = (known + wrapped(turns - known)).sum(axis=1)
    poles, ends = survey.moved()[None], survey.edges[np.array([0, -1]), None]
    by_poles = xp.arctan2(ends - poles.imag, xp.abs(poles.real)) * xp.where(poles.real > 0, -1, 1)
    total = turns.sum() + (by_poles[1] - by_poles[0]).sum() - own[last, 2] * quiet[last, 2]
    unstable = poles.size / 2 - total / np.pi + unknown_poles
    # The count `unstable` is an integer up to small errors, so it is 0 if it is within 0.25 of
    # that. A panel in which det(I + L) still changes too fast after all splitting (`rough`)
    # contains a root on the imaginary axis, which also makes the loop unstable.
    stable = (xp.abs(unstable) < 0.25) & ~rough(panels).any()
    found = xp.where(resolved & (unstable > -0.25), stable, np.nan)
    if survey.lag is None:
        return found
    # If det(I + L) still circles the origin far above all poles, it does so for ever. There are
    # then infinitely many unstable roots.
    endless = (turns * (panels.omega[:, 0] >= survey.far)).sum() < -1.5 * np.pi
    return xp.where(endless & ~quiet[last, 2], 0, found)


def abscissa(model: Model, smoothing: Any) -> Array:
    """The soft maximum of the real parts of the roots, with its first derivatives."""
    xp = namespace(model, smoothing)
    system = realized(model)
    roots, counted, residues = searching(_roots, system)
    if not len(roots):
        return xp.asarray(-np.inf, system.A.dtype)
    largest = xp.where(counted, roots.real, -np.inf).max()
    width = xp.maximum(constant(smoothing), epsilon() * xp.abs(roots).max() + 1e-30)
    below = xp.where(counted, roots.real - largest, 0)
    shares = counted * xp.exp(below / width)
    value = largest + width * xp.log(shares.sum())
    shares = shares / shares.sum()
    entropy = (value - largest - (shares * below).sum()) / width
    # This gives the value its derivative. If the characteristic matrix M(s) changes by dM, a root
    # moves by −tr(R·dM), where R is the residue of M⁻¹ at that root.
    if is_traced(system):
        matrices = jax.vmap(lambda s: _pencil(_first_order(system), s)[0])(roots)
        moving = -einsum("kij,kji->", residues * shares[:, None, None], matrices).real
        moving = moving + smoothing * entropy
        value = value + (moving - constant(moving))
    if not has_loop_delay(model):
        return value
    stable = searching(lambda model: verdict(model, survey_of(model)), model)
    missed = (stable == 0) & (largest < -(epsilon() ** 0.5) * xp.abs(roots).min())
    return xp.where(missed, np.nan, value)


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


def _roots(system: Delayed) -> tuple[Array, Array, Array]:
    """The roots, which of them count, and the residue of M⁻¹ at each."""
    xp = namespace(system)
    eps, k, A = epsilon(), len(system.lags), system.A
    if k:
        scale = xp.abs(eigenvalues(system.without_lags().A)).max(initial=0)
        rates = xp.diag(1 / xp.maximum(system.lags, eps**0.25 / xp.where(scale > 0, scale, 1)))
        parts: Any = zip(
            (rates, rates, np.eye(k), np.eye(k)), pade_element(_PADE_ORDER), strict=True
        )
        a, b, c, d = (xp.kron(x, y).astype(A.dtype) for x, y in parts)
        A = delayed.with_elements(system, Delayed(a, b, c, d, system.lags[:0])).A
    starts = eigenvalues(A)
    if not len(starts):
        return starts, starts != 0, starts[:, None, None]
    floor = eps**0.5 * xp.abs(starts).max() + 1e-30

    def newton(root: Array) -> tuple[Array, Array]:
        """One step of the method of Schröder (1870), which converges at a multiple root too."""
        s = root + (1 + 1j) * eps**0.6 * (xp.abs(root) + floor)
        matrix, slope = _pencil(system, s)
        inverse = solve_stack(matrix, xp.eye(len(matrix), dtype=matrix.dtype))
        ratio = dot(inverse, slope)
        return s - xp.trace(ratio) / (ratio * ratio.T).sum(), inverse / xp.trace(ratio)

    roots = starts
    if k:
        roots = repeat(lambda x: each(newton, x)[0], starts, _ROOT_STEPS)
    again, residues = each(newton, roots)
    close = eps**0.4 * (xp.abs(roots) + floor)
    sound = xp.isfinite(residues).all(axis=(1, 2))
    found, last = xp.isfinite(roots), xp.abs(again - roots)
    if k:
        found = sound & (last <= close)
        # If several starts have converged to one root, keep the one whose last step was smallest.
        same = (xp.abs(roots[:, None] - roots[None]) <= close[None]) & found[None]
        found &= xp.where(same, last[None], np.inf).argmin(axis=1) == np.arange(len(roots))
    residues = xp.where((found & sound)[:, None, None], residues, 0)
    return xp.where(found, roots, 0), found, residues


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
