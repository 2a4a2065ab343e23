"""Models and FRFs to python-control and SciPy."""

from types import ModuleType
from typing import Any

import numpy as np

from msjax._arrays import frequencies, is_traced, to_host
from msjax._labels import Labels
from msjax._pytree import replace
from msjax._types import ArrayLike
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF, require_complete
from msjax.io.readers.names import distinct
from msjax.models.algebra.connection import Connection, members_of, realized
from msjax.models.algebra.delayed import with_pade
from msjax.models.algebra.pade import pade_polynomials
from msjax.models.model import Model, model_of, require_causal
from msjax.models.sampled.system import DiscreteSystem
from msjax.models.transfer_function import TransferFunction


def to_control(
    result: Model | Fit | FRF | DiscreteSystem,
    *,
    pade: int | None = None,
    omega: ArrayLike | None = None,
) -> Any:
    """Convert a result to a system of python-control.

    That library has no delays, so a model with one needs `pade` or `omega`.

    This is a workflow: it needs concrete values.

    Args:
        result: A model, a fit, an FRF, or what `discretize` returned.
        pade: The order of the Padé approximation that stands in for the delay.
        omega: (lines,) frequencies in rad/s, to get the exact frequency-response data of any model.
            They are put in ascending order.

    Returns:
        A transfer function for a `TransferFunction` whose channels have the same delay,
        frequency-response data for an FRF, and a state space for all else. It has the
        names of the channels.

    Raises:
        ValueError: If a model has a delay and neither option is given, a `Parametric` model comes
            without `omega`, or the FRF has gaps.
        ImportError: If python-control is not installed.

    Examples:
        >>> print(ms.to_control(ms.TransferFunction([2], [1, 4])).dcgain())
        0.5
    """
    control = control_library()
    if isinstance(result, FRF | DiscreteSystem) and (pade is not None or omega is not None):
        raise ValueError("pade and omega apply to a continuous-time model: leave them out")
    # python-control keeps the dot for the names of subsystems, and wants no name twice.
    labels, sides = Labels.of(result), ("inputs", "outputs")
    names = {
        x: distinct([y.replace(".", "_") for y in getattr(labels, x)])
        for x in sides
        if getattr(labels, x)
    }
    if isinstance(result, DiscreteSystem):
        return control.ss(*map(np.array, result[:4]), float(result.dt), **names)
    if isinstance(result, FRF):
        require_complete(result, "python-control")
        omega, response = result.omega, result.response
    elif omega is not None:
        if pade is not None:
            raise ValueError("give pade or omega, not both: at omega the delay is exact")
        # python-control takes its frequencies to ascend, without checking.
        response = model_of(result).response(omega := np.unique(frequencies(omega)))
    else:
        model = _rational(result, pade, "omega= for exact frequency-response data, ")
        if not isinstance(model, TransferFunction) or np.ndim(model.delay):  # type: ignore[arg-type]
            return control.ss(*_matrices(model, pade), **names)
        num, den = _polynomials(model, pade)
        return control.tf([list(row) for row in num], [[den] * num.shape[1]] * len(num), **names)
    values = np.moveaxis(np.array(response, complex), 0, -1)
    return control.frd(values, np.array(omega, float), **names)


def to_scipy(result: Model | Fit | DiscreteSystem, *, pade: int | None = None) -> Any:
    """Convert a model to a system of `scipy.signal`.

    This is a workflow: it needs concrete values.

    Args:
        result: A rational model, a fit, or what `discretize` returned.
        pade: The order of the Padé approximation that stands in for a delay, which SciPy lacks.

    Returns:
        A transfer function for a `TransferFunction` with one input and one output, and a state
        space for all else.

    Raises:
        ValueError: If the model is not rational, or has a delay and no `pade`.

    Examples:
        >>> print(ms.to_scipy(ms.TransferFunction([2], [1, 4], delay=0.2), pade=1).den.round(3))
        [ 1. 14. 40.]
    """
    import scipy.signal

    if isinstance(result, DiscreteSystem):
        return scipy.signal.StateSpace(*map(np.array, result[:4]), dt=float(result.dt))
    model = _rational(result, pade, "")
    if not isinstance(model, TransferFunction) or model.num.shape[:2] != (1, 1):
        return scipy.signal.StateSpace(*_matrices(model, pade))
    num, den = _polynomials(model, pade)
    # The coefficients are assigned afterwards, because SciPy's constructor would drop leading ones
    # below 1e-14, whatever their units.
    system = scipy.signal.TransferFunction([1.0], [1.0])
    system.num = (np.trim_zeros(num[0, 0], "f") if num.any() else np.zeros(1)) / den[0]
    system.den = den / den[0]
    return system


def control_library() -> ModuleType:
    """python-control, which is optional."""
    try:
        import control
    except ImportError as error:
        raise ImportError("this needs python-control: pip install control") from error
    return control


def _rational(result: Model | Fit, pade: int | None, other_way: str) -> Model:
    """The model on the host. A delay is refused unless `pade` gives an order for it."""
    model = model_of(result)
    if is_traced(model):
        raise ValueError("a traced model cannot be exported: do it outside jit, vmap and grad")
    for member in members_of(model):
        require_causal(member)
    longest = max(
        (np.max(x.delay) for x in members_of(to_host(model)) if x.delay is not None), default=0
    )
    if longest and pade is None:
        raise ValueError(
            f"the model has a delay of {longest:.6g} s, which the other library cannot hold: "
            f"pass pade=n for a Padé approximation of order n, {other_way}or discretize the model"
        )
    return to_host(model)


def _matrices(model: Model, pade: int | None) -> tuple[np.ndarray, ...]:
    """A, B, C and D. A shared delay goes to the side that has fewer channels."""
    n_y, n_u = model._shape()
    if model.delay is not None and not model.delay.ndim and n_u <= n_y:
        model = replace(model, delay=np.full((1, n_u), model.delay))
    if not isinstance(model, Connection):
        model._realize()  # Raises for a model that has no states.
    system = to_host(realized(model))
    system = system.without_lags(system.lags == 0)
    return with_pade(system, pade, 0.0)[:4] if len(system.lags) and pade is not None else system[:4]


def _polynomials(model: TransferFunction, pade: Any) -> tuple[np.ndarray, np.ndarray]:
    num, den = np.array(model.num, float), np.array(model.den, float)
    if not (delay := 0 if model.delay is None else float(model.delay)):
        return num, den
    above, below = (p * delay ** -np.arange(len(p)) for p in pade_polynomials(pade))
    above, below = above / below[0], below / below[0]
    return np.apply_along_axis(np.convolve, -1, num, above), np.convolve(den, below)
