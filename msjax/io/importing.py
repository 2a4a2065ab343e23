"""Models and FRFs from python-control and SciPy."""

import functools
from typing import Any

import numpy as np

from msjax._types import Scalar
from msjax.frf.frf import FRF
from msjax.models.discrete import DiscreteSystem
from msjax.models.model import Model
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction


def from_control(system: Any, *, delay: Scalar | None = None) -> Model | FRF:
    """Workflow. The model of a continuous-time python-control system, or the FRF of its data.

    Entries of a transfer function with different denominators are put over their product.

    Args:
        delay: seconds, for the model to have.
    """
    try:
        import control
    except ImportError as error:
        raise ImportError("this needs python-control: pip install control") from error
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
    if system.isdtime(strict=True):
        raise ValueError(_DISCRETE)
    if isinstance(system, control.StateSpace):
        return StateSpace(system.A, system.B, system.C, system.D, delay)
    entries = [
        (np.asarray(num, float) / den[0], tuple(np.asarray(den, float) / den[0]))
        for nums, dens in zip(system.num, system.den, strict=True)
        for num, den in zip(nums, dens, strict=True)
    ]
    factors = list(dict.fromkeys(den for _, den in entries))
    nums = [
        functools.reduce(np.convolve, [f for f in factors if f != den], num) for num, den in entries
    ]
    length = max(map(len, nums))
    padded = np.array([np.pad(num, (length - len(num), 0)) for num in nums])
    den = functools.reduce(np.convolve, factors, np.ones(1))
    return TransferFunction(padded.reshape(system.noutputs, system.ninputs, -1), den, delay)


def from_scipy(system: Any, *, delay: Scalar | None = None) -> Model:
    """Workflow. The model of a continuous-time `scipy.signal` system.

    Args:
        system: an `lti`, or a tuple (num, den), (zeros, poles, gain) or (A, B, C, D).
        delay: seconds, for the model to have.
    """
    import scipy.signal

    if isinstance(system, scipy.signal.dlti | DiscreteSystem):
        raise ValueError(_DISCRETE)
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
    num, den = scipy.signal.zpk2tf(*system) if len(system) == 3 else system
    return TransferFunction(num, den, delay)


_DISCRETE = (
    "this system is in discrete time, and models are in continuous time: pass its frequency "
    "response to FRF.from_response and identify a model from that"
)
