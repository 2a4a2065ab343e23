"""The search for a model of one order under a trace, where every shape is fixed.

It is one loop around one descent, since compiling that takes longest. Each pass proposes a start,
descends from it and keeps the result if it is better. Under `vmap` all lanes take the same passes,
and a lane that needs none of them descends for no steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import any_lane, chosen
from msjax._pytree import replace
from msjax.fitting.search.damping import ATTEMPTS, RETREAT, widened
from msjax.fitting.search.descent import Solved, descend
from msjax.fitting.search.family import Family
from msjax.fitting.search.moves import best_addition, losses, without_direct
from msjax.fitting.search.policy import (
    DIRECT_STEPS,
    STEPS,
    TOLERANCE,
    cost_without_direct,
    is_explained,
)
from msjax.fitting.search.starts.delay import group_delays, scan_delays
from msjax.fitting.search.starts.fresh import fresh_start
from msjax.fitting.search.starts.vector_fitting import spread_poles
from msjax.fitting.sections.target import Target
from msjax.models.sections import Sections

# Convention: the kinds of pass of the loop in `search`, numbered as the branches of its switch.
# They make a fresh start, trade a section, drop the feedthrough, damp unresolved poles, and stop.
_FRESH, _TRADE, _DIRECT, _DAMP, _DONE = range(5)
# The search makes these passes in turn, and ends as soon as every lane leaves only noise.
# Tried: 31 of 32 plants of order 6 reach their optimum, whether the list is cut to its first pass,
# cut to its first 6, or has all 11.
_SEARCH = (_FRESH, _TRADE, _TRADE, _FRESH, _TRADE, _TRADE, _FRESH, *[_TRADE] * 4)
# A starting model gets _START_ROUNDS rounds of vector fitting. That is fewer than on the host,
# since a trace cannot stop early. Tried: 31 of 32 noisy plants reach their optimum. 30 do if this
# value, `TRACED_STEPS` and `_MAX_ITERATIONS` in zeros.py are all halved.
_START_ROUNDS = 5


class _State(NamedTuple):
    best: Solved
    explained: Array
    failures: Array  # the number of trades since a pass last lowered the cost
    number: Array  # the index of the present pass, which is the same in all lanes


def search(family: Family, target: Target, order: int, choose_direct: bool) -> Sections:
    """The best model of this order that the passes find."""
    n, size = order - family.fixed_order, family.n_parameters(order)
    planned = [*(_SEARCH if n else _SEARCH[:1]), *[_DIRECT] * choose_direct]
    closing = len(planned) - choose_direct
    passes = np.array([*planned, *[_DAMP] * ATTEMPTS * (n > 1), _DONE])
    starts, delays = np.cumsum(passes == _FRESH) - 1, None
    if family.delay is not None:
        guess = group_delays(target, family.delay)
        delays = scan_delays(family, target, spread_poles(target, n), n, guess, starts[-1] + 1)

    def fresh(state: _State) -> tuple[Sections, Any, Any]:
        k = jnp.asarray(starts)[state.number]
        delay = None if delays is None else delays[k]
        start = fresh_start(family, target, order, delay, _START_ROUNDS, logarithmic=k == 1)
        return start, state.best.cost, ~state.explained * STEPS

    def trade(state: _State) -> tuple[Sections, Any, Any]:
        start = _traded(family, state.best, target, state.failures) if n else state.best.model
        return start, state.best.cost, ~state.explained * STEPS

    def direct(state: _State) -> tuple[Sections, Any, Any]:
        model, cost = state.best.model, state.best.cost
        allowed = cost_without_direct(model, cost, size, target)
        return without_direct(model), allowed, jnp.asarray(DIRECT_STEPS)

    def damp(state: _State) -> tuple[Sections, Any, Any]:
        attempt = state.number - (len(passes) - 1 - ATTEMPTS)
        share = (RETREAT**attempt).astype(target.omega.dtype)
        start, allowed = widened(family, state.best, size, target, state.explained, share)
        wanted = start.least_width.any() & ~state.best.model.least_width.any()
        return start, allowed, wanted * STEPS

    def advance(state: _State) -> _State:
        kind = jnp.asarray(passes)[state.number]
        moves = [functools.partial(_typed, move) for move in (fresh, trade, direct, damp)]
        start, allowed, steps = jax.lax.switch(kind, moves, state)
        idle = ~any_lane(steps > 0)

        def attempt() -> _State:
            solved = descend(start, target, family.limits(start), steps, TOLERANCE)
            better = (steps > 0) & (solved.cost <= allowed) & jnp.isfinite(solved.cost)
            gained = better & (solved.cost < (1 - 2 * TOLERANCE) * state.best.cost)
            explained = jnp.where(better, is_explained(solved.model, size, target), state.explained)
            failures = jnp.where(gained, 0, state.failures + (kind == _TRADE))
            return _State(chosen(better, solved, state.best), explained, failures, state.number)

        state = jax.lax.cond(idle, lambda: state, attempt)
        skip = (state.number < closing) & ~any_lane(~state.explained)
        number = jnp.where(skip, closing, state.number + 1)
        return state._replace(number=jnp.where(idle & (kind == _DAMP), len(passes) - 1, number))

    model = family.sections(spread_poles(target, n), target.lowest).joined(
        family.at_origin(target.omega.dtype)
    )
    blank = Solved.blank(model, target)
    state = _State(blank, jnp.asarray(False), jnp.int32(0), jnp.int32(0))
    state = jax.lax.while_loop(lambda state: state.number < len(passes) - 1, advance, state)
    found = state.best.model
    return replace(found, den=jnp.where(jnp.isfinite(state.best.cost), found.den, jnp.nan))


def _typed(move: Any, state: _State) -> tuple[Sections, Array, Array]:
    """A move's result, cast to the dtypes of the loop's state as `lax.switch` requires."""
    start, allowed, steps = move(state)
    start = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), start, state.best.model)
    return start, jnp.asarray(allowed, state.best.cost.dtype), jnp.asarray(steps, np.int32)


def _traded(family: Family, solved: Solved, target: Target, failures: Array) -> Sections:
    """The model with a pole or a pair of little use replaced by one that the residual asks for.

    Each failure moves on to the next most promising trade.
    """
    model, loss = solved.model, losses(solved.model, solved.root)
    pair, pair_gain = best_addition(family, model, target, 2)
    options = [pair_gain / loss[:, 2]]
    if not family.modal:
        real, real_gain = best_addition(family, model, target, 1)
        # The other possible trades replace a pair by two real poles, or a real pole by another.
        # Each is ranked by the cost that the new poles save, over the cost of losing the old ones.
        options += [real_gain / (loss[:, 2] / 2) * model.paired, *(real_gain / loss[:, :2]).T]
    ratios = jnp.nan_to_num(jnp.stack(options))
    option, k = jnp.divmod(jnp.argsort(-ratios.ravel())[failures % ratios.size], len(loss))
    new = pair
    if not family.modal:
        old = model.taken(k[None])
        stays = (option >= 2) & (np.arange(2) != option - 2)
        # If a pair is replaced by two real poles, the second starts at 4 times the first.
        poles = real.den[:, :1] * real.scale[0] * jnp.where(option == 1, np.array([[1, 4]]), 1)
        scale = jnp.where(option == 1, real.scale, old.scale)
        split = replace(
            old,
            scale=scale,
            paired=real.paired,
            den=jnp.where(stays[None], old.den, poles / scale[0]),
            inputs=jnp.where(stays[None, :, None], old.inputs, real.inputs[:, :1]),
        )
        new = chosen(option == 0, replace(pair, delay=old.delay), split)
    index = jnp.where(
        (np.arange(len(loss)) == k) & (ratios[option, k] > 0), len(loss), np.arange(len(loss))
    )
    return model.joined(new).taken(index)
