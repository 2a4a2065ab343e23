"""Why a search may have ended in a poor model, from cheap trials of what it was not allowed."""

import dataclasses

import numpy as np

from msjax._pair import Pair
from msjax._pytree import replace
from msjax._text import in_both_units
from msjax.fitting.search.descent import Solved
from msjax.fitting.search.family import Family
from msjax.fitting.search.orders import explored
from msjax.fitting.search.policy import is_explained, worth
from msjax.fitting.search.pool import SMALL_ORDER, Pool, refine
from msjax.fitting.search.starts.vector_fitting import relocate, spread_poles, with_residues
from msjax.fitting.sections.target import Target
from msjax.frf.noise.weights import split, unsplit

# A fit is in doubt if its residual is not white, and cost > _POOR·Σ|data|².
# Tried: no case changes from half to twice this value.
_POOR = 1e-4
# A model that may be unstable is fitted to _UNSTABLE_LINES lines. There is a warning if its cost is
# at most _UNSTABLE_RATIO times the stable model's, or if it leaves white noise at a lower price.
# Convention: the lines are a limit on work, and the ratio is half the rms error.
_UNSTABLE_LINES = 150
_UNSTABLE_RATIO = 0.25
# Convention: poles form a cluster within this share of their modulus and of the lowest line.
_CLUSTER = 0.01
# Vector fitting tries both signs of the phase with at most these numbers of poles, lines and
# rounds. The given sign is wrong if its misfit exceeds _WRONG_SIGN_RATIO times the other's.
# Tried: no case changes from half to twice any of these values.
_PHASE_POLES, _PHASE_LINES, _PHASE_ROUNDS = 24, 300, 6
_WRONG_SIGN_RATIO = 5
# A pole within the band is a resonance if ζ < _RESONANT_DAMPING. Tried: no case changes from half
# to 16 times this value. At 1/16 of it, `identify` no longer notices that mode shapes are complex,
# or that the outputs are velocities.
_RESONANT_DAMPING = 0.3
# Mode shapes count as complex if the cost with real shapes exceeds _COMPLEX_RATIO times the cost
# with complex ones. Tried: no case changes from half to 16 times this value.
_COMPLEX_RATIO = 2


def _is_poor(family: Family, solved: Solved, target: Target, share: float = _POOR) -> bool:
    size = family.n_parameters(solved.model.order)
    return solved.cost > share * target.squares() and not is_explained(solved.model, size, target)


def reversed_phase(family: Family, solved: Solved, target: Target) -> str | None:
    """A caution if stable models fit the complex conjugate of the data far better."""
    n = min(_PHASE_POLES, len(target.omega) // target.stride // 3)
    if not family.stable or n < 2 or not _is_poor(family, solved, target):
        return None
    data = target.unmixed().thinned(_PHASE_LINES)
    values = split(data.response)
    mirrored = replace(data, response=unsplit(Pair(values.real, -values.imag)))
    free = dataclasses.replace(family, feedthrough=True)
    by_decade = data.omega[len(data.omega) // 2] < 0.2
    poles = spread_poles(data, n, logarithmic=by_decade)
    given, other = (relocate(free, x, poles, n, _PHASE_ROUNDS)[1] for x in (data, mirrored))
    squares = ((data.response * np.tile(data.line_weight, 2)) ** 2).sum()
    if given <= max(_WRONG_SIGN_RATIO * other, _POOR / 10 * squares):
        return None
    return (
        f"the data fit {np.sqrt(given / max(other, 1e-6 * given)):.0f} times as closely with their "
        "phase reversed. Check the sign of the imaginary part or of the phase: a file may hold "
        "minus either. If the plant is unstable, pass stable=False"
    )


def instability(family: Family, solved: Solved, target: Target, unit: float) -> str | None:
    """A caution if the data want a pole that `stable` forbids. `unit` scales ω to rad/s."""
    model = solved.model
    poles = model.poles()[(np.arange(2)[None] < model.degrees[:, None]) & model.moving[:, :1]]
    if not family.stable or not len(poles):
        return None
    # A stable model imitates an unstable pole with a cluster of poles, or with one at the bound.
    reach = _CLUSTER * (abs(poles) + target.lowest)
    copies = np.tril(abs(poles[:, None] - poles[None]) < reach[:, None], -1).any(axis=1)
    pressed = copies.any() or (abs(poles.real) < _CLUSTER * reach).any()
    poor = (pressed or model.order <= SMALL_ORDER) and _is_poor(family, solved, target)
    order = min(model.order - int(copies.sum()) * (not poor), SMALL_ORDER)
    if not (pressed or poor):
        return None
    few = target.thinned(_UNSTABLE_LINES)
    pool = Pool(dataclasses.replace(family, stable=False), few, lambda _: None)
    pool.afresh(order)
    if (best := pool.best.get(order)) is None:
        return None
    poles, cost, size = (
        best.model.poles().ravel(),
        few.cost(solved.model),
        family.n_parameters(order),
    )
    poles = poles[(poles.real > 0) & (abs(poles) <= 1)]
    saved = family.n_parameters(solved.model.order) - size
    better = cost - best.cost > (2 - saved) * worth(best.cost, size, few)
    if not (
        len(poles)
        and better
        and (best.cost < _UNSTABLE_RATIO * cost or is_explained(best.model, size, few))
    ):
        return None
    if saved and best.cost >= _UNSTABLE_RATIO * cost:
        # An order that was too high saves parameters too, so a stable model gets the same chance.
        (rival := Pool(family, few, lambda _: None)).afresh(order)
        other = rival.best.get(order)
        if other and other.cost - best.cost < 4 * worth(best.cost, size, few):
            return None
    how = f"{min(np.sqrt(cost / (best.cost + 1e-300)), 1e3):.2g} times as closely"
    return (
        f"an unstable model of order {order}, with a pole near "
        f"{in_both_units(float(unit * abs(poles).min()))}, fits these data {how}. If the plant is "
        "unstable, pass stable=False; if not, check the sign of the phase"
    )


def kind_of_modes(family: Family, solved: Solved, target: Target) -> tuple[int, str | None]:
    """The `derivative` that suits a modal model best, and a caution if the shapes are complex.

    A state space can describe modes of any derivative and any shapes. So its resonances are found,
    and each kind of model is fitted from those.
    """
    order, few = solved.model.order - family.fixed_order, explored(target, solved.model.order)
    plain = len(_resonances(solved, target)) == order // 2
    if plain and not _is_poor(family, solved, target, 1e-14):
        return family.derivative, None
    general = dataclasses.replace(family, numerator="states", derivative=0, feedthrough=True)
    pool = Pool(general, few, lambda _: None)
    pool.afresh(order + family.fixed_order)
    if not pool.best or not len(poles := _resonances(found := next(iter(pool.best.values())), few)):
        return family.derivative, None
    delay, poles = found.model.delay, np.c_[poles, poles.conj()]

    def cost(kind: Family) -> float:
        start = with_residues(kind, few.unmixed().undelayed(delay), poles, poles.size)
        return float(np.nan_to_num(refine(kind, replace(start, delay=delay), few).cost, nan=np.inf))

    costs = np.array([cost(dataclasses.replace(family, derivative=k)) for k in range(3)])
    free = cost(general)
    margin = 4 * worth(free, general.n_parameters(poles.size), few)
    best = (
        int(costs.argmin())
        if costs.min() < costs[family.derivative] - margin
        else family.derivative
    )
    if costs[best] <= _COMPLEX_RATIO * free + margin * len(poles):
        return best, None
    return best, (
        "the modal structure has real shapes, but these data have complex ones, or a delay: with "
        f"the same resonances a state space fits them {np.sqrt(costs[best] / free):.2g} times as "
        "closely. Modes may be doubled, and their damping wrong. Use "
        'structure="state_space", whose modes have complex shapes'
    )


def _resonances(solved: Solved, target: Target) -> np.ndarray:
    """The lightly damped poles within the band, with only the lowest of any that overlap."""
    poles = solved.model.poles()[:, 0]
    size = np.abs(poles)
    poles = poles[
        (np.abs(poles.real) < _RESONANT_DAMPING * size) & (size >= target.lowest) & (size <= 1)
    ]
    poles = poles[np.argsort(poles.imag)]
    return poles[np.diff(poles.imag, prepend=-np.inf) > np.abs(poles.real) / 2]
