"""Models and FRFs from python-control and SciPy."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from msjax._arrays import is_traced, numeric, scalar, to_host
from msjax._labels import Labels
from msjax._types import ArrayLike, Scalar
from msjax.frf.frf import FRF
from msjax.io.export import control_library
from msjax.io.factored import Entry, faithful_model, in_sections
from msjax.models.algebra.block import block
from msjax.models.model import Model
from msjax.models.sampled.system import DiscreteSystem
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

_DISCRETE = "this system is in discrete time: pass scipy.signal.dlti(..., dt=dt)"

# A discrete pole counts as stable if |z| ≤ 1 + _ROOT_TOLERANCE, as repeated roots are inexact.
# Tried: a system with the denominator (z − 1)ⁿ is recognised as discrete up to n = 7. At half this
# value it is up to n = 6, and at twice for n = 8 too.
_ROOT_TOLERANCE = 0.01


def from_control(system: Any, *, delay: Scalar | None = None) -> Model | FRF | DiscreteSystem:
    """Convert a system of python-control, with the names of its channels.

    A transfer function stays one, over the product of its distinct denominators, if that keeps its
    response in the working precision. Otherwise it becomes a `StateSpace` in which each entry has
    states of its own.

    This is a workflow: it needs concrete values.

    Args:
        system: A `StateSpace`, `TransferFunction` or `FrequencyResponseData` of that library.
        delay: A delay in seconds, for the model to have.

    Returns:
        The model, a `DiscreteSystem` for one in discrete time, or an FRF for frequency-response
        data.

    Raises:
        ValueError: If the system is of another kind, or is discrete and has no sampling period.
        ImportError: If python-control is not installed.

    Examples:
        >>> import control
        >>> print(ms.from_control(control.tf([2], [1, 4]), delay=0.1).theta)
        [2.  4.  0.1]
    """
    found = _converted(system, delay)
    # python-control calls a channel u[0] or y[0] unless it has been named.
    inputs, outputs = (
        None if all(re.fullmatch(r"[uy]\[\d+\]", x) for x in names) else tuple(names)
        for names in (system.input_labels, system.output_labels)
    )
    return found._labelled(Labels(inputs, outputs))


def _converted(system: Any, delay: Scalar | None) -> Model | FRF | DiscreteSystem:
    control = control_library()
    if isinstance(system, control.FrequencyResponseData):
        if delay is not None:
            raise ValueError("frequency-response data hold their own delay: leave delay out")
        order = np.argsort(system.omega)
        values = system.frdata if hasattr(system, "frdata") else system.fresp
        return FRF.from_response(system.omega[order], np.moveaxis(values, -1, 0)[order])
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(
            "expected a StateSpace, TransferFunction or FrequencyResponseData of python-control, "
            f"but got a {type(system).__module__}.{type(system).__name__}"
        )
    discrete = system.isdtime(strict=True)
    if isinstance(system, control.StateSpace):
        model = StateSpace(system.A, system.B, system.C, system.D, None if discrete else delay)
        return _discrete(model, system.dt, delay) if discrete else model
    if discrete:
        rows = zip(system.num, system.den, strict=True)
        return _discrete(_in_z([list(zip(*row, strict=True)) for row in rows]), system.dt, delay)
    entries = [
        [
            Entry([numeric(num, "num") / den[0]], [numeric(den, "den") / den[0]])
            for num, den in zip(nums, dens, strict=True)
        ]
        for nums, dens in zip(system.num, system.den, strict=True)
    ]
    return faithful_model(entries, delay)


def from_scipy(system: Any, *, delay: Scalar | None = None) -> Model | DiscreteSystem:
    """Convert a system of `scipy.signal`.

    This is a workflow: it needs concrete values.

    Args:
        system: An `lti` or a `dlti`, or a tuple (num, den), (zeros, poles, gain), (A, B, C, D) or
            (A, B, C, D, dt).
        delay: A delay in seconds, for the model to have.

    Returns:
        The model. Polynomials, or zeros and poles, give a `TransferFunction` if that keeps their
        response in the working precision, and otherwise a `StateSpace`. A system in discrete time
        gives a `DiscreteSystem`.

    Raises:
        ValueError: If a discrete system has no sampling period, or a tuple looks like SciPy's
            discrete (num, den, dt) or (zeros, poles, gain, dt), whose lengths are ambiguous.

    Examples:
        >>> import scipy.signal
        >>> print(ms.from_scipy(scipy.signal.lti([], [-1, -2], 6)).den)
        [1. 3. 2.]
    """
    import scipy.signal

    if isinstance(system, scipy.signal.dlti):
        if isinstance(system, scipy.signal.ZerosPolesGain):
            model = in_sections(_from_roots(system.zeros, system.poles, system.gain), None)
        elif isinstance(system, scipy.signal.TransferFunction):
            model = _in_z([[(num, system.den)] for num in np.atleast_2d(system.num)])
        else:
            model = StateSpace(system.A, system.B, system.C, system.D)
        return _discrete(model, system.dt, delay)
    if isinstance(system, tuple | list) and len(system) == 5:
        return _discrete(StateSpace(*system[:4]), system[4], delay)
    if isinstance(system, tuple | list) and not is_traced(system):
        _refuse_discrete(system)
    for kind, fields in (
        (scipy.signal.TransferFunction, ("num", "den")),
        (scipy.signal.ZerosPolesGain, ("zeros", "poles", "gain")),
        (scipy.signal.StateSpace, "ABCD"),
    ):
        if isinstance(system, kind):
            system = tuple(getattr(system, field) for field in fields)
    if not isinstance(system, tuple | list) or len(system) not in (2, 3, 4):
        raise ValueError(
            "expected a scipy.signal.lti, (num, den), (zeros, poles, gain) or (A, B, C, D), but "
            f"got a {type(system).__name__}"
        )
    if len(system) == 4:
        A, B, C, D = system
        return StateSpace(A, B, C, D, delay)
    if len(system) == 3:
        return faithful_model(_from_roots(*system), delay)
    num, den = system
    with np.errstate(over="ignore"):  # what overflows in float32 becomes a state space below
        ratio = TransferFunction(num, den, delay)
    if is_traced(ratio):
        return ratio
    nums, below = numeric(num, "num").reshape(ratio.num.shape), [numeric(den, "den").ravel()]
    return faithful_model([[Entry([own], below) for own in row] for row in nums], delay)


def _in_z(entries: list[list[tuple[Any, Any]]]) -> StateSpace:
    """The states of a matrix of (num, den), whose algebra is the same in z as in s."""
    if any(len(np.trim_zeros(num, "f")) > len(den) for row in entries for num, den in row):
        raise ValueError("this system has more zeros than poles, so it would need future samples")
    return block(
        [[TransferFunction(*x) if np.any(x[0]) else 0 for x in row] for row in entries]
    )._realize()


def _discrete(model: StateSpace, dt: Any, delay: Scalar | None) -> DiscreteSystem:
    if dt is None or isinstance(dt, bool):
        raise ValueError("this discrete system has no sampling period: give it its dt in seconds")
    if delay is not None:
        raise ValueError("a discrete system takes no delay: give Loop a latency")
    return DiscreteSystem(
        *to_host((model.A, model.B, model.C, model.D)), scalar(dt, "dt", positive=True)
    )


def _from_roots(zeros: ArrayLike, poles: ArrayLike, gain: ArrayLike) -> list[list[Entry]]:
    """One entry for each output. SciPy gives each a row of zeros, and may give each a gain."""
    rows, gains = np.atleast_2d(numeric(zeros, "zeros", dtype=complex)), numeric(gain, "gain")
    if rows.ndim > 2 or gains.size not in (1, len(rows)):
        raise ValueError(
            f"zeros has shape {rows.shape} and gain {gains.shape}: give one row of zeros and one "
            "gain for each output"
        )
    below = _linear_factors(np.atleast_1d(numeric(poles, "poles", dtype=complex)), "poles")
    return [
        [Entry([np.array([k]), *_linear_factors(row, "zeros")], below)]
        for row, k in zip(rows, np.resize(gains, len(rows)), strict=True)
    ]


def _linear_factors(roots: np.ndarray, name: str) -> list[np.ndarray]:
    if roots.ndim > 1 or (np.sort(roots) != np.sort(roots.conj())).any():
        raise ValueError(f"{name} must be a vector in which each complex value has its conjugate")
    return [np.array([1, -root]) for root in roots]


def _refuse_discrete(system: Sequence[Any]) -> None:
    """Refuse a tuple that ends in a sampling period.

    SciPy tells tuples apart by their length alone, so its discrete (num, den, dt) has the length
    of (zeros, poles, gain), and its (zeros, poles, gain, dt) that of (A, B, C, D).
    """
    if len(system) not in (3, 4):
        return
    *parts, last = (numeric(part, "each part of the system", dtype=complex) for part in system)
    if last.ndim or not last.real > 0:
        return
    if system[-1] is True:
        raise ValueError(_DISCRETE)
    if len(system) == 4:
        if [part.ndim for part in parts] == [1, 1, 0]:
            raise ValueError(
                f"as (zeros, poles, gain, dt) {_DISCRETE}; if it is (A, B, C, D), give matrices"
            )
        return
    num, den = parts
    if den.ndim != 1 or len(den) < 2 or den.imag.any() or num.imag.any() or not num.size:
        return
    # The tuple may be (num, den, dt) or (zeros, poles, gain). If den[0] > 0, the second reading has
    # an unstable pole and is doubtful, so the tuple is refused or gets a warning.
    if den[0].real > 0:
        remedy = "if it is (zeros, poles, gain), pass scipy.signal.ZerosPolesGain(*system)"
        stable = np.abs(np.roots(den)).max() <= 1 + _ROOT_TOLERANCE
        if den[0] == 1 and (stable or num.ndim == 2):
            raise ValueError(f"as (num, den, dt) {_DISCRETE}; {remedy}")
        warnings.warn(
            f"the tuple is taken for zeros, poles and gain, with an unstable pole at "
            f"{den[0].real:g}, which is wrong if it is a discrete (num, den, dt); {remedy}",
            stacklevel=3,
        )
