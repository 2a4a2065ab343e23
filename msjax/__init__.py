"""Identify continuous-time MIMO linear systems from multisine experiments."""

from msjax.fitting.cost import jacobian, ml_cost, prediction_error
from msjax.fitting.fit import fit, fit_time_domain
from msjax.fitting.identify import identify
from msjax.fitting.result import Fit
from msjax.fitting.solver import Status
from msjax.frf.estimate import estimate_frf
from msjax.frf.frf import FRF
from msjax.frf.sample import sample_frf
from msjax.io.readers import Recording, read
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal
from msjax.models.model import Model
from msjax.models.parametric import Parametric
from msjax.models.simulate import simulate
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction
from msjax.signals.conditions import check_experiment
from msjax.signals.design import design_multisine
from msjax.signals.multisine import Multisine
from msjax.studies import FailedRunsWarning, Summary, monte_carlo

__all__ = [
    "FRF",
    "FailedRunsWarning",
    "Fit",
    "MatrixFraction",
    "Modal",
    "Model",
    "Multisine",
    "Parametric",
    "Recording",
    "StateSpace",
    "Status",
    "Summary",
    "TransferFunction",
    "check_experiment",
    "design_multisine",
    "estimate_frf",
    "fit",
    "fit_time_domain",
    "identify",
    "jacobian",
    "ml_cost",
    "monte_carlo",
    "prediction_error",
    "read",
    "sample_frf",
    "simulate",
]


def __getattr__(name: str):  # type: ignore[no-untyped-def]  # noqa: ANN202
    """Find a function or class that is not yet listed above."""
    import importlib
    import re
    from pathlib import Path

    root = Path(__file__).parent
    for path in sorted(root.glob("*/**/*.py")):
        if name[0] != "_" and re.search(rf"^(def|class) {name}\b", path.read_text(), re.M):
            module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            return getattr(importlib.import_module(module.removesuffix(".__init__")), name)
    raise AttributeError(name)
