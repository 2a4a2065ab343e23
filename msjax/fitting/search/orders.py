"""The search for the best model of one order, and for the best order."""

import itertools
from dataclasses import replace

import numpy as np

from msjax.fitting.result import Candidate
from msjax.fitting.search.criterion import Judge, distortion_weighted
from msjax.fitting.search.moves import losses
from msjax.fitting.search.pool import Pool
from msjax.fitting.search.refine import SMALL_ORDER, refine
from msjax.fitting.search.sections import Family, Sections
from msjax.fitting.search.target import Target

# Exploring on more lines costs time and finds little. The last word is on all of them.
_EXPLORED_LINES = 600


def best_of_order(family: Family, target: Target, order: int) -> Sections:
    """The best model of this order that the search finds."""
    pool = Pool(family, target.thinned(max(_EXPLORED_LINES, 10 * order)))
    pool.afresh(order)
    if order not in pool.best or (order <= SMALL_ORDER and not pool.explains(order)):
        pool.afresh(order, logarithmic=True)
    if order in pool.best:
        pool.exchange(order, blindly=True)
    if order not in pool.best or (order <= SMALL_ORDER and not pool.explains(order)):
        for rung in _ladder(pool, order):
            _climb(pool, rung)
        # Spare poles take up what the structure cannot describe, and free the others.
        pool.afresh(order + 2)
        pool.prune(pool.best.get(order + 2), 2)
        _require_found(order in pool.best)
        pool.exchange(order, blindly=True)
    if pool.target is not target:
        start, pool = pool.best[order], Pool(family, target)
        pool.offer(start)
        pool.exchange(order, blindly=False)
    return _without_needles(pool.best[order], target)


def best_order(
    family: Family, target: Target, highest: int, multiple: int
) -> tuple[Sections, tuple[Candidate, ...]]:
    """The model with the lowest criterion among orders that are a `multiple`, and all compared."""
    explored = Pool(family, target.thinned(max(_EXPLORED_LINES, 10 * highest)))
    judge, afresh_from = Judge(target, multiple, highest), 0
    for rung in _ladder(explored, highest):
        # Vector fitting anew is the dearest step, so large orders take it at intervals.
        afresh = rung <= SMALL_ORDER or (rung >= afresh_from and rung % 2 == 0)
        afresh_from = int(1.25 * rung) if afresh else afresh_from
        _climb(explored, rung, afresh=afresh)
        for degree in explored.degrees if rung <= SMALL_ORDER else ():
            explored.prune(explored.best.get(rung), degree)
        leader = judge.leader(explored)
        if leader and rung - leader >= (2 if explored.explains(leader) else 8) + multiple:
            break
    _require_found(leader > 0)
    # An order too high often just makes up for a local minimum below it.
    for order in (leader - 2, leader - 1):
        if order in explored.best and order <= SMALL_ORDER and explored.explains(leader):
            explored.exchange(order, blindly=True)
    pool = explored if explored.target is target else Pool(family, target)
    leader = _settle(judge, explored, pool, highest)
    if not judge.noise_limited():
        # Unweighted for distortion, spare poles would earn their place by following it.
        # Those of the leader already hide some, so a simpler model that is nearly as good shows it.
        first, enough = judge, 2 * judge.models[leader].cost
        simplest = min(order for order, model in first.models.items() if model.cost <= enough)
        reweighted = distortion_weighted(target, first.models[simplest])
        judge, pool = Judge(reweighted, multiple, highest), Pool(family, reweighted)
        for order, model in first.models.items():
            if order <= SMALL_ORDER or abs(order - leader) <= 2:
                pool.offer(model)
        leader = _settle(judge, pool, pool, highest)
    models = judge.models | {leader: refine(judge.models[leader], target)}
    costs = {n: float(target.line_costs(model.error(target)).sum()) for n, model in models.items()}
    return models[leader], tuple(c._replace(cost=costs[c.order]) for c in judge.candidates())


def _settle(judge: Judge, explored: Pool, pool: Pool, highest: int) -> int:
    """Try the leader's neighbours in `pool`, until the lead no longer changes."""
    settled: set[int] = set()
    while (leader := judge.leader(explored, pool)) not in settled:
        settled.add(leader)
        model = pool.best[leader] if leader in pool.best else pool.offer(explored.best[leader])
        for degree, move in itertools.product(pool.degrees, (pool.grow, pool.prune)):
            if move == pool.prune or leader + degree <= highest:
                move(model, degree)
            if judge.leader(pool) != leader:
                break
    return leader


def simplest_feedthrough(model: Sections, target: Target) -> Sections:
    """The model without its feedthrough, unless the data speak for one."""
    family = replace(model.family, feedthrough=False)
    plain = replace(model, family=family, feedthrough=0 * model.feedthrough)
    allowed = len(model.feedthrough) * target.price(model.cost)
    # A few steps show it, unless the feedthrough is large and so needed anyway.
    plain = refine(plain, target, max_steps=6)
    return plain if plain.cost <= model.cost + allowed else model


def _ladder(pool: Pool, highest: int) -> range:
    return range(pool.family.fixed_order or min(pool.degrees), highest + 1, min(pool.degrees))


def _climb(pool: Pool, order: int, *, afresh: bool = True) -> None:
    for degree in pool.degrees if order <= SMALL_ORDER else (2 - order % 2,):
        pool.grow(pool.best.get(order - degree), degree)
    if order not in pool.best or (afresh and not pool.explains(order)):
        pool.afresh(order)


def _require_found(found: bool) -> None:
    if not found:
        raise ValueError("no model has a finite cost on these data: check the FRF and its std")


def _without_needles(model: Sections, target: Target) -> Sections:
    """Make the modes that only follow noise too wide to hide a peak between two lines."""
    size = model.family.n_parameters(model.order + 2) - model.family.n_parameters(model.order)
    # Twice the usual price, since the search has picked the best of very many places.
    price = 2 * size * target.price(model.cost)
    sections = list(model.sections)
    narrow = 0
    for k, loss in enumerate(losses(model, target)[:-1]):
        section = sections[k]
        if section.degree == 2 and loss < price:
            width = 2 * float(target.spacing(np.abs(section.poles()).max())) / section.scale
            sections[k] = replace(section, least_width=min(width, 1.0))
            narrow += section.values[1] < sections[k].least_width
    tamed = replace(model, sections=tuple(sections))
    tamed = refine(tamed, target) if narrow else tamed
    return tamed if tamed.cost <= model.cost + narrow * price else model
