"""The FRF from laboratory records of a periodic input."""

import warnings
from typing import Any

import numpy as np

from msjax._arrays import scalar, to_device
from msjax._linalg import cholesky, diagonal, inverse
from msjax._types import ArrayLike, Scalar
from msjax.frf.frf import FRF
from msjax.frf.measurement import Measurement
from msjax.frf.whitener import Whitener
from msjax.records.noise_choice import NoiseModel, choose
from msjax.records.noise_evidence import Analysis, analyse, has_transient
from msjax.records.period_detection import phase_drift
from msjax.records.periods import Periods, cut_periods
from msjax.records.spectra import Spectra, spectra_of
from msjax.signals.multisine import Multisine

# Above this noise-to-signal ratio of the inputs, in power, first-order errors no longer hold.
_WEAK_INPUT = 0.1


def measure_frf(
    u: Multisine | ArrayLike,
    y: ArrayLike,
    dt: Scalar,
    *,
    period: int | None = None,
    skip_periods: int | None = None,
    noise: str = "white",
    reference: Multisine | ArrayLike | None = None,
    lines: ArrayLike | None = None,
    hold: bool = False,
    transient: str = "auto",
) -> FRF:
    """Workflow. The FRF and its covariance from records of a periodic input.

    It finds the period and the excited lines, removes drift, stray samples and transient periods,
    and allows for noise on the inputs. `frf.measurement` says what it found and did.

    Args:
        u: (m, samples, n_u) measured inputs, a list of records of any lengths, or the `Multisine`
            that was applied, with sample k at `k·dt`.
        y: (m, samples, n_y) outputs, or a list of records.
        period: in samples; by default found from the input.
        skip_periods: periods to drop from the start of each record; by default those in which a
            transient is detected.
        noise: "white", with a warning if the data reject it; "colored" for a full covariance at
            each line; "total" for noise plus nonlinear distortion; or "auto" for the first of
            these that the data do not reject.
        reference: in closed loop, the external excitation, one channel an input; samples or a
            `Multisine`. The period and the lines then come from it.
        lines: in rad/s, above the Nyquist frequency too; by default the excited bins below it. An
            offset counts as an excitation only if this holds 0, or the `Multisine` has one.
        hold: `u` is what a converter held for `dt` after each sample. The hold's response is
            divided out; its images must be negligible in `y`.
        transient: "drop" leaves whole periods out. "estimate" fits the transient by the local
            polynomial method. "auto" drops, and estimates if the record is too short to settle.
    """
    dt = scalar(dt, "dt", positive=True)
    _require_choice("noise", noise, ("white", "colored", "total", "auto"))
    _require_choice("transient", transient, ("auto", "drop", "estimate"))
    _require_choice("hold", hold, (False, True))
    watch = skip_periods is None and transient != "estimate"
    periods = cut_periods(
        u, y, reference, dt, period, None if watch else skip_periods or 0, lines,
        keep_unsettled=transient == "auto",
    )  # fmt: skip
    spectra = spectra_of(periods, dt)
    unsettled = periods.unsettled
    if watch and max(map(len, periods.y)) == 1:
        unsettled = has_transient(periods, spectra)
    estimated = transient == "estimate" or (unsettled and transient == "auto")
    analysis = analyse(periods, spectra, noise, estimated)
    model, cautions = choose(analysis.evidence, noise)
    cautions += _cautions(periods, spectra, analysis, unsettled and not estimated)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    notes = [*periods.notes, *cautions]
    if estimated:
        notes.append("The transient was estimated by the local polynomial method.")
    gain = hold_response(spectra.omega, dt) if hold else np.ones(len(spectra.omega))
    measurement = Measurement(
        dt=dt,
        period=periods.period,
        n_periods=tuple(map(len, periods.y)),
        skipped_periods=periods.skipped,
        noise=model.name,
        estimator="least_squares" if reference is None else "instrumental_variables",
        transient="estimated" if estimated else "dropped" if periods.skipped else "none",
        notes=tuple(notes),
        **_levels(periods, spectra, analysis, model, np.abs(gain), dt),
    )
    exact = model.level.is_pooled and not cautions and not periods.altered
    return _assemble(spectra, analysis, model, gain, exact, measurement)


def hold_response(omega: np.ndarray, dt: float) -> np.ndarray:
    """The response of a zero-order hold: half a sample of delay, and a droop."""
    if omega.max() * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            "hold=True cannot be used with lines above the Nyquist frequency: a converter that "
            "runs at the sampling rate puts its power on their aliases"
        )
    return np.exp(-0.5j * omega * dt) * np.sinc(omega * dt / (2 * np.pi))


def _require_choice(name: str, value: Any, choices: tuple[object, ...]) -> None:
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")


def _cautions(periods: Periods, spectra: Spectra, analysis: Analysis, unsettled: bool) -> list[str]:
    found = []
    if unsettled:
        found.append('A transient may last into the last period. Use transient="estimate".')
    if spectra.noisy_input and phase_drift(periods.drive, spectra.bins):
        found.append(
            f"The input is not exactly periodic in {periods.period} samples: its phases drift, so "
            "the lines leak. Drive the generator and the recorder from one clock."
        )
    if weak := int((analysis.input_noise > _WEAK_INPUT).sum()):
        found.append(
            f"At {weak} of {len(spectra.bins)} lines the inputs are weak, or nearly dependent, "
            "compared with their noise. The response and its errors are unreliable there."
        )
    return found


def _assemble(
    spectra: Spectra,
    analysis: Analysis,
    model: NoiseModel,
    gain: np.ndarray,
    exact: bool,
    measurement: Measurement,
) -> FRF:
    """Undo the aliasing and the hold, and put the lines in ascending order."""
    order, dc = np.argsort(spectra.omega), (spectra.bins == 0)[:, None, None]

    def unfolded(values: np.ndarray) -> np.ndarray:
        if spectra.mirrored.any() or dc.any():
            values = np.where(spectra.mirrored[:, None, None], values.conj(), values)
            return np.where(dc, values.real, values)[order]
        return values

    gain = gain[order, None, None]
    response = unfolded(analysis.solution.response) / gain
    # The real and the imaginary part each carry half of a bin's noise.
    right = unfolded(analysis.solution.right * np.where(dc, 1, np.sqrt(2))) * gain
    cov = model.cov if model.level.is_pooled else unfolded(model.cov)
    left = inverse(cholesky(cov))
    if not (np.isfinite(left).all() and np.isfinite(response).all()):
        raise ValueError("the records are too large or small to square: change their units")
    noise = Whitener(left=left, right=right, dc=bool(dc.any()))
    omega: Any = spectra.omega[order]
    return to_device(FRF(omega, response, noise, model.level, exact, measurement))


def _levels(
    periods: Periods,
    spectra: Spectra,
    analysis: Analysis,
    model: NoiseModel,
    gain: np.ndarray,
    dt: float,
) -> dict[str, Any]:
    """The array fields of a `Measurement`."""
    order, evidence = np.argsort(spectra.omega), analysis.evidence
    reach = (np.abs(inverse(analysis.solution.right)) ** 2).sum(axis=1) / gain[:, None] ** 2

    def std(cov: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(diagonal(cov).real, 0)[:, :, None] * reach[:, None, :])[order]

    noise = evidence.colored if model.name == "total" and evidence.colored else model
    distortion = None
    if evidence.total and evidence.colored and max(map(len, periods.y)) > 1:
        distortion = std(evidence.total.cov - evidence.colored.cov)
    # From the variance of a bin to the square of a cosine's amplitude.
    unit = 4 / (periods.period * np.mean([len(x) for x in periods.y]))
    inputs = (np.abs(spectra.u[spectra.bins]) ** 2).mean(axis=2)
    inputs *= np.where(spectra.bins > 0, unit, unit / 4)[:, None]
    floor, base = analysis.detection_noise, max(1, np.gcd.reduce(spectra.bins))
    return {
        "input_amplitude": (np.sqrt(inputs) * gain[:, None])[order],
        "noise_std": std(noise.cov),
        "distortion_std": distortion,
        "detection_omega": analysis.detection * (2 * np.pi / (periods.period * dt)),
        "detection_odd": analysis.detection // base % 2 == 1,
        "detection_amplitude": np.sqrt(unit * analysis.detected),
        "detection_noise": None if floor is None else np.sqrt(unit * np.maximum(floor, 0)),
    }
