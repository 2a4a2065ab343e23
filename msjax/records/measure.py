"""The FRF from laboratory records, in four stages: stretches, lines, interference, estimate."""

import functools
import warnings
from typing import Any, Literal

import numpy as np

from msjax._arrays import scalar, to_device
from msjax._frames import channels_of
from msjax._labels import Labels
from msjax._pytree import replace
from msjax._types import ArrayLike, Scalar
from msjax.frf.frf import FRF
from msjax.records.estimate.account import cautions_of, measurement_of
from msjax.records.estimate.estimation import estimate
from msjax.records.estimate.noise_evidence import has_transient
from msjax.records.intake import take_in
from msjax.records.interference.removal import NONE, without_interference
from msjax.records.lines.spectra import spectra_of
from msjax.records.timing.broadband import as_one_period, is_mere_hum, measured_band
from msjax.records.timing.periods import cut_periods
from msjax.records.timing.stretches import NotPeriodicError
from msjax.signals.multisine import Multisine


def measure_frf(
    u: Multisine | ArrayLike,
    y: ArrayLike,
    dt: Scalar,
    *,
    period: float | Literal[False] | None = None,
    skip_periods: int | None = None,
    noise: str = "white",
    reference: Multisine | ArrayLike | None = None,
    lines: ArrayLike | None = None,
    hold: bool = False,
    transient: str = "auto",
    span: ArrayLike | None = None,
    interference: str = "remove",
) -> FRF:
    """Estimate the FRF and its covariance from records as they come off the recorder.

    It finds the clock and the steady stretches, then the excited lines, sets interference aside,
    and estimates the response with noise on the inputs allowed for. A period that is no whole
    number of samples gets the least squares of the paper's Theorem 1. An input that is not periodic
    is taken as a sweep or as noise. Whatever limits the result causes a warning.

    This is a workflow: it needs concrete values.

    Args:
        u: The measured inputs (m, samples, n_u), a list of records of any lengths, or the
            `Multisine` that was applied, with sample k at `k·dt`.
        y: The outputs (m, samples, n_y), or a list of records. A record may be a frame of pandas.
            The names and units of its columns, or of `Recording.select`, go into the FRF.
        dt: The sampling period in seconds.
        period: The period in samples, to within the difference between two clocks. By default it is
            found from the input. False says that the input does not repeat.
        skip_periods: The number of periods to drop from the start of each steady stretch. By
            default those in which a transient is detected.
        noise: "white", with a warning if the data reject it; "colored" for a full covariance at
            each line; "total" for noise plus nonlinear distortion; or "auto" for the first of these
            that the data do not reject.
        reference: In closed loop, the external excitation, with one channel for each input: samples
            in the shape of `u`, one period of them, or a `Multisine`. The period and the lines then
            come from it.
        lines: (lines,) frequencies in rad/s, above the Nyquist frequency too. By default the
            excited bins below it. An offset counts as an excitation only if this contains 0, or the
            `Multisine` has one.
        hold: Whether `u` is what a converter held for `dt` after each sample. The hold's response
            is then divided out. Its images must be negligible in `y`.
        transient: "drop" leaves whole periods out. "estimate" fits the transient by the local
            polynomial method. "auto" drops, and estimates if the record is too short to settle.
        span: (start, stop) in seconds from a record's first sample, or one such pair for each
            record, to use only that part.
        interference: "remove" subtracts hum, and leaves out the lines that hum or a spur falls on
            or makes. "keep" takes the records as they are.

    Returns:
        The FRF. Its `measurement` says what was found and done.

    Raises:
        ValueError: If the records cannot give a response, as when an input is never excited or
            there are too few experiments. The message names the cause.

    Examples:
        >>> plant = ms.TransferFunction([400], [1, 4, 400])
        >>> u = ms.design_multisine(2 * np.pi * np.arange(1, 6))
        >>> samples = u.sample(0.01, 400)
        >>> y = ms.simulate(plant, u, 0.01, 400, noise_cov=0.01, key=0)
        >>> frf = ms.measure_frf(samples, y, 0.01)
        >>> print(frf.omega / (2 * np.pi))
        [1. 2. 3. 4. 5.]
    """
    dt = scalar(dt, "dt", positive=True)
    _require_choice("noise", noise, ("white", "colored", "total", "auto"))
    _require_choice("transient", transient, ("auto", "drop", "estimate"))
    _require_choice("hold", hold, (False, True))
    _require_choice("interference", interference, ("remove", "keep"))
    channels = channels_of(u, "u"), channels_of(y, "y")
    records, screened = take_in(u, y, reference, dt, span), interference == "remove"
    watch = skip_periods is None and transient != "estimate"
    sampled = isinstance(records.u, list) and records.drive is records.measured_drive
    any_input = sampled and period in (None, False) and lines is None and not skip_periods
    skip, removed = None if watch else skip_periods or 0, NONE
    try:
        periods = cut_periods(records, period, skip, lines, keep_unsettled=transient == "auto")
        spectra = spectra_of(periods, screened)
        if any_input and screened and is_mere_hum(records, periods, spectra):
            raise NotPeriodicError("only hum repeats")
    except NotPeriodicError:
        if not any_input:
            raise
        spectra = spectra_of(periods := as_one_period(records), screened)
    if watch and max(map(len, periods.y)) == 1:
        periods = replace(periods, unsettled=has_transient(periods, spectra))
    estimated = transient == "estimate" or (periods.unsettled and transient == "auto")
    estimator = functools.partial(
        estimate, noise=noise, with_transient=estimated, held=dt if hold else None
    )
    if screened:
        result, removed = without_interference(periods, spectra, estimator)
    else:
        result = estimator(periods, spectra)
    band = None
    if not periods.periodic:
        std = result.std(result.model.cov)
        band = measured_band(spectra.omega, np.asarray(result.frf.response), std)

    cautions = cautions_of(records, result, removed, estimated)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    exact = result.model.level.is_pooled and not cautions and not result.periods.altered
    measurement = measurement_of(records, result, removed, estimated, cautions)
    (inputs, input_units), (outputs, output_units) = channels
    frf = replace(result.frf, exact=exact, measurement=replace(measurement, hold=bool(hold)))
    frf = frf._labelled(Labels(inputs, outputs, input_units, output_units))
    return to_device(frf) if band is None else frf.select(band)


def _require_choice(name: str, value: Any, choices: tuple[object, ...]) -> None:
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
