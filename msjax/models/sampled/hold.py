"""What one sampling period does to a state space whose inputs are held or joined by lines.

All integrals come from one matrix exponential, as in Van Loan (1978). A delay of m + f samples lets
the input's piece k − m − 1 act for the first fraction f of step k, and piece k − m for the rest;
see Åström and Wittenmark (1997).
"""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import constant, dot, epsilon, namespace
from msjax._linalg import exp_minus_identity
from msjax.models.algebra.terms import Term


class Step(NamedTuple):
    """x[k+1] − x[k] = change·x[k] + Σ level[i]·u[k − whole − i] + Σ slope[i]·Δu[k − whole − i].

    Here i is 0 or 1, and Δu is the rise of a piece of the input, which is zero if it is held.
    """

    change: Any
    level: Any  # (2, n, n_u)
    slope: Any  # (2, n, n_u)
    C: Any
    D: Any
    whole: Any  # (n_u,) the whole samples of each delay, as real numbers
    fraction: Any  # (n_u,) the rest

    @property
    def age(self) -> Any:
        """How many samples ago the piece began that the feedthrough sees."""
        return self.whole + (self.fraction > 0)


def step_of(term: Term, dt: Any) -> Step:
    xp, (A, B, C, D, delay), (n, n_u) = namespace(term, dt), term, term.B.shape
    whole, fraction = in_samples(xp.zeros((), A.dtype) if delay is None else delay, dt)
    # With more inputs than states, the integrals are taken of the identity and multiplied by B.
    driving = B if n_u <= n else np.eye(n, dtype=B.dtype)
    m = driving.shape[1]
    generator = xp.pad(xp.concatenate([A, driving], axis=1) * dt, ((0, 2 * m), (0, m)))
    generator = (
        generator + np.eye(n + 2 * m, k=m, dtype=A.dtype) * (np.arange(n + 2 * m) >= n)[:, None]
    )
    shares = xp.concatenate([xp.ones(1, A.dtype), 1 - fraction.ravel()])
    flows = exp_minus_identity(generator[None] * shares[:, None, None])[:, :n]
    integrals = flows[:, :, n : n + m], flows[:, :, n + m :]
    level, slope = integrals if n_u <= n else (dot(x, B[None]) for x in integrals)
    own = np.eye(n_u, dtype=bool)[:, None] if fraction.ndim else np.ones((1, 1, n_u), bool)
    new_level, new_slope = ((x[1:] * own).sum(axis=0) for x in (level, slope))
    whole, fraction = (xp.broadcast_to(x, (n_u,)) for x in (whole, fraction))
    # The old piece acts as if it lasted the whole step, less its continuation after the change.
    old_slope = slope[0] + level[0] * (1 - fraction[None]) - new_level - new_slope
    levels, slopes = xp.stack([new_level, level[0] - new_level]), xp.stack([new_slope, old_slope])
    return Step(flows[0, :, :n], levels, slopes, C, D, whole, fraction)


def in_samples(seconds: Any, dt: Any) -> tuple[Any, Any]:
    """The whole samples in a time, and the fraction that is left, which has the derivative."""
    xp, samples = namespace(seconds, dt), seconds / dt
    nearest = xp.round(constant(samples))
    # A time that is whole but for rounding, such as 0.3/0.1, gets no fraction and so no state.
    exact = xp.abs(constant(samples) - nearest) <= 1e-9 + 8 * epsilon() * nearest
    whole = xp.where(exact, nearest, xp.floor(constant(samples)))
    return whole, samples - xp.where(exact, constant(samples), whole)


def hold_gain(cycles: Any) -> Any:
    """The response of a hold, at frequencies in cycles a sample."""
    xp = namespace(cycles)
    return xp.exp(-1j * np.pi * cycles) * xp.sinc(cycles)
