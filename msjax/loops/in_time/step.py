"""Step responses, exact in time and in the delays."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from msjax._arrays import (
    constant,
    count,
    dot,
    each,
    einsum,
    epsilon,
    is_traced,
    local,
    namespace,
    numeric,
    repeat,
    to_device,
    to_host,
)
from msjax._linalg import solve_stack
from msjax._pytree import over_stack
from msjax._types import ArrayLike
from msjax.loops.in_time.band_limited import LEAST_SAMPLES, steps_by_spectrum
from msjax.models.algebra.connection import (
    chain,
    has_loop_delay,
    realized,
)
from msjax.models.algebra.delayed import Delayed
from msjax.models.algebra.operations import (
    System,
    stacked_alike,
    system_of,
)
from msjax.models.algebra.terms import Term, terms_of
from msjax.models.model import Model, model_kernel
from msjax.models.sampled.hold import in_samples
from msjax.models.sampled.system import Digital, DiscreteSystem, period_of
from msjax.models.transfer_function import TransferFunction

# A time is split into whole ticks of h = T/2^_TIME_BITS, for the longest time T, and a remainder.
# Derived: the Taylor series of the exponential over that remainder errs by (|p|·h)³/6 at a pole p,
# which is below ε in float64 up to |p|·T = 10⁷.
_TIME_BITS = 40
# The longest time spans at most 2^_CELL_COUNT_BITS cells, which are lengthened if need be.
# Tried: with half as many bits, a response that lasts 10⁴ times the delay errs by more than 10⁻⁴;
# with twice as many, nothing changes.
_CELL_COUNT_BITS = 20
# Within a cell, a delayed signal is a sum of _TERMS Legendre polynomials. Tried: at half this
# value, the step response of a loop with a pole at 100/delay is not resolved; at twice, nothing
# changes.
_TERMS = 6
# The longest delay is divided into this many cells. Each number is used if the one before it does
# not resolve the response. Tried: no case changes from half to twice these values.
_CELLS = (8, 32, 128)
# A larger number from _CELLS is tried only if cells · _TERMS · (number of delays) is at most
# _MAX_DELAY_STATES. The caller's own `cells` has no limit.
# Convention: a limit on memory, of 20 MB for each matrix. It allows 128 cells for two delays.
_MAX_DELAY_STATES = 1600
# A step response y is accepted if max |y − y₂| ≤ _CELL_TOLERANCE · max |y|, where y₂ is computed
# with half as many cells. Tried: no case changes from half to 16 times this value.
_CELL_TOLERANCE = 1e-4


def step_response(
    model: System | DiscreteSystem, t: ArrayLike, *, cells: int | None = None
) -> Float[Array, "... times n_y n_u"]:
    """Compute each output after a unit step on each input at time zero, from rest.

    The times need not be evenly spaced, since each takes a matrix exponential of its own.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: A model, a fit, a `DiscreteSystem`, or a stack. A digital one keeps each sample's
            value until the next.
        t: (times,) in seconds. The response is zero before the step.
        cells: This matters only with a delay inside a loop. The delayed signals are then
            polynomials on `cells` intervals for each delay, and the result is NaN unless half as
            many give the same to four digits. By default 8, and more if a concrete model needs
            them.

    Returns:
        The outputs, (times, n_y, n_u), after the leading axes of a stack.

    Raises:
        ValueError: If `t` is not a vector, a delay is negative, or a concrete model's response
            cannot be resolved.

    Examples:
        >>> lag = ms.TransferFunction([1], [1, 1], delay=0.5)
        >>> print(ms.step_response(lag, [0.4, 1.5, 10.0])[:, 0, 0].round(3))
        [0.    0.632 1.   ]
    """
    model, times = system_of(model), numeric(t, "t")
    if times.ndim > 1 or not times.size:
        raise ValueError(f"t must be a vector of times, but has shape {times.shape}")
    times = times.reshape(-1)
    if (dt := period_of(model)) is not None:
        return _in_samples(model, times, local(dt).ravel()[0])
    if not has_loop_delay(model):
        return _shifted(model, times)
    one = jax.tree.map(lambda x: x[(0,) * model._depth], model) if model._depth else model
    n_lags = len((jax.eval_shape(realized, one) if is_traced(one) else realized(one)).lags)
    affordable = [n for n in _CELLS if n == _CELLS[0] or n * _TERMS * n_lags <= _MAX_DELAY_STATES]
    for n in affordable if cells is None else [count(cells, "cells", minimum=2)]:
        found = _stepped(model, times, cells=n)
        if is_traced(found) or not np.isnan(np.asarray(found)).any():
            return found
    if model._depth:
        return found
    raise ValueError(
        f"{n} cells for each delay do not resolve the step response: the loop has dynamics far "
        "faster than its delay, or grows without bound. Give more cells, or a shorter time"
    )


def superposed(model: Model, samples: Any, dt: Any, hold: bool) -> Array:
    """The response to samples (..., samples, n_u), as a sum of responses to steps and to ramps."""
    # Each time is taken a little late, so that a jump at a sample is seen despite rounding.
    times = (np.arange(samples.shape[-2]) * (1 + 8 * epsilon()) + 1e-9) * dt
    steps, ramps = step_response(model, times), None
    if not hold and period_of(model) is None:
        integrator = TransferFunction(np.eye(model.n_inputs)[:, :, None], [1.0, 0.0])
        ramps = step_response(chain(*stacked_alike([integrator, model])), times)
    if is_traced(steps, samples):
        return _convolved(steps, ramps, samples, dt)
    return to_device(_convolved(*to_host((steps, ramps, samples)), dt))


def _convolved(steps: Any, ramps: Any, samples: Any, dt: Any) -> Array:
    xp, n, lead = namespace(steps, samples), samples.shape[-2], samples.ndim - 2

    def filtered(cumulated: Any, signal: Any) -> Any:
        taps = xp.fft.rfft(
            xp.diff(cumulated, axis=-3, prepend=0 * cumulated[..., :1, :, :]), 2 * n, axis=-3
        )
        taps = taps.reshape(*taps.shape[:-3], *[1] * lead, *taps.shape[-3:])
        spectrum = xp.fft.rfft(signal, 2 * n, axis=-2)[(None,) * (steps.ndim - 3)]
        return xp.fft.irfft((taps * spectrum[..., None, :]).sum(axis=-1), 2 * n, axis=-2)[
            ..., :n, :
        ]

    if ramps is None:
        return filtered(steps, samples)
    # The first value is a step. Each later rise is a ramp of one period, whose response is the mean
    # of the step's over that period.
    first = samples[..., :1, :]
    means = xp.diff(ramps, axis=-3, append=ramps[..., -1:, :, :]) / dt
    return filtered(steps, first + 0 * samples) + filtered(means, samples - first)


def _in_samples(model: Model, times: Any, dt: Any) -> Array:
    """The steps of a digital model."""
    counts = in_samples(times, dt)[0]
    if isinstance(model, Digital):
        return _counted(model, counts)
    wanted = LEAST_SAMPLES if is_traced(counts) else max(LEAST_SAMPLES, 4 * int(counts.max()))
    found = steps_by_spectrum(model, counts, length=1 << (wanted - 1).bit_length())
    if not (is_traced(found) or model._depth or np.isfinite(np.asarray(found)).all()):
        raise ValueError(
            f"this loop is unstable, or has not settled after {wanted // 4} samples. With "
            "hold=False its steps come from its frequency response: check loop.stable, or ask for "
            "a longer time"
        )
    return found


@model_kernel()
def _counted(model: Digital, counts: Array) -> Array:
    def one(model: Digital) -> Array:
        xp, (n, n_u) = namespace(model, counts), model.B.shape
        change = xp.pad(xp.concatenate([model.change, model.B], axis=1), ((0, n_u), (0, 0)))
        start = _at_rest(n + n_u, len(counts), n_u, change)
        digits = _TIME_BITS if xp is not np else int(counts.max(initial=0)).bit_length()
        states = _powers(change, xp.maximum(counts, 0), start, digits)
        outputs = einsum("ia,atj->tij", xp.concatenate([model.C, model.D], axis=1), states)
        return outputs * (counts >= 0)[:, None, None]

    return over_stack(one, model, model._depth)


def _powers(change: Array, counts: Array, states: Array, digits: int) -> Array:
    """(I + change)^count · state for each time, from states (n, times, columns).

    Squaring the change itself, and not the sum, loses no digits however small it is.
    """
    xp = namespace(states)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change, counts, states = carry
        moved = xp.where((counts % 2 == 1)[None, :, None], einsum("ab,btj->atj", change, states), 0)
        # Stop squaring the matrix once no time needs a higher power of it, which could overflow.
        change = xp.where(counts.max() > 1, change, 0)
        return 2 * change + dot(change, change), xp.floor(counts / 2), states + moved

    return repeat(step, (change, counts, states), digits + 1)[2]


def _flow(generator: Array, times: Array, states: Array) -> Array:
    """e^(generator · t) · state for each time, none of them negative."""
    xp = namespace(times)
    tick = constant(xp.where(times.max() > 0, times.max(), 1)) / 2.0**_TIME_BITS
    counts = xp.floor(constant(times) / tick)
    rest, small = (times - counts * tick)[None, :, None], generator * tick
    rate = einsum("ab,btj->atj", generator, states)
    states = states + rest * (rate + rest / 2 * einsum("ab,btj->atj", generator, rate))
    change = small + dot(small, small + dot(small, small) / 3) / 2
    return _powers(change, counts, states, _TIME_BITS)


def _at_rest(size: int, n_times: int, n_u: int, like: Array) -> Array:
    """States whose last entries are the inputs, each of which has its step in turn."""
    xp = namespace(like)
    start = xp.eye(size, n_u, n_u - size, like.dtype)
    return xp.broadcast_to(start[:, None], (size, n_times, n_u))


@model_kernel()
def _shifted(model: Model, times: Array) -> Array:
    """The step response of a model that has no delay inside a loop."""
    xp = namespace(model, times)

    def of_term(term: Term) -> Array:
        A, B, C, D, delay = term
        delay = xp.zeros(1, A.dtype) if delay is None else delay.reshape(-1)
        since, (n, n_u) = (times[None] - delay[:, None]).ravel(), B.shape
        generator = xp.pad(xp.concatenate([A, B], axis=1), ((0, n_u), (0, 0)))
        start = _at_rest(n + n_u, len(since), n_u, generator)
        states = _flow(generator, xp.where(since < 0, 0, since), start)
        outputs = einsum("ia,atj->tij", xp.concatenate([C, D], axis=1), states)
        outputs = xp.where(since[:, None, None] < 0, 0, outputs).reshape(len(delay), -1, *D.shape)
        return (outputs * np.eye(len(delay), dtype=bool)[:, None, None]).sum(axis=0)

    return over_stack(lambda x: sum(map(of_term, terms_of(x))), model, model._depth)


@model_kernel("cells")
def _stepped(model: Model, times: Array, cells: int) -> Array:
    """The step response with inner delays; NaN unless half as many cells give the same."""
    xp = namespace(model, times)

    def one(model: Model) -> Array:
        system = realized(model)
        fine = _by_cells(system, times, cells)
        coarse = _by_cells(*constant((system, times)), cells // 2)
        tolerance = max(_CELL_TOLERANCE, epsilon() ** 0.4)
        return xp.where(xp.abs(fine - coarse).max() <= tolerance * xp.abs(fine).max(), fine, np.nan)

    return over_stack(one, model, model._depth)


def _by_cells(system: Delayed, times: Array, cells: int) -> Array:
    """The method of steps (Bellman and Cooke, 1963), on cells of time of equal length.

    One cell maps the states linearly, so any number of cells is a power of that map.
    """
    xp = namespace(system, times)
    (n_y, n_u), (A, B, C, D, lags) = system.shape, system
    n, k, dtype = len(A), len(lags), A.dtype
    shortest = constant(xp.abs(times).max() + 1e-30) / 2.0**_CELL_COUNT_BITS
    cell = xp.maximum(lags.max() / cells, shortest)

    # Within a cell, the state vector consists of the model's states, the Legendre coefficients of
    # the signals that leave the delays, and the inputs.
    nodes, to_terms, derivative, left = (x.astype(dtype) for x in _legendre())
    now, size = np.kron(np.eye(k, dtype=dtype), left), n + k * _TERMS + n_u
    moving = xp.concatenate([A, dot(B[:, n_u:], now), B[:, :n_u]], axis=1) * cell
    shifting = np.pad(np.kron(np.eye(k, dtype=dtype), derivative), ((0, n_u), (n, n_u)))
    generator = xp.concatenate([moving, shifting])
    reading = xp.concatenate([C, dot(D[:, n_u:], now), D[:, :n_u]], axis=1)
    everything = _at_rest(size, _TERMS + 1, size, generator)
    flows = _flow(generator, xp.append(nodes, 1).astype(dtype), everything)
    sent = einsum("pq,ia,aqb->ipb", to_terms, reading[n_y:], flows[:, :-1])

    # From cell to cell, the state vector consists of the model's states, the Legendre coefficients
    # of the signals that entered the delays in earlier cells, and the inputs.
    arriving = each(functools.partial(_arrival, cells=cells), lags / cell)
    at_once = einsum("ipq,iqb->ipb", arriving[:, :, 0], sent).reshape(k * _TERMS, size)
    own = np.eye(k, dtype=bool)[:, None, :, None, None]
    earlier = (own * arriving[:, :, None, 1:]).reshape(k * _TERMS, -1)
    known = xp.concatenate([at_once[:, :n], earlier, at_once[:, -n_u:]], axis=1)
    received = solve_stack(xp.eye(k * _TERMS, dtype=dtype) - at_once[:, n:-n_u], known)
    whole = xp.eye(known.shape[1], dtype=dtype)
    entry = xp.concatenate([whole[:n], received, whole[-n_u:]])
    older = whole[n:-n_u].reshape(k, cells, _TERMS, -1)[:, :-1]
    history = xp.concatenate([einsum("ipb,bs->ips", sent, entry)[:, None], older], axis=1)
    step = [dot(flows[:n, -1], entry), history.reshape(-1, len(whole)), whole[-n_u:]]

    # Evaluate at each time t, and at t less each delay. An output that comes straight from a delay
    # is read from the signal that entered the delay at that earlier time.
    since = (times[None] - xp.pad(lags, (1, 0))[:, None]).ravel()
    place = xp.where(since < 0, 0, since) / cell
    counts = xp.floor(constant(place))
    start = _at_rest(len(whole), len(since), n_u, whole)
    states = _powers(xp.concatenate(step) - whole, counts, start, _CELL_COUNT_BITS)
    states = _flow(generator, place - counts, einsum("as,stj->atj", entry, states))
    states = xp.where(since[None, :, None] < 0, 0, states).reshape(size, k + 1, -1, n_u)
    direct = xp.concatenate([C[:n_y], 0 * reading[:n_y, n:-n_u], D[:n_y, :n_u]], axis=1)
    late = einsum("ka,aktj->ktj", reading[n_y:], states[:, 1:])
    return einsum("ia,atj->tij", direct, states[:, 0]) + einsum("ik,ktj->tij", D[:n_y, n_u:], late)


def _arrival(lag: Array, cells: int) -> Array:
    """(terms, cells + 1, terms): a delayed signal's coefficients, from those sent earlier."""
    xp = namespace(lag)
    whole = xp.clip(xp.floor(constant(lag)), 0, cells - 1)
    part, (nodes, weights) = lag - whole, (x.astype(lag.dtype) for x in legendre.leggauss(_TERMS))
    to_powers = [np.pad(legendre.leg2poly(x), (0, _TERMS))[:_TERMS] for x in np.eye(_TERMS)]

    def basis(s: Array) -> Array:
        powers = xp.stack([(2 * s - 1) ** j for j in range(_TERMS)])
        return dot(np.array(to_powers, lag.dtype), powers)

    def projected(start: Array | float, length: Array, shift: Array) -> Array:
        s = start + length * (nodes + 1) / 2
        norms = (2 * np.arange(_TERMS, dtype=lag.dtype) + 1)[:, None] * weights[None] / 2
        return length * dot(norms * basis(s), basis(s + shift).T)

    ago = np.arange(cells + 1)[None, :, None]
    later, sooner = projected(part, 1 - part, -part), projected(0.0, part, 1 - part)
    return (ago == whole) * later[:, None] + (ago == whole + 1) * sooner[:, None]


def _legendre() -> tuple[np.ndarray, ...]:
    """On a cell from 0 to 1: Gauss's nodes, and maps from values there to coefficients, from
    coefficients to those of the derivative, and to the value at 0."""
    nodes = legendre.leggauss(_TERMS)[0]
    derivative = np.pad(2 * legendre.legder(np.eye(_TERMS)), ((0, 1), (0, 0)))
    to_terms = np.linalg.inv(legendre.legvander(nodes, _TERMS - 1))
    return (nodes + 1) / 2, to_terms, derivative, (-1.0) ** np.arange(_TERMS)[None]
