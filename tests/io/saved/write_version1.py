"""How msjax 0.1.0 (b5d39c9) wrote the checkpoints in version1/, and the files that have an `about`.

Run from a checkout of that commit, with a folder as the argument. No later version may write them.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms

KEY = 7
# The summary is long enough to hold both running statistics and runs that are not yet in them.
STUDIES = {
    "stacked": (40, {}),
    "summarised": (18_300, {"summary": True, "bins": [0.0, 0.25, 0.5, 0.75]}),
}


def trial(key):
    """Exact arithmetic, so that every machine gets the same bits. A tenth of the runs fail."""
    x, y = jax.random.uniform(key, (2,))
    return {"gain": jax.lax.complex(jnp.where(x < 0.1, jnp.nan, x), y), "high": x > y}


def header_of(path):
    with np.load(path) as file:
        return json.loads(str(file["header"]))


def meaning(result):
    """What a user reads from a result, as real arrays."""
    if isinstance(result, ms.Fit):
        values = {"response": result.model.response([1.0, 4.0]), "p_value": result.p_value}
        values |= {"response_std": ms.response_std(result, [1.0, 4.0])}
        values |= {name: getattr(result.modes(), name) for name in ("frequency", "frequency_std")}
        values |= {"criteria": [candidate.criterion for candidate in result.candidates]}
    else:
        probe = ms.TransferFunction(np.ones((*result.response.shape[1:], 1)), [1.0, 1.0])
        values = {"std": result.std[:2], "cost": ms.ml_cost(result, probe)}
    return {
        name: np.ravel(value).view(float) if np.iscomplexobj(value) else np.ravel(value)
        for name, value in values.items()
        if np.isfinite(value).all()
    }


def results():
    plant = ms.Modal([3.0], [0.1], [[1, 0.5]], [[1, -0.3]], delay=0.05)
    u = ms.design_multisine(np.linspace(0.5, 9, 8), 2, key=0)
    frf = ms.estimate_frf(u, ms.simulate(plant, u, 0.1, 90, noise_cov=1e-3, key=0), 0.1)
    yield "frf_pooled", frf
    yield "frf_unweighted", ms.FRF.from_response(frf.omega, frf.response)
    yield "fit_state_space", ms.identify(frf, delay=True)
    yield "fit_modal", ms.identify(frf, 2, structure="modal", delay=True, feedthrough=True)
    yield "fit_logdet", ms.fit(frf, plant, criterion="logdet")

    omega = 2 * np.pi * np.array([k for k in range(1, 30, 2) if k % 8 != 3])
    u = ms.design_multisine(omega, n_experiments=4, key=0)
    y = ms.simulate(ms.TransferFunction([20.0], [1, 20]), u, 1 / 64, 192, noise_cov=1e-6, key=1)
    yield "frf_distorted", ms.measure_frf(u, y + 0.05 * y**3, 1 / 64, noise="total")


def write(folder):
    for name, (n_runs, options) in STUDIES.items():
        ms.monte_carlo(trial, KEY, n_runs, checkpoint=folder / f"study_{name}.npz", **options)
    for name, result in results():
        about = {key: value.tolist() for key, value in meaning(result).items()}
        ms.save(folder / f"{name}.json", result, about=about)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
