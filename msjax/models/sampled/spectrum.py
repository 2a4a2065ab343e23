"""What a state space does to the DFT of its input's samples, with any delay.

A delay of `age` − `share` samples shifts the input by `age` whole samples, and reads the state
`share` of a sample later. That is the modified z-transform of Jury (1958).
"""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from msjax._arrays import dot, namespace
from msjax._linalg import exp_minus_identity
from msjax.models.sampled.hold import in_samples

# Between its samples an input is held, joined by straight lines, or (False) band-limited.
Hold: TypeAlias = bool | Literal["linear"]


class Driving(NamedTuple):
    """The state's DFT is ((ζI − `matrix`)⁻¹·`drive` + `level` + `slope`·ζ)·lag·U.

    ζ and the lag are from `point` and `lag`. All but `matrix` have a first axis for the delays.
    """

    matrix: Any
    drive: Any
    level: Any
    slope: Any


def driving(A: Any, B: Any, dt: Any, share: Any, hold: Hold) -> Driving:
    """For stacks A (k, n, n) and B (k, n, m), and the `share` (delays,) of each delay."""
    xp, (n, m) = namespace(A, B, dt, share), B.shape[1:]
    if not hold:
        return Driving(A, B[None], 0 * B[None], 0 * B[None])
    generator = xp.pad(xp.concatenate([A, B], axis=2) * dt, ((0, 0), (0, 2 * m), (0, m)))
    rising = np.eye(n + 2 * m, k=m, dtype=bool) & (np.arange(n + 2 * m) >= n)[:, None]
    shares = xp.concatenate([xp.ones(1, share.dtype), share])[:, None, None, None]
    flows = exp_minus_identity((generator + rising[None])[None] * shares)[:, :, :n]
    change, level = flows[..., :n], flows[..., n : n + m]
    slope = flows[..., n + m :] * (hold == "linear")
    # The rise of a piece is ζ·U, and ζ·(ζI − M)⁻¹ = I + (ζI − M)⁻¹·M.
    whole, rise = level[:1] + dot(change[:1], slope[:1]), slope[:1]
    whole, rise = (x + dot(change[1:], x) for x in (whole, rise))
    return Driving(change[0], whole, level[1:] + rise, slope[1:])


def point(omega: Any, dt: Any, hold: Hold) -> Any:
    """ζ, which is exp(iω·dt) − 1, or iω for a band-limited input."""
    if not hold:
        return 1j * omega
    xp, angle = namespace(omega, dt), omega * dt
    return -2 * xp.sin(angle / 2) ** 2 + 1j * xp.sin(angle)


def age_of(delay: Any, dt: Any) -> Any:
    """The delay in whole samples, rounded up."""
    whole, fraction = in_samples(delay, dt)
    return whole + (fraction > 0)


def lag(omega: Any, dt: Any, delay: Any, age: Any, hold: Hold) -> Any:
    """(..., lines): the part of each delay that is a mere factor."""
    seconds = (age * dt if hold else delay)[..., None]
    return namespace(omega, seconds).exp(-1j * seconds * omega[(None,) * np.ndim(delay)])
