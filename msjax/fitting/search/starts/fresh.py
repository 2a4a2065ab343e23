"""A model to start a descent from, made from the data alone."""

from typing import Any

from msjax._pytree import replace
from msjax.fitting.search.family import Family
from msjax.fitting.search.starts.records import for_poles, unwarped
from msjax.fitting.search.starts.vector_fitting import (
    admissible,
    relocate,
    spread_poles,
    with_residues,
    without_spare,
)
from msjax.fitting.sections.target import Target
from msjax.fitting.timed.target import RecordTarget
from msjax.models.sections import Sections

# Vector fitting gets SPARE_POLES more poles than are wanted, and the least useful are dropped
# afterwards. They absorb the noise, which would otherwise bias the fit and hide weak modes.
# Tried on 12 noisy plants: 3 more miss their optimum with half as many spare poles, and 2 more with
# twice as many.
SPARE_POLES = 6


def fresh_start(
    family: Family,
    target: Target,
    order: int,
    delay: Any,
    rounds: int,
    *,
    spare: int = SPARE_POLES,
    logarithmic: Any = False,
) -> Sections:
    """Vector fitting at this delay with spare poles, of which the least useful are then dropped."""
    n, data = order - family.fixed_order, target.unmixed().undelayed(delay)
    # Each entry's own residues, and the poles, must leave something to judge by.
    entries = target.shape[0] * target.shape[1]
    room = target.n_values // (entries + 1) - 3 - n
    spare = max(min(spare, room), 0) // 2 * 2 if n else 0
    free, rational, dt = family, data, None
    if isinstance(target, RecordTarget):
        free, rational, dt = for_poles(family, target, delay)
    poles = spread_poles(rational, n + spare, logarithmic=logarithmic)
    poles, _ = relocate(free, rational, poles, n + spare, rounds)
    if spare:
        poles = without_spare(free, rational, poles, n + spare, spare)
    if dt is not None:
        poles = admissible(unwarped(poles, dt), family, data)
    return replace(with_residues(family, data, poles, n), delay=delay)
