"""Results as variables for MATLAB and Octave."""

from typing import Any

import numpy as np

from msjax._arrays import is_traced, to_host
from msjax._files import atomic_write
from msjax._labels import Labels
from msjax._types import FilePath
from msjax.fitting.result.fit import Fit, require_fit
from msjax.frf.frf import FRF, require_frf
from msjax.models.algebra.terms import term_of
from msjax.models.model import Model, model_of
from msjax.models.sampled.system import DiscreteSystem
from msjax.models.transfer_function import TransferFunction
from msjax.signals.multisine import Multisine, host_omega


def save_mat(path: FilePath, result: Model | Fit | FRF | Multisine | DiscreteSystem) -> None:
    """Write a result for MATLAB, as a MAT v5 file of plain arrays.

    A model gives `A`, `B`, `C`, `D` and `delay`, for `ss(A, B, C, D, 'InputDelay', delay)`. An FRF
    gives `response`, `omega` and `response_std`, for `frd(response, omega)`. The file is replaced
    atomically.

    This is a workflow: it needs concrete values.

    Args:
        path: The file to write.
        result: A rational model, a fit, an FRF, a multisine, or what `discretize` returned.

    Raises:
        ValueError: If the result is traced, or a model that is not rational.

    Examples:
        >>> import scipy.io
        >>> ms.save_mat("model.mat", ms.TransferFunction([2], [1, 3], delay=0.1))
        >>> print(scipy.io.loadmat("model.mat")["delay"])
        [[0.1]]
    """
    if is_traced(result):
        raise ValueError("a traced result cannot be saved: do it outside jit, vmap and grad")
    labels = {key: np.array(x, object) for key, x in vars(Labels.of(result)).items() if x}
    write_mat(path, _variables(result) | labels)


def write_mat(path: FilePath, variables: dict[str, Any]) -> None:
    """Write variables, with vectors as columns."""
    import scipy.io

    with atomic_write(path) as stream:
        scipy.io.savemat(stream, variables, do_compression=True, oned_as="column")


def _variables(result: Model | Fit | FRF | Multisine | DiscreteSystem) -> dict[str, Any]:
    if isinstance(result, DiscreteSystem):
        return to_host(dict(zip(("A", "B", "C", "D", "Ts"), result, strict=True)))
    if isinstance(result, Multisine):
        signal = {"amplitude": result.amplitude, "phase": result.phase, "omega": host_omega(result)}
        return to_host(signal | ({} if result.offset is None else {"offset": result.offset}))
    if isinstance(result, FRF):
        require_frf(result)
        response, std = (x.transpose(1, 2, 0) for x in to_host((result.response, result.std)))
        data = {"omega": to_host(result.omega), "response": response, "response_std": std}
        return data if result.mask is None else data | {"measured": ~np.isnan(response)}
    model = model_of(result)
    variables: dict[str, Any] = {"delay": 0.0 if model.delay is None else to_host(model.delay)}
    if np.ndim(variables["delay"]):
        # Delays for each channel are saved as `input_delay` or `output_delay`, and not as `delay`.
        # A script that expects one delay could otherwise apply them to the wrong side of the model.
        side = "output" if len(variables["delay"]) > 1 else "input"
        variables[f"{side}_delay"] = variables.pop("delay").ravel()
    proper = True
    if isinstance(model, TransferFunction):
        num, den = to_host((model.num, model.den))
        cells = np.empty(num.shape[:2], object)
        for index in np.ndindex(cells.shape):
            cells[index] = num[index][None]
        variables |= {"num": cells, "den": den[None]}
        proper = num.shape[-1] <= len(den)
    if proper:
        variables |= dict(zip("ABCD", term_of(to_host(model))[0], strict=False))
    if isinstance(result, Fit):
        require_fit(result)
        modes = result.modes()
        shapes = [f"{side}_shapes{end}" for side in ("output", "input") for end in ("", "_std")]
        for name in (*modes._fields, *shapes * proper):
            variables[f"mode_{name}"] = getattr(modes, name)
        variables |= to_host({"theta": result.model.theta, "covariance": result.cov})
        variables |= {"cost": float(result.cost), "dof": float(result.dof)}
        variables["parameter_names"] = np.array(result.model.parameter_names, object)
    return variables
