"""A Monte Carlo check of the standard errors of a fit's modes."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msjax._arrays import to_host
from msjax._pytree import replace
from msjax.cli.console import stage
from msjax.fitting.fit import fit as refit
from msjax.fitting.result.fit import Fit
from msjax.fitting.timed.simulation import measured_outputs, simulated
from msjax.frf.frf import FRF
from msjax.records.time_data import TimeData
from msjax.report.page import MAX_HISTOGRAMS
from msjax.studies import FailedRunsWarning, monte_carlo


def scatter_of_modes(data: FRF | TimeData, fit: Fit, n_runs: int) -> list[dict[str, Any]]:
    """Refit the model to its own response plus new noise, and return each histogram's arguments."""
    if not n_runs:
        return []
    modes = fit.modes()
    shown = np.flatnonzero((modes.pole != 0) & np.isfinite(modes.frequency_std))
    # The page has room for only MAX_HISTOGRAMS / 2 modes, so resonances go before real poles.
    shown = np.sort(
        shown[np.argsort(modes.pole[shown].imag == 0, kind="stable")][: MAX_HISTOGRAMS // 2]
    )
    if not len(shown):
        warnings.warn("No mode is determined, so there is no Monte Carlo study.", stacklevel=2)
        return []
    drawn = _frfs_like(data, fit) if isinstance(data, FRF) else _records_like(data, fit)

    def trial(key: jax.Array) -> jax.Array:
        again = refit(drawn(key), fit.model, errors="noise")
        poles = again.model.poles()
        nearest = jnp.abs(poles[None, :] - modes.pole[shown, None]).argmin(axis=1)
        return jnp.where(again.converged, poles[nearest], jnp.nan)

    with stage(f"Refitting {n_runs} times"), warnings.catch_warnings():
        # The legends of the histograms give the number of failed runs, so no warning is needed.
        warnings.simplefilter("ignore", FailedRunsWarning)
        poles = monte_carlo(trial, 0, n_runs, progress=False)
    if not np.isfinite(poles).any():
        warnings.warn(
            "No Monte Carlo run converged, so the standard errors are rough.", stacklevel=2
        )
        return []
    histograms = []
    for k, runs in zip(shown, poles.T, strict=True):
        hz = modes.frequency[k] / (2 * np.pi)
        quantities = [
            ("frequency (Hz)", abs(runs) / (2 * np.pi), hz, modes.frequency_std[k] / (2 * np.pi))
        ]
        if modes.pole[k].imag:
            damping = (
                -100 * runs.real / abs(runs),
                100 * modes.damping[k],
                100 * modes.damping_std[k],
            )
            quantities.append((f"damping (%) at {hz:.4g} Hz", *damping))
        histograms += [
            {
                "label": label,
                "study": values,
                "truth": centre,
                "std": std if 0 < std < np.inf else None,
            }
            for label, values, centre, std in quantities
        ]
    return histograms


def _frfs_like(frf: FRF, fit: Fit) -> Callable[[jax.Array], Any]:
    clean = fit.model.response(frf.omega)
    size = np.sqrt(frf.noise_level.variance(*to_host((fit.cost, fit.dof))))
    return lambda key: frf.with_response(clean + size * frf.draw_error(key))


def _records_like(data: TimeData, fit: Fit) -> Callable[[jax.Array], Any]:
    """The new noise is the residual with random phases. It does not pass through any loop."""
    clean = simulated(fit.model, data)
    errors = [np.nan_to_num(y - x) for y, x in zip(measured_outputs(data), clean, strict=True)]

    def drawn(key: jax.Array) -> TimeData:
        outputs = []
        for own, x, error in zip(jax.random.split(key, len(clean)), clean, errors, strict=True):
            turns = jnp.exp(2j * np.pi * jax.random.uniform(own, (len(x) // 2 + 1, 1)))
            outputs.append(x + jnp.fft.irfft(np.fft.rfft(error, axis=0) * turns, len(x), axis=0))
        return replace(data, y=tuple(outputs))

    return drawn
