"""Whether a model is stable."""

import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, namespace
from msjax.loops.digital import measured_of
from msjax.loops.panels import Panels, refined, stride, wrapped
from msjax.loops.survey import RESOLVED, Survey, sample
from msjax.models.algebra.connection import Connection, has_loop_delay
from msjax.models.model import Model


def verdict(model: Model, survey: Survey) -> Array:
    """1 if the model is stable, 0 if it is not, and NaN if that cannot be decided."""
    xp, digital = namespace(survey), survey.dt is not None
    if has_loop_delay(model) or measured_of(model) or (digital and isinstance(model, Connection)):
        return by_winding(model, survey)[0]
    poles = survey.closed
    stable = (
        poles.real < -8 * epsilon() * xp.abs(poles).max(initial=survey.edges[-1] * digital)
    ).all()
    return xp.where(xp.isnan(poles).any(), np.nan, stable).astype(survey.edges.dtype)


def by_winding(model: Model, survey: Survey) -> tuple[Array, Panels]:
    """The `verdict` from the phase of det(I + L) · Π(s − p), after Nyquist (1932); and the panels.

    In a digital loop each s − p is 1 − exp((p − s)·dt), and the axis ends at the Nyquist frequency.
    """
    xp, measured = namespace(survey), measured_of(model)

    def evaluate(omega: Array) -> tuple[Array, Array, Array]:
        found = sample(model, omega, survey.shift)
        return survey.characteristic(found, omega), found.log.imag, found.quiet

    def skipped(panels: Panels) -> Array:
        return survey.is_wide(panels) & panels.values[2].all(axis=1)

    def rough(panels: Panels) -> Array:
        return (survey.is_wide(panels) | (stride(panels.values[0]) > RESOLVED)) & ~skipped(panels)

    panels, resolved = refined(evaluate, survey.edges, lambda x: rough(x) / x.omega[:, 1])
    (log, own, quiet), last = panels.values, xp.argmax(panels.omega[:, 2])
    turns, known = xp.diff(log.imag, axis=1), xp.diff(own, axis=1) * skipped(panels)[:, None]
    turns = (known + wrapped(turns - known)).sum(axis=1)
    # The phase has been followed up to `reach`, which is the last edge if the search has ended.
    reach = xp.where(rough(panels) & panels.divisible, panels.omega[:, 0], survey.edges[-1]).min()
    by_poles = survey.phase_of_poles(xp.stack([survey.edges[0], reach]))
    total = (turns * (panels.omega[:, 0] < reach)).sum() + by_poles[1] - by_poles[0]
    n = survey.poles.size
    if survey.dt is None:
        end = n * np.pi / 2 + own[last, 2] * quiet[last, 2]
    else:
        # A plant that contains its hold need not be real at the Nyquist frequency. The contour then
        # crosses the real axis by the shortest way.
        end = wrapped(2 * own[last, 2]) / 2
    unstable = (end - total) / np.pi + (measured.unstable_poles if measured else 0)
    # The count `unstable` is an integer up to small errors, so it is 0 if it is within 0.25 of
    # that. A panel in which det(I + L) still changes too fast after all splitting (`rough`)
    # contains a root on the imaginary axis, which also makes the loop unstable.
    stable = (xp.abs(unstable) < 0.25) & ~rough(panels).any()
    found = xp.where(resolved & (unstable > -0.25), stable, np.nan)
    # Delays only ever turn the phase back, and each of the n poles and n zeros of L turns it
    # forward by at most π. A phase that has fallen further than that cannot recover, however long
    # the search would go on. Four more turns allow for where the delays' terms take over.
    beyond_recovery = total < -np.pi * (2 * n + 8)
    return xp.where(beyond_recovery & (measured is None), 0, found), panels
