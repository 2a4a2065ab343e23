"""The search on the host: for the best model of one order, and for the best order."""

import itertools

from msjax.fitting.result.fit import Candidate
from msjax.fitting.search.criterion import Judge, distortion_weighted
from msjax.fitting.search.damping import ATTEMPTS, RETREAT, widened
from msjax.fitting.search.descent import Solved, descend
from msjax.fitting.search.family import Family
from msjax.fitting.search.moves import without_direct
from msjax.fitting.search.policy import DIRECT_STEPS, cost_without_direct, is_explained
from msjax.fitting.search.pool import Pool, Progress, refine
from msjax.fitting.search.trust import likeliest, with_noise
from msjax.fitting.sections.target import Target
from msjax.fitting.timed.target import RecordTarget
from msjax.models.sections import Sections

# Models are sought on at most max(_EXPLORED_LINES, _LINES_A_STATE·order) lines.
# Tried: a plant on 1500 lines is found from half to twice either value.
_EXPLORED_LINES, _LINES_A_STATE = 600, 10
# The search goes on for _PATIENCE orders beyond the best so far. The key is whether the best
# model's residual is white.
# Tried: 4 test plants get their true order with half to twice these values.
_PATIENCE = {True: 2, False: 8}
# Starting anew by vector fitting is slow, so above SMALL_ORDER it is done only when the order has
# grown by the factor _AFRESH_RATIO since the last time.
# Tried: a plant of order 20 gets its true order with values from 1.125 to 1.5.
_AFRESH_RATIO = 1.25
# On nearly exact data, `_chain` refines each order by _CHAIN_STEPS Newton steps, or until the
# decrement is _CHAIN_TOLERANCE·cost. Tried: with half to twice either value, exact data of 1/√(1 +
# s) are matched to a relative error of 10⁻⁶.
_CHAIN_STEPS, _CHAIN_TOLERANCE = 40, 1e-6
# The level of distortion is estimated from the residual of the lowest order whose cost is at most
# _NEARLY_BEST times that of the order with the best criterion.
# Tried: the two test FRFs that this applies to get their true order from half to twice this value.
_NEARLY_BEST = 2
# A model without the feedthrough is not refined if it has no prospect of winning: that is, if its
# cost − _DECREMENT_FACTOR·decrement is above the highest cost at which it would be preferred.
# Tried on 5 plants: no result changes at half or twice this value.
_DECREMENT_FACTOR = 3
# Convention: a step shows at most about _SURE_ORDER poles.
_SURE_ORDER = 3


def explored(target: Target, order: int) -> Target:
    """The lines on which to look for a model. The final descent uses all of them."""
    return target.thinned(max(_EXPLORED_LINES, _LINES_A_STATE * order))


def best_of_order(family: Family, target: Target, order: int, progress: Progress) -> Solved:
    """The best model of this order that the search finds."""
    pool = Pool(family, explored(target, order), progress)

    def unfinished() -> bool:
        settled = order > pool.small or _is_sure(pool, order) or pool.is_smooth(order)
        return order not in pool.best or not settled

    pool.afresh(order)
    if unfinished():
        pool.afresh(order, spare=0, logarithmic=True)
    if order in pool.best:
        pool.exchange(order, blindly=not pool.is_smooth(order))
    if unfinished():
        for rung in _ladder(pool, order):
            _climb(pool, rung)
        # Fit two more poles than wanted, and then drop the least useful section. Spare poles absorb
        # what the structure cannot describe, so that the others can move to the true poles.
        pool.afresh(order + 2)
        pool.prune(pool.best.get(order + 2), 2)
        _require_found(order in pool.best)
        pool.exchange(order, blindly=True)
    if pool.is_smooth(order):
        pool.best[order] = _chain(Pool(family, pool.target, progress), order)
    if pool.target is not target:
        start, pool = pool.best[order].model, Pool(family, target, progress)
        _require_found(pool.offer(start) is not None)
        pool.exchange(order, blindly=False)
    return pool.best[order]


def _chain(pool: Pool, order: int) -> Solved:
    """The model for data that are smooth to many digits, on which no descent quite converges.

    Each order starts from the one below as well as afresh, by the same steps whatever order is
    wanted. So a higher order cannot fit worse.
    """
    for rung in _ladder(pool, order):
        pool.grow(pool.best.get(rung - min(pool.degrees)), min(pool.degrees))
        if not pool.explains(rung):
            pool.afresh(rung, clean=True)
        if pool.is_clean(rung):
            model, bounds = pool.best[rung].model, pool.family.limits(pool.best[rung].model)
            pool.best[rung] = descend(
                model, pool.target, bounds, _CHAIN_STEPS, _CHAIN_TOLERANCE, newton=True
            )
            damped = without_needles(pool.family, pool.best[rung], pool.target)
            if all(damped.cost < known.cost for n, known in pool.best.items() if n < rung):
                pool.best[rung] = damped
    _require_found(order in pool.best)
    return pool.best[order]


def best_order(
    family: Family,
    target: Target,
    has_scale: bool,
    span: tuple[int, int],
    multiple: int,
    progress: Progress,
) -> tuple[Solved, tuple[Candidate, ...], dict[int, Sections]]:
    """The model with the lowest criterion among orders that are a `multiple`, and all compared.

    Also the model of each order that was tried. `span` has the lowest and the highest allowed.
    """
    highest = span[1]
    first, records = (
        Pool(family, explored(target, highest), progress),
        isinstance(target, RecordTarget),
    )
    judge, afresh_from = (
        Judge(family, target, "stated" if has_scale else "unknown", multiple, span),
        0,
    )
    for rung in _ladder(first, highest):
        if rung % 2 and multiple == 1 and first.is_costly(rung) and rung < highest:
            continue
        afresh = rung <= first.small or (rung >= afresh_from and rung % 2 == 0)
        afresh_from = int(_AFRESH_RATIO * rung) if afresh else afresh_from
        _climb(first, rung, afresh=afresh)
        for degree in first.degrees if rung <= first.small else ():
            first.prune(first.best.get(rung), degree)
        leader = judge.leader(first)
        if leader and rung - leader >= _PATIENCE[first.explains(leader)] + multiple:
            break
    _require_found(leader > 0)
    # Try trades at the two orders below the best, since a higher order often wins only because the
    # fit of a lower one is stuck in a local minimum.
    for order in (leader - 2, leader - 1):
        if order in first.best and order <= first.small and first.explains(leader):
            first.exchange(order, blindly=True)
    pool = first if first.target is target else Pool(family, target, progress)
    leader = _settle(judge, first, pool, highest)
    if not judge.noise_limited() and (found := _reweighted(judge, first, leader)):
        # Compare the orders again with weights that allow for distortion or colour, or spare poles
        # would win by fitting it.
        reweighted, near = found
        again = Judge(family, reweighted, "sure", multiple, span, target)
        pool = Pool(family, reweighted, progress)
        for order, model in judge.models.items():
            if order <= pool.small or abs(order - near) <= 2:
                pool.offer(model)
        other = _settle(again, pool, pool, highest)
        if not records or pool.explains(other):
            judge, leader = again, other
    solved = refine(family, judge.models[leader], judge.target if records else target)
    costs = {n: target.cost(model) for n, model in judge.models.items()} | {
        leader: target.cost(solved.model) if records else solved.cost
    }
    tried = {n: x.model for n, x in first.best.items()} | judge.models
    return (
        solved,
        tuple(c._replace(cost=float(costs[c.order])) for c in judge.candidates()),
        dict(sorted(tried.items())),
    )


def _reweighted(judge: Judge, pool: Pool, leader: int) -> tuple[Target, int] | None:
    """The target with the noise that the models leave, and the order to search around.

    None if that noise is not to be trusted.
    """
    if isinstance(judge.target, RecordTarget):
        sound = {n: model for n, model in judge.models.items() if pool.explains(n)}
        order = likeliest(judge.family, sound, judge.target) if sound else leader
        target, refused = with_noise(judge.family, judge.models[order], judge.target)
        return None if refused else (target, order)
    # The level comes from the residual of a simpler model, since the best has fitted some of it.
    enough = _NEARLY_BEST * judge.costs[leader]
    simplest = min(order for order, cost in judge.costs.items() if cost <= enough)
    return distortion_weighted(judge.target, judge.models[simplest], judge.variance()), leader


def _settle(judge: Judge, first: Pool, pool: Pool, highest: int) -> int:
    """Try the leader's neighbours in `pool`, until the lead no longer changes."""
    settled: set[int] = set()
    while (leader := judge.leader(first, pool)) not in settled:
        settled.add(leader)
        solved = pool.best[leader] if leader in pool.best else pool.offer(first.best[leader].model)
        for degree, move in itertools.product(pool.degrees, (pool.grow, pool.prune)):
            if move == pool.prune or leader + degree <= highest:
                move(solved, degree)
            if judge.leader(pool) != leader:
                break
    return leader


def simplest_feedthrough(family: Family, solved: Solved, target: Target) -> Solved:
    """The model without its feedthrough, unless the data speak for one."""
    size = family.n_parameters(solved.model.order)
    allowed = cost_without_direct(solved.model, solved.cost, size, target)
    plain = refine(family, without_direct(solved.model), target, 0)
    if plain.cost - _DECREMENT_FACTOR * plain.solution.decrement <= allowed:
        plain = refine(family, plain.model, target, DIRECT_STEPS)
    return plain if plain.cost <= allowed else solved


def without_needles(family: Family, solved: Solved, target: Target) -> Solved:
    """The model with its unresolved poles damped."""
    size = family.n_parameters(solved.model.order)
    explained = is_explained(solved.model, size, target)
    for attempt in range(ATTEMPTS):
        start, allowed = widened(family, solved, size, target, explained, RETREAT**attempt)
        if not start.least_width.any():
            break
        damped = refine(family, start, target)
        if damped.cost <= allowed:
            return damped
    return solved


def _ladder(pool: Pool, highest: int) -> range:
    """The orders that the family can have, up to `highest`."""
    return range(pool.family.fixed_order or min(pool.degrees), highest + 1, min(pool.degrees))


def _climb(pool: Pool, order: int, *, afresh: bool = True) -> None:
    """Reach this order by adding a section to a lower one, and then from a fresh start."""
    for degree in pool.degrees if order <= pool.small else (2 - order % 2,):
        pool.grow(pool.best.get(order - degree), degree)
    if order not in pool.best or (afresh and not _is_sure(pool, order)):
        pool.afresh(order)


def _is_sure(pool: Pool, order: int) -> bool:
    """Whether only noise is left. After a step, a poor model can seem to leave coloured noise."""
    return pool.explains(order) and (order > _SURE_ORDER or not pool.target.has_steps)


def _require_found(found: bool) -> None:
    if not found:
        raise ValueError("no model has a finite cost on these data: check the FRF and its std")
