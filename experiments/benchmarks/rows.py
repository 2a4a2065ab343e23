"""What is measured, and against what."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from experiments.benchmarks import fits, frfs, modal_test, problems, simulation, subspace


@dataclass(frozen=True)
class Row:
    title: str
    problem: Callable
    agreement: Callable
    ours: dict[str, Callable]
    peers: dict[str, Callable]


def _fit_rows(key, title, problem, n_errors):
    """One row that returns the parameters, and one that also returns standard errors."""
    ours = {"fit": fits.with_msjax}
    peers = {"SciPy": fits.with_scipy, "optimistix": fits.with_optimistix}
    peers["optimistix, plain batches"] = partial(fits.with_optimistix, plain=True)
    plain = Row(title, problem, fits.agreement, ours, peers)
    more = {
        "title": f"{title}, with errors",
        "problem": lambda: replace(problem(), errors=n_errors),
    }
    return {key: plain, f"{key}-errors": replace(plain, **more)}


ROWS = {
    **_fit_rows("case", "58,000 fits of case study 3", problems.case_study, 2),
    **_fit_rows("siso", "8192 fits, SISO order 4, 50 lines", problems.siso, 8),
    # Of a modal model, only the frequencies and the damping ratios are determined.
    **_fit_rows("modal", "512 fits, 3×3 modal, 4 modes, 50 lines", problems.modal, 8),
    "periodic": Row(
        "FRF and Σ: 4 inputs, 8 outputs, 8 experiments, 16 periods of 8192, 3000 lines",
        frfs.periodic,
        frfs.agreement,
        {"estimate_frf": frfs.with_estimate_frf, "measure_frf": frfs.with_measure_frf},
        {
            "pyFRF": frfs.with_pyfrf,
            "best-linear-approximation": frfs.with_best_linear_approximation,
        },
    ),
    "leakage": Row(
        "FRF with leakage, 2×2, 200 lines, N = 20,000",
        frfs.leaky,
        frfs.agreement,
        {"estimate_frf": frfs.with_estimate_frf},
        {"NumPy lstsq": frfs.with_lstsq},
    ),
    "simulate": Row(
        "10⁶ samples through the mirror's model of order 28",
        simulation.problem,
        simulation.agreement,
        {"simulate": simulation.with_msjax},
        {"SciPy dlsim": simulation.with_dlsim},
    ),
    "modal-test": Row(
        "A modal test: 12 FRFs, 15,000 lines, 10 modes",
        modal_test.simulated,
        modal_test.agreement,
        {"identify": modal_test.with_msjax},
        {"sdypy-EMA, LSCF": modal_test.with_lscf},
    ),
    "record": Row(
        "The flexible structure: 6000 samples of 2 inputs and 28 outputs",
        subspace.flexible,
        subspace.agreement,
        {
            "order 30": subspace.with_identify(),
            "order 30, white noise": subspace.with_identify(noise="white"),
            "order chosen": subspace.with_identify(None),
        },
        {"MOESP, order 30": subspace.with_moesp},
    ),
}
