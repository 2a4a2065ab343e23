"""Checking a model against records that it was not fitted to."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.fft
import scipy.special

from msjax._arrays import scalar
from msjax._frames import in_order_of
from msjax._labels import require_same_order
from msjax._linalg import on_one_thread
from msjax._types import ArrayLike, Scalar
from msjax.fitting.result.fit import Fit
from msjax.fitting.timed.simulation import measured_outputs, simulated
from msjax.models.model import Model, model_of
from msjax.records.estimate.estimation import hold_response
from msjax.records.intake import take_in
from msjax.records.lines.named_lines import fold_lines
from msjax.records.time_data import TimeData
from msjax.records.timing.periods import cut_periods
from msjax.records.timing.stretches import NotPeriodicError
from msjax.signals.multisine import Multisine

# The test of whiteness uses the residual's autocorrelation at up to _MAX_LAGS lags. Tried: at half
# this value, noise with an echo after 40 samples passes as white in 4 of 4 records; at twice,
# nothing changes.
_MAX_LAGS = 50
# If less than this fraction of the samples is periodic, the records are simulated whole, and not
# period by period. Tried: at half this value, a record that is 60 % random is judged by its
# periodic part alone; at twice, even periodic records are simulated whole.
_MIN_PERIODIC_FRACTION = 2 / 3
# Derived: this is the false-alarm rate, so one white residual in 100 is reported as not white.
SIGNIFICANCE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Simulated outputs beside measured ones, from `validate`. Print it for a table.

    Attributes:
        measured: (m, samples, n_y) the outputs over the periods used, or a list of records if their
            lengths differ. A missing sample is NaN.
        simulated: The model's outputs in the same shape. They take over the measured offsets,
            unless DC is a line.
        error: (n_y,) the RMS of the residual over the standard deviation of the output.
        noise: (n_y,) the RMS of what does not repeat, which no model can explain, over the standard
            deviation of the output. It is NaN without repeated periods.
        autocorrelation: (lags, n_y) the residual's autocorrelation, from lag 1.
        whiteness: (n_y,) the chance that a white residual is this correlated, by the test of Ljung
            and Box (1978). It is tiny if the model misses something, and also if the noise is
            coloured.
        dt: The sampling period in seconds.
        period: The period in samples; None if the input is not periodic.
        skipped_periods: How many periods were dropped from the start of each record.
        outputs: The names of the outputs, if the model has any.

    Examples:
        >>> plant = ms.TransferFunction([400], [1, 4, 400])
        >>> u = ms.design_multisine(2 * np.pi * np.arange(1, 6))
        >>> samples = u.sample(0.01, 400)
        >>> y = ms.simulate(plant, u, 0.01, 400, noise_cov=0.01, key=0)
        >>> result = ms.validate(plant, samples, y, 0.01)
        >>> result.period, result.simulated.shape
        (100, (1, 400, 1))
    """

    measured: Any
    simulated: Any
    error: np.ndarray
    noise: np.ndarray
    autocorrelation: np.ndarray
    whiteness: np.ndarray
    dt: float
    period: int | None
    skipped_periods: int
    outputs: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        names = self.outputs or [*map(str, range(len(self.error)))]
        width = max(8, *map(len, names))
        rows = [f"{'output':<{width}} error (%)   noise (%)   residual"]
        for i, (error, noise, p) in enumerate(
            zip(self.error, self.noise, self.whiteness, strict=True)
        ):
            verdict = "zero" if np.isnan(p) else "white" if p >= SIGNIFICANCE else "not white"
            chance = "" if np.isnan(p) else f" (p {'< 1e-6' if p < 1e-6 else f'= {p:.2g}'})"
            floor = "unknown" if np.isnan(noise) else f"{100 * noise:.3g}"
            rows.append(f"{names[i]:<{width}} {100 * error:<11.3g} {floor:<11} {verdict}{chance}")
        return "\n".join(rows)


def validate(
    model: Model | Fit,
    u: Multisine | TimeData | ArrayLike,
    y: ArrayLike | None = None,
    dt: Scalar | None = None,
    *,
    period: float | Literal[False] | None = None,
    skip_periods: int | None = None,
    lines: ArrayLike | None = None,
    hold: bool = False,
    span: ArrayLike | None = None,
) -> Validation:
    """Simulate a model on other records, and compare its outputs with the measured ones.

    A periodic input gives the steady state, from every DFT bin of its mean period or from `lines`.
    Any other input, and a `TimeData`, is simulated whole, with the initial state and the offsets
    that fit best.

    This is a workflow: it needs concrete values.

    Args:
        model: A model, or a fit.
        u: The measured inputs (m, samples, n_u), a list of records of any lengths, or the
            `Multisine` that was applied. Or a `TimeData`, with no further argument.
        y: The outputs (m, samples, n_y), or a list of records.
        dt: The sampling period in seconds.
        period: The period in samples. By default it is found from the input. False says that the
            input does not repeat.
        skip_periods: The number of periods to drop from the start. By default those in which a
            transient is detected.
        lines: (lines,) the excited frequencies in rad/s, which are needed if some lie above the
            Nyquist frequency.
        hold: Whether `u` is what a converter held for `dt` after each sample. If it repeats, only
            the hold's gain and lag are allowed for, so the model must pass little above the Nyquist
            frequency.
        span: (start, stop) in seconds from a record's first sample, or one such pair for each
            record, to use only that part.

    Returns:
        The errors and a test of the residual's whiteness. Print them for a table.

    Raises:
        ValueError: If the model does not match the channels.

    Examples:
        >>> plant = ms.TransferFunction([400], [1, 4, 400])
        >>> u = ms.design_multisine(2 * np.pi * np.arange(1, 6))
        >>> samples = u.sample(0.01, 400)
        >>> y = ms.simulate(plant, u, 0.01, 400, noise_cov=0.01, key=0)
        >>> result = ms.validate(plant, samples, y, 0.01)
        >>> print(result.error.round(2), result.noise.round(2))
        [0.04] [0.04]
    """
    model = model_of(model)
    if isinstance(u, TimeData):
        if hold or any(x is not None for x in (y, dt, period, skip_periods, lines, span)):
            raise ValueError("a TimeData has its own outputs and options: pass it alone")
        return _whole(model, u)
    if y is None or dt is None:
        raise ValueError("give the outputs y and the sampling period dt, or a TimeData")
    dt = scalar(dt, "dt", positive=True)
    records = take_in(
        in_order_of(model.inputs, u, "u"), in_order_of(model.outputs, y, "y"), None, dt, span
    )
    simulable = isinstance(records.u, list) and not skip_periods
    try:
        periods = cut_periods(records, period, skip_periods, lines, keep_unsettled=False)
        # Count the samples with a periodic input. To the periods in use, add those skipped for the
        # transient, and one at each end for what was cut off there.
        covered = sum((x.n_periods + periods.skipped + 2) * x.period for x in periods.stretches)
        whole = (
            simulable and period is None and covered < _MIN_PERIODIC_FRACTION * sum(records.lengths)
        )
    except NotPeriodicError:
        if not simulable or not (period is None or period is False):
            raise
        whole = True
    if whole and isinstance(records.u, list):
        return _whole(model, TimeData(records.u, records.y, dt, hold))
    for caution in periods.cautions:
        warnings.warn(caution, stacklevel=2)
    dt = periods.dt
    means = np.stack([x.mean(axis=0) for x in periods.y])
    inputs = [x.mean(axis=0) for x in periods.u]
    steady = _steady_state(model, np.stack(inputs), means, dt, periods.omega, hold)
    dof = periods.period * sum(len(x) - 1 for x in periods.y)
    scatter = sum(((x - x.mean(axis=0)) ** 2).sum(axis=(0, 1)) for x in periods.y)
    return _compare(
        [x.reshape(-1, x.shape[2]) for x in periods.y],
        [np.tile(one, (len(x), 1)) for one, x in zip(steady, periods.y, strict=True)],
        np.asarray(scatter) / (dof or np.nan), dt, periods.period, periods.skipped, model.outputs,
    )  # fmt: skip


def _steady_state(
    model: Model, u: np.ndarray, y: np.ndarray, dt: float, omega: np.ndarray | None, hold: bool
) -> np.ndarray:
    """The response to one period (m, samples, n_u), on the offsets of `y`."""
    n = u.shape[1]
    if omega is None:
        omega = np.arange(1, n // 2 + 1) * (2 * np.pi / (n * dt))
    response = np.asarray(model.response(omega), complex)
    if response.shape[1:] != (y.shape[2], u.shape[2]):
        raise ValueError(
            f"the model has (outputs, inputs) = {response.shape[1:]}, but the records have "
            f"{(y.shape[2], u.shape[2])}"
        )
    if not (finite := np.isfinite(response).all(axis=(1, 2))).all():
        raise ValueError(
            f"the model's response is not finite at {omega[~finite][0]:g} rad/s, so it has no "
            "steady state: give lines without that frequency"
        )
    if hold:
        response = response * hold_response(omega, dt)[:, None, None]
    bins, mirrored = fold_lines(omega, dt, n)
    response = np.where(mirrored[:, None, None], response.conj(), response)
    spectrum = np.zeros((len(y), n // 2 + 1, y.shape[2]), complex)
    spectrum[:, 0] = y.sum(axis=1)
    spectrum[:, bins] = np.einsum("lyu,mlu->mly", response, scipy.fft.rfft(u, axis=1)[:, bins])
    return scipy.fft.irfft(spectrum, n, axis=1)


def _whole(model: Model, data: TimeData) -> Validation:
    if data._depth or data._shape() != model._shape():
        raise ValueError(
            f"the model has (outputs, inputs) = {model._shape()}, but the records have "
            f"{data._shape()}{' and are a stack' * bool(data._depth)}"
        )
    for side in ("inputs", "outputs"):
        require_same_order(getattr(data, side), getattr(model, side))
    with on_one_thread():
        outputs = simulated(model, data)
    unknown, names = np.full(data._shape()[0], np.nan), model.outputs or data.outputs
    return _compare(measured_outputs(data), outputs, unknown, float(data.dt), None, 0, names)


def _compare(
    measured: list[np.ndarray],
    outputs: list[np.ndarray],
    noise_variance: np.ndarray,
    dt: float,
    period: int | None,
    skipped: int,
    names: tuple[str, ...] | None,
) -> Validation:
    """The size of the residual, and the Ljung-Box test of it, pooled over the records."""
    lengths = np.array([len(x) for x in measured])
    lags = np.arange(1 + int(np.clip(lengths.min() // 5, 1, _MAX_LAGS)))
    products = np.zeros((len(lags), measured[0].shape[1]))
    for one, other in zip(measured, outputs, strict=True):
        size = scipy.fft.next_fast_len(len(one) + len(lags), real=True)
        power = np.abs(scipy.fft.rfft(np.where(np.isnan(one), 0, one - other), size, axis=0)) ** 2
        products += scipy.fft.irfft(power, size, axis=0)[lags]
    counts = np.array([(~np.isnan(x)).sum(axis=0) for x in measured])
    n, energy = counts.sum(axis=0), products[0]
    variance = np.average([np.nanvar(x, axis=0) for x in measured], axis=0, weights=counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(energy > 0, np.sqrt(energy / n / variance), 0.0)
        noise = np.where(noise_variance == 0, 0.0, np.sqrt(noise_variance / variance))
        correlation = products[1:] / energy
    pairs = (n - len(lengths) * lags[1:, None]) * (n / lengths.sum())
    statistic = n * (n + 2) * (correlation**2 / pairs).sum(axis=0)
    whiteness = scipy.special.chdtrc(len(lags) - 1, statistic)
    pack: Any = np.stack if len(set(lengths)) == 1 else list
    return Validation(
        pack(measured),
        pack(outputs),
        error,
        noise,
        correlation,
        whiteness,
        dt,
        period,
        skipped,
        names,
    )
