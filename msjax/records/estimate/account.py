"""What there is to say of a measurement: its warnings, and the `Measurement` that keeps them."""

from typing import Any

import numpy as np

from msjax._linalg import diagonal
from msjax._text import first_few, some
from msjax.frf.measurement import Measurement
from msjax.records.estimate.estimation import Result, levels
from msjax.records.evidence import ROUNDING
from msjax.records.intake import Records
from msjax.records.interference.clipping import clipped
from msjax.records.interference.removal import Interference
from msjax.records.timing.broadband import too_little_excitation
from msjax.records.timing.resampling import cut

# The standard errors assume that the inputs' noise power / signal power is below this value.
# Tried: at 1/16 of it, two sound records get the warning.
_MAX_INPUT_NOISE_TO_SIGNAL = 0.1
# Convention: the envelope that is kept for plots has 200 points, each the RMS of 8 samples.
_ENVELOPE_SHAPE = 200, 8


def cautions_of(
    records: Records, result: Result, removed: Interference, estimated: bool
) -> list[str]:
    """Everything that a user must be warned of. `estimated` refers to the transient."""
    periods, spectra = result.periods, result.spectra
    found = [*periods.cautions]
    for name in ("y",) if periods.repeats else ("u", "y"):
        # Clipping is sought in the raw samples, since a repair would move them off the rail.
        raw = getattr(records, name)
        parts = [
            cut(raw[x.record][int(x.start) : int(x.stop) + 1], int(x.period))
            for x in periods.stretches
        ]
        found += clipped(parts, name)
    if len(removed.lost):
        found.append(
            f"Left out {some(len(removed.lost), 'line')} on which hum or a spur falls, at "
            f'{_listed(removed.lost)} Hz. If a very sharp mode lies there, use interference="keep".'
        )
    found += result.cautions
    if periods.unsettled and not estimated:
        found.append('A transient may last into the last period. Use transient="estimate".')
    if len(spectra.empty) and result.model.name == "white":
        some_empty = spectra.y[spectra.empty[:: 1 + len(spectra.empty) // 64]]
        stated, power = diagonal(result.model.cov).real.max(axis=0), result.analysis.evidence.power
        beside = (np.abs(some_empty) ** 2).mean(axis=(0, 2))
        if (beside > stated / ROUNDING**2 + 100 * ROUNDING**2 * power).any():
            found.append(
                "The outputs repeat exactly, yet hold more than the lines, as quantisation without "
                "noise leaves them. The stated errors cannot show that, and are far too small."
            )
    weak = int((result.analysis.input_noise > _MAX_INPUT_NOISE_TO_SIGNAL).sum())
    once = max(map(len, periods.y)) == 1
    if spectra.owners is None and (not periods.periodic or (once and estimated and weak)):
        power = (np.abs(spectra.drive[spectra.bins]) ** 2).sum(axis=2)
        found += too_little_excitation(power, spectra.omega)
    if spectra.crosstalk:
        found.append(
            f"The inputs reach each other's lines, with up to {100 * spectra.crosstalk:.2g} % of "
            "their amplitude. Each entry of the response holds that much of the other columns. "
            "Fits allow for it."
        )
    if weak:
        found.append(
            f"At {weak} of {len(spectra.bins)} lines the inputs are weak, or nearly dependent, "
            "compared with their noise. The response and its errors are unreliable there."
        )
    return found


def measurement_of(
    records: Records, result: Result, removed: Interference, estimated: bool, cautions: list[str]
) -> Measurement:
    """The record of what was found and done."""
    periods, dt, notes = result.periods, records.dt, list(result.periods.notes)
    if len(removed.tones):
        notes.append(f"Removed a steady tone, such as hum, at {_listed(removed.tones)} Hz.")
    if len(removed.others):
        notes.append(
            f"Hum, spurs or distortion at {_listed(removed.others)} Hz were not taken for lines."
        )
    notes += cautions + ["The transient was estimated by the local polynomial method."] * estimated
    period = round(periods.period * periods.dt / dt, 9)
    return Measurement(
        dt=dt,
        period=round(period),
        n_periods=tuple(map(len, periods.y)),
        skipped_periods=periods.skipped,
        noise=result.model.name,
        estimator="least_squares" if periods.reference is None else "instrumental_variables",
        transient="estimated" if estimated else "dropped" if periods.skipped else "none",
        notes=tuple(notes),
        exact_period=period if periods.periodic else None,
        stretches=tuple(
            (x.record, *x.seconds(records.offsets[x.record], dt)) for x in periods.stretches
        ),
        interference=tuple((2 * np.pi * np.sort(np.concatenate(removed))).tolist()),
        durations=tuple(len(x) * dt for x in records.uncut),
        envelope=_envelope(records.uncut),
        **levels(result),
    )


def _envelope(records: list[np.ndarray]) -> Any:
    """(records, points): the RMS of the channel that is largest there, relative to its top."""
    picks = np.linspace(0, 1, np.prod(_ENVELOPE_SHAPE), endpoint=False)
    some = np.stack([x[(picks * len(x)).astype(int)].T for x in records])
    some -= some.mean(axis=2, keepdims=True)
    power = (some * some).reshape(*some.shape[:2], *_ENVELOPE_SHAPE).mean(axis=3)
    return np.sqrt((power / np.maximum(power.max(axis=(0, 2), keepdims=True), 1e-300)).max(axis=1))


def _listed(hz: np.ndarray) -> str:
    return first_few([f"{x:.5g}" for x in hz])
