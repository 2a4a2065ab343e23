"""A discrete system as second-order sections."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from msjax._arrays import is_traced
from msjax.loops.loop import Loop
from msjax.models.sampled.system import Digital, DiscreteSystem
from msjax.models.state_space import StateSpace
from msjax.tuning.result import Tuned

# Convention: a pole and a zero cancel if they agree to _SAME of their distance from z = 1, and the
# sections must give the response to _FAITHFUL of its size.
_SAME, _FAITHFUL = 1e-9, 1e-4
# Derived: a double pole at z = 1 is found to about the root of the precision.
_ON_CIRCLE = 1e-7


def to_sos(controller: Tuned | Loop | DiscreteSystem) -> Float[np.ndarray, "n_u n_y sections 6"]:
    """Convert a digital controller to second-order sections, a cascade for each entry.

    Output i is the sum over j of `scipy.signal.sosfilt(sos[i, j], error[:, j])`. Sections have no
    output limits and no anti-windup, which `write_c` has.

    This is a workflow: it needs concrete values.

    Args:
        controller: What `tune` returned with `dt`, a digital `Loop`, or a `DiscreteSystem`.

    Returns:
        (outputs, inputs, sections, 6) in float64, with each row b0, b1, b2, 1, a1, a2 as in SciPy.
        Shorter cascades end in sections that change nothing.

    Raises:
        ValueError: If the controller is not digital or does not meet its limits, or if several
            entries would each have their own copy of an unstable pole.

    Examples:
        >>> digital = ms.discretize(ms.TransferFunction([2, 1], [1, 0]), 0.1, "tustin")
        >>> print(ms.to_sos(digital)[0, 0].round(2))
        [[ 2.05 -1.95  0.    1.   -1.    0.  ]]
    """
    system, _ = digital_of(controller)
    shape, angles = system.D.shape, angles_of(system)
    found = [_cascade(system, i, j, angles) for i, j in np.ndindex(shape)]
    unstable = sum(int((abs(poles) > 1 + _ON_CIRCLE).sum()) for _, poles in found)
    if unstable > (abs(np.linalg.eigvals(system.A)) > 1 + _ON_CIRCLE).sum():
        raise ValueError(
            "several entries of this controller share an unstable pole, and as separate sections "
            "their copies of it would diverge: use write_c, which keeps one state"
        )
    sos = np.tile([1.0, 0, 0, 1, 0, 0], (len(found), max(len(x) for x, _ in found), 1))
    for entry, (rows, _) in zip(sos, found, strict=True):
        entry[: len(rows)] = rows
    return sos.reshape(*shape, -1, 6)


def digital_of(controller: Any) -> tuple[DiscreteSystem, tuple[Loop, ...]]:
    """The controller in float64 on the host, and the loops that it is known to close."""
    if is_traced(controller):
        raise ValueError("a traced controller cannot be exported: do it outside jit, vmap and grad")
    if isinstance(controller, Tuned) and not controller.met:
        raise ValueError(f"{controller.message} To export it all the same, pass tuned.digital.")
    loops = controller.loops if isinstance(controller, Tuned) else ()
    loops = (controller,) if isinstance(controller, Loop) else loops
    system = loops[0].controller if loops else controller
    if not isinstance(system, DiscreteSystem):
        raise ValueError(
            'the controller must be digital: give tune its dt, or use discretize(K, dt, "tustin")'
        )
    if np.ndim(system.A) > 2 or any(x._depth for x in loops):
        raise ValueError("a stack cannot be exported: pick one of its members")
    if isinstance(controller, Loop) and not controller.stable:
        raise ValueError("the loop is unstable. To export it all the same, pass loop.controller")
    with jax.enable_x64(True):
        checked = Digital.of(system).system
    return DiscreteSystem(*(np.asarray(x, float) for x in checked))._labelled(system._labels), loops


def angles_of(system: DiscreteSystem) -> np.ndarray:
    """Values of ω·dt, from below the slowest pole to the Nyquist frequency, that miss no peak."""
    poles = np.linalg.eigvals(system.A)
    sizes = abs(poles - 1)
    slowest = sizes[sizes > _ON_CIRCLE].min(initial=1e-2)
    beside = abs(np.angle(poles)) + np.maximum(abs(1 - abs(poles)), 1e-4 * sizes)
    angles = np.r_[np.geomspace(slowest / 30, 3.1, 400), beside]
    return np.unique(angles[(angles >= slowest / 30) & (angles <= 3.1)])


def response_in_z(change: Any, system: Any, angles: np.ndarray) -> np.ndarray:
    """(angles, outputs, inputs) in float64, with `change` in the place of A − I."""
    matrices = np.expm1(1j * angles)[:, None, None] * np.eye(len(change))[None] - change[None]
    return system.C @ np.linalg.solve(matrices, system.B[None] + 0j) + system.D[None]


def _cascade(system: DiscreteSystem, i: int, j: int, angles: np.ndarray) -> tuple[Any, Any]:
    """The sections of one entry, and its poles."""
    import scipy.signal

    change = system.A - np.eye(len(system.A))
    response, shift = response_in_z(change, system, angles)[:, i, j], np.expm1(1j * angles)
    if not response.any():
        return np.array([[0.0, 0, 0, 1, 0, 0]]), np.zeros(0)
    # The roots are found in z − 1, which keeps the digits of those near z = 1.
    with jax.enable_x64(True):
        entry = StateSpace(change, system.B[:, [j]], system.C[[i]], system.D[i, j])
        zeros, poles = [*np.asarray(entry.zeros())], [*np.linalg.eigvals(change)]
    for zero in list(zeros):
        k = int(np.argmin(abs(np.array(poles) - zero)))
        if abs(poles[k] - zero) <= _SAME * abs(zero) + 1e-14 * np.linalg.norm(np.diag(change)):
            zeros.remove(zero)
            del poles[k]
    shape = np.prod([shift - x for x in zeros], axis=0) / np.prod(
        [shift - x for x in poles], axis=0
    )
    gain = np.median((response / shape).real)
    sos = scipy.signal.zpk2sos(1 + np.array(zeros), 1 + np.array(poles), gain)
    # SciPy makes up for missing zeros with zeros at the origin, each of which drops a delay.
    for _ in range(len(poles) - len(zeros)):
        k = np.flatnonzero(sos[:, 2] == 0)[0]
        sos[k, :3] = np.roll(sos[k, :3], 1)
    error = abs(scipy.signal.freqz_sos(sos, angles)[1] - response)
    if not (error <= _FAITHFUL * (abs(response) + np.median(abs(response)))).all():
        raise ValueError(
            f"sections cannot hold entry ({i}, {j}) of this controller, whose roots are too close "
            "to one another or to z = 1: use write_c, or a longer dt"
        )
    return sos, 1 + np.array(poles)
