"""The exact outputs of a model for any samples of its inputs."""

from typing import Any

import numpy as np

from msjax._arrays import dot, namespace, scanned
from msjax.models.algebra.terms import Term, terms_of
from msjax.models.model import Model
from msjax.models.sampled.hold import Step, step_of
from msjax.models.sampled.system import Digital

# A recursion takes up to _LONGEST_BLOCK samples at once, and fewer if they would have more than
# _BLOCK_VALUES values. Tried, as a timing of a million samples of 3 channels and 28 states: with
# half or twice as long a block the time changes by less than a third.
_LONGEST_BLOCK, _BLOCK_VALUES = 64, 512


def outputs_of(model: Model, u: Any, dt: Any, hold: bool, x0: Any = None) -> Any:
    """(samples, n_y) for inputs (samples, n_u), which were zero before the first sample."""
    if isinstance(model, Digital):
        return recursion(model.A, model.B, model.C, u, x0) + dot(u, model.D.T)
    parts = [_of_term(term, u, dt, hold, x0) for term in terms_of(model)]
    return sum(parts[1:], parts[0])


def _of_term(term: Term, u: Any, dt: Any, hold: bool, x0: Any) -> Any:
    step = step_of(term, dt)
    B, drive, direct = taps(step, u, hold, delayed=term.delay is not None)
    transition = step.change + np.eye(len(B), dtype=B.dtype)
    return recursion(transition, B, step.C, drive, x0) + dot(direct, step.D.T)


def taps(step: Step, u: Any, hold: bool, *, delayed: bool = True) -> tuple[Any, Any, Any]:
    """The matrix and the signals (samples, ·) that move the state, and the input at each sample."""
    xp = namespace(step, u)
    pieces = [(step.level, u)]
    if not hold:
        pieces.append((step.slope, xp.diff(u, axis=0, append=u[-1:])))
    ages = range(1 + delayed)
    signals = [[shifted(x, step.whole + k) if delayed else x for k in ages] for _, x in pieces]
    direct = u
    if delayed:
        late, fraction = step.fraction[None] > 0, step.fraction[None]
        direct = xp.where(late, signals[0][1], signals[0][0])
        direct = direct if hold else direct + (late - fraction) * signals[1][1]
    B = xp.concatenate([gains[k] for gains, _ in pieces for k in ages], axis=1)
    return B, xp.concatenate([x for each in signals for x in each], axis=1), direct


def shifted(values: Any, samples: Any) -> Any:
    """(samples, channels) with each channel later by its own whole number of samples."""
    xp = namespace(values, samples)
    index = (
        np.arange(len(values), dtype=np.int32)[:, None]
        - xp.minimum(samples, len(values)).astype(np.int32)[None]
    )
    return xp.where(index >= 0, xp.take_along_axis(values, xp.maximum(index, 0), axis=0), 0)


def recursion(A: Any, B: Any, C: Any, u: Any, x0: Any = None) -> Any:
    """C·x[k] for x[k+1] = A·x[k] + B·u[k].

    Only the state at the start of each block of samples comes from a loop. Within the blocks all
    outputs follow from two matrix products, so no state is kept for each sample.
    """
    xp, (n, n_u), n_y, n_samples = namespace(A, B, C, u, x0), B.shape, len(C), len(u)
    seen, reached, power = C[None], B[None], A
    while 2 * len(seen) <= min(_LONGEST_BLOCK, _BLOCK_VALUES // max(n_u, n_y), n_samples):
        seen = xp.concatenate([seen, dot(seen, power[None])])
        reached, power = xp.concatenate([dot(power[None], reached), reached]), dot(power, power)
    length = len(seen)
    ago = np.subtract.outer(np.arange(length), np.arange(length))
    impulses = xp.pad(dot(seen, B[None]), ((1, 0), (0, 0), (0, 0)))[np.maximum(ago, 0)]
    blocks = xp.pad(u, ((0, -n_samples % length), (0, 0))).reshape(-1, length * n_u)
    moves = dot(blocks, reached.swapaxes(1, 2).reshape(length * n_u, n))
    start = xp.zeros(n, moves.dtype) if x0 is None else x0
    starts = scanned(lambda x, move: (dot(power, x) + move, x), start, moves)
    forced = dot(blocks, impulses.transpose(1, 3, 0, 2).reshape(length * n_u, length * n_y))
    return (forced + dot(starts, seen.reshape(length * n_y, n).T)).reshape(-1, n_y)[:n_samples]
