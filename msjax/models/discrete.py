"""Discrete-time equivalents of a model, and rational stand-ins for its delay."""

import math
from typing import NamedTuple

import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Float

from msjax._arrays import count, dot, is_traced, namespace, scalar, to_host
from msjax._types import AnyArray, Scalar
from msjax.models.model import HasModel, Model, model_of
from msjax.models.state_space import observer_form

Matrices = tuple[AnyArray, AnyArray, AnyArray, AnyArray]

# A dense state matrix of this side takes 200 MB.
_MAX_DELAY_STATES = 5000
# Beyond it the coefficients span so many decades that the poles are lost to rounding.
_MAX_PADE = 16
# A delay this close to whole samples was meant to be whole, and needs no further state.
_WHOLE = 1e-9


class DiscreteSystem(NamedTuple):
    """x[k+1] = A x[k] + B u[k] and y[k] = C x[k] + D u[k], with samples `dt` seconds apart.

    SciPy's `dlsim` takes it as it is, and `control.ss(*system)` too.
    """

    A: Float[AnyArray, "n n"]
    B: Float[AnyArray, "n n_u"]
    C: Float[AnyArray, "n_y n"]
    D: Float[AnyArray, "n_y n_u"]
    dt: Scalar


def discretize(model: Model | HasModel, dt: Scalar, method: str = "zoh") -> DiscreteSystem:
    """Kernel. A discrete-time state space (A, B, C, D, dt), with the delay among its states.

    Concrete arguments give NumPy arrays. A delay sets the number of states, so a model that has
    one cannot be traced.

    Args:
        method: "zoh" is exact for an input held between samples, whatever the delay. "tustin" is
            the bilinear transform; a fraction of a sample of delay becomes a first-order all-pass.
    """
    model, dt = model_of(model), scalar(dt, "dt", positive=True)
    if method not in ("zoh", "tustin"):
        raise ValueError(f'method must be "zoh" or "tustin", but is {method!r}')
    system, (whole, fraction) = matrices(model), _samples_of_delay(model, dt)
    if method == "zoh":
        system = _held(system, dt, fraction)
    else:
        system = _bilinear(with_pade(system, fraction * dt, 1), dt)
    if whole:
        line = np.eye(whole + 1, k=-1)
        system = _in_series(system, (line[1:, 1:], line[1:, :1], np.eye(whole)[-1:], line[:1, :1]))
    return DiscreteSystem(*system, dt)


def matrices(model: Model) -> Matrices:
    """A, B, C and D without the delay: in double precision on the host, unless traced."""
    system = (model if is_traced(model) else to_host(model)).to_state_space()
    parts = system.A, system.B, system.C, system.D
    return parts if is_traced(parts) else jax.tree.map(lambda x: np.array(x, float), parts)


def delay_of(model: Model) -> float:
    """The delay in seconds, which no causal system can have negative."""
    delay = 0.0 if model.delay is None else float(model.delay)
    if not delay >= 0:
        raise ValueError(
            f"the delay is {delay:.6g} s, which no causal system has: fit again without a delay, "
            "or bound it at zero"
        )
    return delay


def pade_polynomials(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and denominator of Padé's approximation to e⁻ˣ, in descending powers."""
    n = count(order, "pade")
    if n > _MAX_PADE:
        raise ValueError(f"pade is {n}, but rounding spoils orders above {_MAX_PADE}: lower it")
    powers = range(n, -1, -1)
    den = np.array([math.comb(n, k) / math.perm(2 * n, k) for k in powers])
    return den * (-1.0) ** np.array(powers), den


def with_pade(system: Matrices, delay: float, order: int) -> Matrices:
    """The system with Padé's approximation to a delay in series."""
    if delay == 0:
        return system
    num, den = pade_polynomials(order)
    # In units of the poles' mean modulus, the companion form is well scaled.
    unit = den[0] ** (-1 / order)
    num, den = ((p[::-1] * unit ** np.arange(order + 1))[:, None, None] for p in (num, den))
    A, B, C, D = matrices(observer_form(den, num, None))
    return _in_series(system, (A * unit / delay, B * unit / delay, C, D))


def _samples_of_delay(model: Model, dt: float) -> tuple[int, float]:
    if model.delay is None:
        return 0, 0.0
    if is_traced(model, dt):
        raise ValueError("a delay sets the number of states: discretize this model outside jit")
    samples = delay_of(model) / dt
    if samples * min(model.n_inputs, model.n_outputs) > _MAX_DELAY_STATES:
        raise ValueError(
            f"the delay is {samples:.6g} samples, which takes more than {_MAX_DELAY_STATES} "
            "states: raise dt, or discretize without the delay and shift the input"
        )
    whole = math.floor(samples + _WHOLE)
    return whole, samples - whole if samples - whole > _WHOLE else 0.0


def _held(system: Matrices, dt: Scalar, fraction: float) -> Matrices:
    A, B, C, D = system
    (n, n_u), xp = B.shape, namespace(system, dt)
    expm = jax.scipy.linalg.expm if is_traced(system, dt) else scipy.linalg.expm
    generator = xp.pad(xp.concatenate([A, B], axis=1), ((0, n_u), (0, 0)))
    step = expm(generator * dt)[:n]
    if not fraction:
        return step[:, :n], step[:, n:], C, D
    # The previous input acts for the first part of the step, and becomes a state.
    present = expm(generator * dt * (1 - fraction))[:n, n:]
    past = np.concatenate([step[:, :n], step[:, n:] - present], axis=1)
    return np.pad(past, ((0, n_u), (0, 0))), np.vstack([present, np.eye(n_u)]), np.c_[C, D], 0 * D


def _bilinear(system: Matrices, dt: Scalar) -> Matrices:
    A, B, C, D = system
    identity = np.eye(len(A), dtype=A.dtype)
    back = namespace(system, dt).linalg.inv(identity - A * dt / 2)
    gain = dot(back, B) * dt
    return 2 * back - identity, gain, dot(C, back), D + dot(C, gain) / 2


def _in_series(system: Matrices, each: Matrices) -> Matrices:
    """A SISO system on every input, or on every output if those are fewer."""
    n_y, n_u = system[3].shape
    copies = [np.kron(np.eye(min(n_y, n_u)), x) for x in each]
    (A1, B1, C1, D1), (A2, B2, C2, D2) = (copies, system) if n_u <= n_y else (system, copies)
    A = np.block([[A1, np.zeros((len(A1), len(A2)))], [B2 @ C1, A2]])
    return A, np.vstack([B1, B2 @ D1]), np.hstack([D2 @ C1, C2]), D2 @ D1
