"""A model's outputs for a whole record, from the initial state that fits it best."""

from typing import Any

import numpy as np

from msjax._arrays import to_host
from msjax._pytree import replace
from msjax.fitting.timed.lines import in_time, spectrum
from msjax.fitting.timed.outputs import Outputs, delays_of, has_states
from msjax.fitting.timed.part import Part, record_parts
from msjax.models.model import Model
from msjax.records.time_data import TimeData


def simulated(model: Model, data: TimeData) -> list[np.ndarray]:
    """(samples, n_y) for each record, on its offsets and any drift, on the host.

    The first samples, where a delay brings inputs from before the record, are the measured ones.
    """
    model, data = to_host(model), to_host(data)
    whole = replace(
        data, _cycles=(0.0, 0.5), reference=None, _gaps=(np.zeros((1, 0), int),) * len(data.y)
    )
    filled = replace(whole, y=tuple(np.nan_to_num(y) for y in data.y))
    parts = record_parts(filled, 0, drift=False, memory=not has_states(model))
    return [_fitted(model, *x) for x in zip(parts, measured_outputs(data), strict=True)]


def measured_outputs(data: TimeData) -> list[np.ndarray]:
    """(samples, n_y) for each record, with NaN where a sample is missing."""
    found = [np.array(y, float) for y in data.y]
    for y, gaps in zip(found, to_host(data._gaps), strict=True):
        for column, own in zip(
            y.T, np.broadcast_to(gaps, (y.shape[1], gaps.shape[1])), strict=True
        ):
            column[own[own >= 0]] = np.nan
    return found


def _fitted(model: Model, part: Part, y: np.ndarray) -> np.ndarray:
    n, delay = len(y), delays_of(model)
    bins = np.arange(1, n // 2 + 1)
    smooth = in_time(part.noise.smooth, n, 1)
    part = replace(part, bins=bins, omega=2 * np.pi * bins / (n * part.dt)).centred(delay)
    padded = replace(part.noise, smooth=spectrum(smooth)[:, 1:])
    outputs = Outputs(model, replace(part, noise=padded))
    forced, motions = (in_time(x, n, 1) for x in (outputs.forced, outputs.motions))
    lead = 0 if delay is None else max(int(part.lead_in(delay)), 0)
    known = (np.arange(n) >= lead) & (
        np.arange(n) < n - (part.hold == "linear" and delay is not None)
    )
    seen = ~np.isnan(y.T) & known[None]
    # Each output has its own offset and smooth terms, and all share the state.
    own = np.concatenate(
        [np.ones((1, n)), smooth, *[(-1.0) ** np.arange(n)[None]] * (len(smooth) > 0)]
    )
    signals, rests = np.concatenate([(y.T - forced)[:, None], motions], axis=1), list[Any]()
    for each, rows in zip(signals, seen, strict=True):
        sizes = _solved(own[:, rows], each[:, rows])
        each -= sizes @ own
        rests.append(
            each[:, rows] / (each[0, rows].std() + 1e-300 + 1e-9 * y[:, len(rests)][rows].std())
        )
        # The fitted terms go into the simulation, where a missing sample has them too.
        forced[len(rests) - 1] += sizes[0] @ own
    rest = np.concatenate(rests, axis=1)
    found = forced + (_solved(rest[1:], rest[:1]) @ signals[:, 1:])[:, 0]
    return np.where(known[None] | np.isnan(y.T), found, y.T).T


def _solved(basis: np.ndarray, signals: np.ndarray) -> Any:
    """(signals, basis): the least-squares factors, whatever the sizes of the basis's rows."""
    size = np.linalg.norm(basis, axis=1) + 1e-300
    return np.linalg.lstsq((basis / size[:, None]).T, signals.T, rcond=1e-11)[0].T / size[None]
