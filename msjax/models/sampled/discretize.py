"""Discrete-time equivalents of a model."""

from typing import Any

import numpy as np

from msjax._arrays import dot, host_where_concrete, is_traced, namespace, scalar
from msjax._linalg import block_diagonal, solve_stack
from msjax._types import Scalar
from msjax.models.algebra.connection import Connection, members_of
from msjax.models.algebra.terms import Term, term_of, terms_of
from msjax.models.model import HasModel, Model, model_of, require_causal
from msjax.models.sampled.hold import in_samples, step_of
from msjax.models.sampled.system import DiscreteSystem, period_of

# A delay takes a state for each sample, and all delays may take at most _MAX_DELAY_STATES.
# Convention: a limit on memory, of 200 MB for a dense state matrix.
_MAX_DELAY_STATES = 5000


def discretize(
    model: Model | HasModel,
    dt: Scalar,
    method: str = "zoh",
    *,
    prewarp: Scalar | None = None,
    max_delay: float | None = None,
) -> DiscreteSystem:
    """Convert a model to a discrete-time state space, with its delays among the states.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: A rational model, a fit of one, or a connection with no delay inside a loop.
        dt: The sampling period in seconds.
        method: "zoh" is exact for an input that is held between samples, whatever the delay.
            "tustin" is the bilinear transform, in which a fraction of a sample of delay becomes a
            first-order all-pass.
        prewarp: For "tustin", the frequency in rad/s at which the rational part keeps its response.
        max_delay: A concrete limit on a traced delay, in seconds, which then sets the number of
            states. A longer delay gives NaN. With a delay, `dt` must be concrete.

    Returns:
        The tuple (A, B, C, D, dt). Concrete arguments give NumPy arrays.

    Raises:
        ValueError: If the model is not rational, or its delay is traced and has no `max_delay`.

    Examples:
        >>> A, B, C, D, dt = ms.discretize(ms.TransferFunction([1], [1, 1]), 0.1)
        >>> print(A.round(4))  # exp(−0.1)
        [[0.9048]]
    """
    if isinstance(model, DiscreteSystem) or period_of(system := model_of(model)) is not None:
        raise ValueError("this system is in discrete time already: pass the continuous model")
    dt = scalar(dt, "dt", positive=True)
    if method not in ("zoh", "tustin"):
        raise ValueError(f'method must be "zoh" or "tustin", but is {method!r}')
    period = _warped(dt, prewarp, method)
    for member in members_of(system):
        require_causal(member)
    A, B, C, D = sampled(system, dt, period, max_delay)
    return DiscreteSystem(A, B, C, D, dt)._labelled(system._labels)


def sampled(
    model: Model, dt: Any, period: Any = None, max_delay: Any = None, latency: Any = None
) -> tuple:
    """A, B, C and D under a hold, or by Tustin's method with this `period`."""
    model, parts = host_where_concrete(model), []
    terms = (
        [(x, False) for x in terms_of(model)] if isinstance(model, Connection) else [term_of(model)]
    )
    for term, at_outputs in terms:
        if latency is not None:
            term = term.later(latency)
        # An entry's samples are the same whether its delay is at the input or at the output. So
        # delays by output are those by input of the transposed system, and so is a shared delay if
        # that takes fewer states.
        shared = term.delay is not None and not term.delay.ndim
        turned = at_outputs or (shared and len(term.C) < term.B.shape[1])
        term = term.transposed() if turned else term
        term = (
            _held(term, dt, max_delay) if period is None else _bilinear(term, dt, period, max_delay)
        )
        parts.append(term.transposed() if turned else term)
    xp, (A, B, C, D, _) = namespace(parts), zip(*parts, strict=True)
    return block_diagonal(A), xp.concatenate(B), xp.concatenate(C, axis=1), sum(D[1:], D[0])


def _warped(dt: Any, prewarp: Scalar | None, method: str) -> Any:
    """The period in Tustin's formula, or None for a hold."""
    if prewarp is None:
        return dt if method == "tustin" else None
    omega = scalar(prewarp, "prewarp", positive=True)
    if method != "tustin":
        raise ValueError('prewarp belongs to the method "tustin": pass that, or leave prewarp out')
    if not is_traced(omega, dt) and omega * dt >= np.pi:
        raise ValueError(
            f"prewarp is {omega:g} rad/s, but must lie below the Nyquist frequency, {np.pi / dt:g}"
        )
    return 2 * namespace(omega, dt).tan(omega * dt / 2) / omega


def _held(term: Term, dt: Any, max_delay: Any) -> Term:
    step, xp = step_of(term, dt), namespace(term, dt)
    A = step.change + np.eye(len(term.A), dtype=term.A.dtype)
    if term.delay is None:
        return Term(A, step.level[0], term.C, term.D)
    whole, fraction, lengths = _samples(term, dt, max_delay)
    age = whole + (fraction > 0)
    B = xp.concatenate([*step.level, 0 * term.B], axis=1)
    D = xp.concatenate([0 * term.D, 0 * term.D, term.D], axis=1)
    line = _delay_line([whole, whole + 1, age], age if lengths is None else lengths, A.dtype)
    return Term(A, B, term.C, D).after(line)


def _bilinear(term: Term, dt: Any, period: Any, max_delay: Any) -> Term:
    """Substitute s = (2/period)·(z − 1)/(z + 1), by the method of Tustin (1947)."""
    A, B, C, D, delay = term
    identity = np.eye(len(A), dtype=A.dtype)
    back = solve_stack(identity - A * period / 2, identity)
    if not is_traced(back) and np.isfinite(A).all() and not np.isfinite(back).all():
        raise ValueError(
            f"Tustin's method sends the pole at {2 / period:g} rad/s to infinity: change dt"
        )
    gain = dot(back, B) * period
    system = Term(2 * back - identity, gain, dot(C, back), D + dot(C, gain) / 2)
    if delay is None:
        return system
    whole, fraction, lengths = _samples(term, dt, max_delay)
    # A fraction f becomes the all-pass (a·z + 1)/(z + a) with a = (1 − f)/(1 + f). Without a
    # fraction that is 1, and its state is dropped or, under a trace, left idle.
    xp, a = namespace(fraction), ((1 - fraction) / (1 + fraction)).astype(A.dtype)
    own = np.eye(len(a), dtype=A.dtype)[fraction > 0 if lengths is None else slice(None)]
    pole = dot(own, xp.where(fraction > 0, -a, 0))
    late = Term(xp.diag(pole), own, own.T * (1 - a * a)[:, None], xp.diag(a))
    return system.after(late).after(
        _delay_line([whole], whole if lengths is None else lengths, A.dtype)
    )


def _samples(term: Term, dt: Any, max_delay: Any) -> tuple[Any, Any, np.ndarray | None]:
    """Each input's whole samples of delay, its fraction and, if those are traced, its states."""
    n_u = term.B.shape[1]
    if is_traced(dt, max_delay) or (is_traced(term.delay) and max_delay is None):
        raise ValueError(
            "a delay sets the number of states: keep dt concrete, and either the delay too, or "
            "give max_delay in seconds"
        )
    xp = namespace(term.delay)
    whole, fraction = in_samples(xp.broadcast_to(term.delay, (n_u,)), dt)
    most = whole + (fraction > 0)
    if max_delay is not None:
        most = np.full(n_u, in_samples(scalar(max_delay, "max_delay", positive=True), dt)[0] + 1)
        if xp is np and (whole >= most).any():
            raise ValueError(
                f"the delay is {term.delay.max():g} s, so max_delay must be at least that"
            )
    if most.sum() > _MAX_DELAY_STATES:
        raise ValueError(
            f"the delay is {most.max():.6g} samples, which takes more than {_MAX_DELAY_STATES} "
            "states: raise dt, or discretize without the delay and shift the input"
        )
    if max_delay is None:
        return whole, fraction, None
    return xp.where((whole >= 0) & (whole < most), whole, np.nan), fraction, most


def _delay_line(ages: list[Any], lengths: np.ndarray, dtype: Any) -> Term:
    """Shift registers of these `lengths`, whose outputs are the inputs at each of the `ages`."""
    xp, n_u, lengths = namespace(ages), len(lengths), lengths.astype(int)
    # The columns are the present inputs, and then each register from its newest value.
    owner = np.r_[np.arange(n_u), np.repeat(np.arange(n_u), lengths)]
    age = np.concatenate([np.zeros(n_u), *(np.arange(1, n + 1) for n in lengths)])
    shift = ((owner[n_u:, None] == owner[None]) & (age[n_u:, None] == age[None] + 1)).astype(dtype)
    own = owner[None] == np.arange(n_u)[:, None]
    picks = xp.concatenate([(own & (age[None] == x[:, None])) + 0 * x[:, None] for x in ages])
    return Term(
        shift[:, n_u:], shift[:, :n_u], picks[:, n_u:].astype(dtype), picks[:, :n_u].astype(dtype)
    )
