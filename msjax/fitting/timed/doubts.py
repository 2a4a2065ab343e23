"""What a finished fit may show of its data: feedback, or the images of a hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from msjax._arrays import epsilon, is_traced, to_host
from msjax._linalg import on_one_thread
from msjax._pytree import replace
from msjax.fitting.result.fit import Fit
from msjax.fitting.timed.lines import squared
from msjax.fitting.timed.outputs import Outputs, has_states
from msjax.fitting.timed.part import frf_part
from msjax.fitting.timed.simulation import measured_outputs, simulated
from msjax.frf.frf import FRF
from msjax.records.time_data import TimeData

# Convention: an open loop is taken for a closed one with the chance _FALSE_ALARM.
_FALSE_ALARM = 1e-4
# Convention: the future must show _LEAD more standard deviations of correlation than the past. A
# model that grows by exp(_GROWTH) over the record can only have been measured in a loop.
_LEAD, _GROWTH = 2, 20
# Convention: limits on work. The test looks at _LAGS lags on either side, in at most _MOST_VALUES
# values of the outputs, and filters with twice as many lags. It needs _SAMPLES_A_LAG for each.
_LAGS, _MOST_VALUES, _SAMPLES_A_LAG = 8, 2**15, 16
# The images of a hold count if they add more than _LEAST_IMAGES·σ² to the cost.
# Derived: they otherwise move no estimate by more than √0.1 = 0.3 standard errors.
_LEAST_IMAGES = 0.1


def is_held(data: Any) -> bool:
    """Whether it is an FRF out of which a hold was divided."""
    return isinstance(data, FRF) and data.measurement is not None and data.measurement.hold


def has_images(parts: Sequence[FRF], fit: Fit) -> bool:
    """Whether a concrete fit's sampled response differs from its continuous one, as data go."""
    model, total = to_host(fit.model), 0.0
    for frf in to_host([x for x in parts if is_held(x)]):
        part = frf_part(frf, 0)
        plain = np.asarray(model.response(frf.omega)).swapaxes(0, 1).reshape(part.outputs.shape)
        total += squared((Outputs(model, part).forced - plain) * part.noise.factor).sum()
    return total > _LEAST_IMAGES * min(float(fit.cost) / max(int(fit.dof), 1), 1)


def feedback(data: Sequence[Any], fit: Fit) -> str | None:
    """A caution if what a concrete fit leaves of the outputs turns up in later inputs.

    A model that misses something leaves a residual which follows the inputs instead. So the
    residual must tell more of the inputs' future than of their past (Sims, 1972).
    """
    if is_traced(data, fit) or not np.isfinite(fit.cost):
        return None
    for given in (x for x in data if isinstance(x, TimeData) and x.reference is None):
        k = int(np.argmax([len(y) for y in given.y]))
        u, y = np.asarray(given.u[k], float), measured_outputs(given)[k]
        n = min(len(y), max(_MOST_VALUES // y.shape[1], _LAGS * _SAMPLES_A_LAG))
        if n < _LAGS * _SAMPLES_A_LAG or np.isnan(y[:n]).mean(axis=0).max() > 0.5:
            continue
        with on_one_thread():
            (model,) = simulated(fit.model, replace(given, u=(u[:n],), y=(y[:n],)))
            error = np.nan_to_num(y[:n] - model)
            if (error.std(axis=0) < epsilon() ** 0.5 * model.std(axis=0)).all():
                continue
            poles = to_host(fit.model.poles()) if has_states(fit.model) else np.zeros(1)
            grows = poles.real.max(initial=0) * len(y) * given.dt > _GROWTH
            if grows or _leads(_surprise(error), _surprise(u[:n])):
                sign = "the model is unstable" if grows else "the inputs seem to react to the noise"
                return (
                    f"{sign}, which suggests feedback, and that can bias the fit. If the loop was "
                    "closed, give TimeData its reference"
                )
    return None


def _surprise(x: np.ndarray) -> np.ndarray:
    """What each channel's own past does not predict, with unit variance."""
    found, n = [], 2 * _LAGS
    for one in (x - x.mean(axis=0)).T:
        sums = np.array([one[k:] @ one[: len(one) - k] for k in range(n + 1)])
        taps = scipy.linalg.solve_toeplitz(
            sums[:-1] + (1e-9 * sums[0] + 1e-300) * np.eye(n)[0], sums[1:]
        )
        white = np.convolve(one, np.r_[1, -taps], "valid")
        found.append(white / (white.std() + 1e-300))
    return np.array(found)


def _leads(error: np.ndarray, u: np.ndarray) -> bool:
    n, lags = error.shape[1], np.arange(-_LAGS, _LAGS + 1)
    # Each product is judged by its own scatter, since neither signal need be stationary.
    pairs = [(error[:, max(-k, 0) : n - max(k, 0)], u[:, max(k, 0) : n - max(-k, 0)]) for k in lags]
    squares = np.array([(a @ b.T) ** 2 / (a**2 @ b.T**2 + 1e-300) for a, b in pairs])
    future, past = squares[lags >= 0].max(), squares[lags < 0].max()
    limit = scipy.special.chdtri(1, _FALSE_ALARM / squares[lags >= 0].size)
    return future > max(limit, (past**0.5 + _LEAD) ** 2)
