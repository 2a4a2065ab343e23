"""The H2 and H∞ norms."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import constant, dot, epsilon, is_traced, namespace, repeat
from msjax._linalg import solve_stack
from msjax._pytree import over_stack, replace
from msjax.loops.panels import Panels, refined, sag, searching
from msjax.loops.peaks import of_stable, peak
from msjax.loops.stability import verdict
from msjax.loops.survey import Survey, sample, survey_of
from msjax.models.algebra.connection import (
    Connection,
    has_loop_delay,
    realized,
    undelayed,
)
from msjax.models.algebra.operations import (
    System,
    system_of,
)
from msjax.models.algebra.terms import terms_of
from msjax.models.model import Model, model_kernel, response_of
from msjax.models.sampled.system import Digital, DiscreteSystem, period_of

# The H2 integral splits its panels for at most _INTEGRAL_ROUNDS rounds.
# Tried: no case changes from 1/16 to 16 times this value.
_INTEGRAL_ROUNDS = 128


def h2_norm(model: System | DiscreteSystem) -> Float[Array, "..."]:
    """Compute the H2 norm, which is the RMS of the output when the inputs are unit white noise.

    A delay at the inputs or outputs does not change it. With a delay inside a loop it is an
    integral of the exact response, to about six digits.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: A model, a fit, a `DiscreteSystem`, or a stack.

    Returns:
        One number, or one for each member of a stack. It is infinite if the model is unstable or,
        in continuous time, has a feedthrough. It then has zero derivatives.

    Raises:
        ValueError: If the model is a `Parametric` one, has more zeros than poles, or has a negative
            delay.

    Examples:
        >>> print(ms.h2_norm(ms.TransferFunction([2], [1, 2])).round(4))
        1.0
    """
    system = system_of(model)
    if isinstance(system, Connection) and period_of(system) is not None:
        raise ValueError("this sampled loop has no states, and so no H2 norm: use hinf_norm")
    return decided(_h2(system))


def hinf_norm(model: System | DiscreteSystem) -> Float[Array, "..."]:
    """Compute the H∞ norm, which is the largest singular value over all frequencies.

    The search starts from the poles, so it finds a peak however sharp. The derivatives are those at
    the peak.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: A model, a fit, a `DiscreteSystem`, or a stack.

    Returns:
        One number, or one for each member of a stack. It is infinite if the model is unstable, and
        then has zero derivatives.

    Raises:
        ValueError: If the model is a `Parametric` one, has more zeros than poles, or has a negative
            delay.

    Examples:
        >>> round(float(ms.hinf_norm(ms.TransferFunction([4], [1, 0.4, 4]))), 3)
        5.025
    """
    return decided(_hinf(system_of(model)))


def decided(value: Array) -> Array:
    """Return the value, but raise if it is one concrete NaN, which means that a search failed."""
    if not is_traced(value) and not value.ndim and np.isnan(np.asarray(value)):
        raise ValueError(
            "the loop could not be resolved. With a delay, its gain must fall below one at high "
            "frequencies: give the controller a roll-off. With an FRF as the plant, check "
            "unstable_poles, rigid_body and integrators. Otherwise check the model for NaN, and "
            "use float64"
        )
    return value


@model_kernel()
def _hinf(model: Model) -> Array:
    def one(model: Model) -> Array:
        if not has_loop_delay(model) and period_of(model) is None:
            terms_of(model)  # Raises for an improper model, whose norm no search would reach.
        return peak(undelayed(model), sample, response_of)

    return over_stack(one, model, model._depth)


@model_kernel()
def _h2(model: Model) -> Array:
    function = _by_integral if isinstance(model, Connection) else _by_gramian
    return over_stack(function, undelayed(model), model._depth)


def _root(square: Array) -> Array:
    xp = namespace(square)
    return xp.where(square <= 0, 0, xp.sqrt(xp.where(square <= 0, 1, square)))


def _by_gramian(model: Model) -> Array:
    """The H2 norm from the controllability Gramian, by the doubling method of Smith (1968).

    Cayley's transform makes the Gramian a series, and each step doubles the number of its terms.
    """
    xp = namespace(model)

    def search(model: Model) -> tuple[Array, Array]:
        survey = survey_of(model)
        return verdict(model, survey), xp.sqrt(survey.edges[0] * survey.edges[-1])

    (stable, rate), system = searching(search, model), realized(model)
    identity = xp.eye(len(system.A), dtype=rate.dtype)
    if isinstance(model, Digital):
        start = dot(system.B, system.B.T), xp.where(stable == 1, model.A, 0)
    else:
        back = solve_stack(identity - xp.where(stable == 1, system.A / rate, -identity), identity)
        gain = dot(back, system.B)
        start = 2 / rate * dot(gain, gain.T), 2 * back - identity

    def doubled(state: tuple[Array, Array]) -> tuple[Array, Array]:
        gramian, step = state
        return gramian + dot(dot(step, gramian), step.T), dot(step, step)

    gramian, _ = repeat(doubled, start, round(-np.log2(epsilon())) + 4)
    square = (dot(system.C, gramian) * system.C).sum()
    if isinstance(model, Digital):
        return of_stable(stable, _root(square + (system.D**2).sum()))
    return of_stable(stable, xp.where(system.D.any(), np.inf, _root(square)))


def _by_integral(model: Any) -> Array:
    """The H2 norm as the root of ∫ ‖G(iω)‖² dω / π over ω > 0, for a model with inner delays."""
    xp = namespace(model)
    stable, omega, weights, wide, resolved, direct = searching(_quadrature, model)

    def integral(model: Model, weights: Array) -> Array:
        values = response_of(model, omega)
        return (weights * (values.real**2 + values.imag**2).sum(axis=(1, 2))).sum()

    # Where the delays' phase turns too fast for the nodes (`wide`), the delays count as constants
    # in derivatives. Their effect on the integral averages out there, but is large at each node.
    square = integral(model, weights * ~wide) + integral(
        model.mapped(_with_fixed_delay), weights * wide
    )
    norm = xp.where(resolved, _root(square / np.pi), np.nan)
    return of_stable(stable, xp.where(direct, np.inf, norm))


def _with_fixed_delay(model: Model) -> Model:
    return replace(model, delay=constant(model.delay))


def _quadrature(model: Model) -> tuple[Array, ...]:
    """The stability verdict, and the nodes and weights of an adaptive Simpson's rule.

    Three flags follow: which nodes are too far apart to follow the delays, whether the integral has
    converged, and whether the model has a feedthrough.
    """
    xp = namespace(model)
    survey: Survey = survey_of(model)

    def evaluate(omega: Array) -> tuple[Array, Array]:
        found = sample(model, omega)
        power, bound = ((xp.abs(x) ** 2).sum(axis=(1, 2)) for x in found[:2])
        return power, xp.where(found.quiet, bound, np.inf)

    def weights(panels: Panels) -> Array:
        return panels.width[:, None] * np.array([[1, 4, 1]], panels.omega.dtype) / 6

    def errors(panels: Panels) -> Array:
        """Each panel's error over the integral. Simpson's rule errs by about the sag squared."""
        power, bound = panels.values
        smooth = sag(power) ** 2 / (power.max(axis=1) + 1e-37)
        # The sag vanishes at an inflection though the error does not, so add a term from the slope.
        smooth += 1e-2 * (power[:, 2] - power[:, 0]) ** 4 / (power.max(axis=1) ** 3 + 1e-37)
        error = xp.where(survey.is_wide(panels), (bound - power).max(axis=1), smooth)
        return panels.width * error / ((weights(panels) * power).sum() + 1e-37)

    least = epsilon() ** 0.6
    panels, _ = refined(evaluate, survey.edges, lambda x: errors(x) - least, _INTEGRAL_ROUNDS)
    (power, bound), omega = panels.values, panels.omega
    # The first and last nodes get the extra weight ω, for the integral outside the panels. Below
    # them ‖G‖² is constant, and above them it falls as 1/ω² or faster.
    ends = np.arange(omega.size)[:, None] == xp.stack([omega.argmin(), omega.argmax()])[None]
    beyond = ends.any(axis=1) * omega.ravel()
    top, before = omega.argmax(), xp.abs(omega - omega.max() / 4).argmin()
    direct = xp.minimum(bound, 1e30).ravel()[top] > 0.5 * power.ravel()[before] + 1e-37
    resolved = errors(panels).sum() < epsilon() ** 0.25
    wide = xp.repeat(survey.is_wide(panels) | (omega[:, 0] >= survey.edges[-1] / 2), 3)
    nodes = omega.ravel(), weights(panels).ravel() + beyond
    return verdict(model, survey), *nodes, wide, resolved, direct
