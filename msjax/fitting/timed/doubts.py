"""What a finished fit may show of its data: feedback, outliers, or a hold and its images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.special

from msjax._arrays import epsilon, is_traced, to_host
from msjax._linalg import on_one_thread
from msjax._pytree import replace
from msjax._text import first_few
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
# Convention: limits on work. The tests read the first _MOST_VALUES values of a record's outputs.
# That for feedback takes _LAGS lags on either side, and needs _SAMPLES_A_LAG for each.
_LAGS, _MOST_VALUES, _SAMPLES_A_LAG = 8, 2**17, 16
# A spike lies _SPIKE times as far from its neighbours' median as 95 % of the samples do.
# Derived: that is over 10σ of normal noise, and is passed by one sample in 10⁸ of Laplace's.
_SPIKE = 6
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


def cautions_of(data: Sequence[Any], fit: Fit) -> list[str]:
    """What the user of a concrete fit to records must be warned of."""
    if is_traced(data, fit) or not np.isfinite(fit.cost):
        return []
    found: dict[str, str] = {}
    for given in (to_host(x) for x in data if isinstance(x, TimeData)):
        if not given.hold and all(map(_is_staircase, given.u)):
            found["hold"] = (
                "the input stays level between its jumps, as a held one does, but was taken for "
                "smooth, which adds half a sample of delay: pass hold=True"
            )
        for k, y in enumerate(measured_outputs(given)):
            n = min(len(y), max(_MOST_VALUES // y.shape[1], _LAGS * _SAMPLES_A_LAG))
            u, y = np.asarray(given.u[k][:n], float), y[:n]
            if n < _SAMPLES_A_LAG or np.isnan(y).mean(axis=0).max() > 0.5:
                continue
            gaps = np.where(given._gaps[k] < n, given._gaps[k], -1)
            with on_one_thread():
                one = replace(given, u=(u,), y=(y,), _gaps=(gaps,), _n_missing=(0,))
                (model,) = simulated(fit.model, one)
                y, looped = np.where(np.isnan(y), model, y), given.reference is not None
                if not looped and (sign := _feedback(u, y, model, fit.model, float(given.dt))):
                    found["loop"] = (
                        f"{sign}, which suggests feedback, and that can bias the fit. If the loop "
                        "was closed, give TimeData its reference"
                    )
            if (spikes := np.argwhere(_stands_out(y - model, y))).size:
                places = first_few([f"{t} of output {i}" for t, i in spikes])
                found["spikes"] = (
                    f"in record {k}, single samples lie far from their neighbours and from the "
                    f"model: {places}. If they are wrong, set them to NaN, or they spoil the fit"
                )
    return list(found.values())


def _is_staircase(u: Any) -> bool:
    jumps = abs(np.diff(u, axis=0))
    return bool(
        ((jumps == 0).mean(axis=0) > 0.5).all() and (jumps.max(0) >= np.ptp(u, 0) / 4).all()
    )


def _stands_out(error: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Flags for the samples that are spikes in the outputs, and in the residual too."""
    own, seen = (abs(x - scipy.ndimage.median_filter(x, (5, 1), mode="mirror")) for x in (error, y))
    steps = abs(np.diff(y, axis=0))
    quantum = np.where(steps > 0, steps, np.inf).min(axis=0)
    usual = np.maximum(np.quantile(own, 0.95, axis=0), epsilon() ** 0.5 * np.ptp(y, axis=0))
    return (own > _SPIKE * np.maximum(usual, quantum / 4)[None]) & (seen > own / 2)


def _feedback(u: Any, y: Any, outputs: Any, model: Any, dt: float) -> str | None:
    """The sign of feedback, if there is one: mostly, that the residual turns up in later inputs.

    A model that misses something leaves a residual which follows the inputs instead. So the
    residual must tell more of the inputs' future than of their past (Sims, 1972).
    """
    moving = y - y.mean(axis=0, keepdims=True)
    left = np.linalg.lstsq(moving, u - u.mean(axis=0, keepdims=True))[1]
    if len(left) and (left < epsilon() ** 0.5 * len(u) * u.var(axis=0)).any():
        return "an input is a multiple of the outputs"
    if (
        len(u) < _LAGS * _SAMPLES_A_LAG
        or ((y - outputs).std(0) <= epsilon() ** 0.5 * y.std(0)).all()
    ):
        return None
    poles = to_host(model.poles()) if has_states(model) else np.zeros(1)
    if poles.real.max(initial=0) * len(y) * dt > _GROWTH:
        return "the model is unstable"
    reacts = _leads(_surprise(y - outputs), _surprise(u))
    return "the inputs seem to react to the noise" if reacts else None


def _surprise(x: np.ndarray) -> np.ndarray:
    """What each channel's own past does not predict, clipped."""
    found, n = [], 2 * _LAGS
    for one in (x - x.mean(axis=0)).T:
        sums = np.array([one[k:] @ one[: len(one) - k] for k in range(n + 1)])
        taps = scipy.linalg.solve_toeplitz(
            sums[:-1] + (1e-9 * sums[0] + 1e-300) * np.eye(n)[0], sums[1:]
        )
        white = np.convolve(one, np.r_[1, -taps], "valid")
        white -= np.median(white)
        # A few large values, such as a command's jumps, would hide all the others.
        white = np.clip(white / (np.median(abs(white)) + 1e-300), -3, 3)
        found.append(white - white.mean())
    return np.array(found)


def _leads(error: np.ndarray, u: np.ndarray) -> bool:
    n, lags = error.shape[1], np.arange(-_LAGS, _LAGS + 1)
    # Each product is judged by its own scatter, since neither signal need be stationary.
    pairs = [(error[:, max(-k, 0) : n - max(k, 0)], u[:, max(k, 0) : n - max(-k, 0)]) for k in lags]
    squares = np.array([(a @ b.T) ** 2 / (a**2 @ b.T**2 + 1e-300) for a, b in pairs])
    future, past = squares[lags >= 0].max(), squares[lags < 0].max()
    limit = scipy.special.chdtri(1, _FALSE_ALARM / squares[lags >= 0].size)
    return future > max(limit, (past**0.5 + _LEAD) ** 2)
