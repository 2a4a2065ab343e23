"""Sweeps, bursts and noise: each record as one period, with every bin of its band as a line."""

import numpy as np
import scipy.fft
import scipy.ndimage

from msjax.frf.neighbours import FAR
from msjax.records.evidence import NEARBY, ROUNDING
from msjax.records.intake import Records
from msjax.records.lines.spectra import Spectra
from msjax.records.timing.chance import MOST_ENERGY
from msjax.records.timing.periods import Periods
from msjax.records.timing.stretches import NotPeriodicError, Stretch

# A bin of the band has _MIN_POWER_TO_TOP of the spectrum's peak, per hertz or per octave. Unless it
# has ten times that, it also has _MIN_POWER_TO_NOISE times the _NOISE_QUANTILE of all bins.
# Tried: no change from half to twice each; at 1/16, a noisy sweep gets the wrong band.
_MIN_POWER_TO_TOP, _MIN_POWER_TO_NOISE, _NOISE_QUANTILE = 1e-2, 30.0, 0.1
# An input explains an output if median |Ĝ|²/σ² > _MIN_RESPONSE_TO_NOISE in one of _BANDS bands.
# Tried: no change from half to twice either value; at 1/16, an unrelated input is accepted.
_BANDS, _MIN_RESPONSE_TO_NOISE = 16, 4.0


def as_one_period(records: Records) -> Periods:
    """Equal lengths of the records, with the lines that their inputs excite."""
    drive = records.measured_drive
    assert drive is not None and isinstance(records.u, list)
    # With fewer records than inputs, cut each record into parts that serve as experiments, so that
    # the responses to the inputs can be told apart.
    n_u, m = drive[0].shape[1], len(drive)
    parts = 1 if m >= n_u else -(-2 * n_u // m)
    n = min(records.lengths) // parts
    stretches = [Stretch(k, i * n, 1, n) for k, x in enumerate(drive) for i in range(len(x) // n)]

    def cut(source: list[np.ndarray]) -> list[np.ndarray]:
        return [source[x.record][None, int(x.start) : int(x.stop)] for x in stretches]

    power = sum(np.abs(scipy.fft.rfft(x[0], axis=0)[1 : (n + 1) // 2]) ** 2 for x in cut(drive))
    # A held input has no power at all at some bins.
    live = (power > ROUNDING**2 * np.max(power, axis=0, initial=0)).all(axis=1)
    bins = 1 + np.flatnonzero(_band(np.asarray(power)) & live)
    if len(bins) < 2:
        raise NotPeriodicError(
            "the inputs are not periodic, and there is no band that all of them excite: are they "
            "the right channels, and is the record long enough? TimeData "
            "and msjax identify can fit any record"
        )
    omega = bins * (2 * np.pi / (n * records.dt))
    caution = (
        "The input is not periodic, so it was taken as a sweep or as noise, from "
        f"{omega[0] / (2 * np.pi):.4g} to {omega[-1] / (2 * np.pi):.4g} Hz. The response and its "
        "errors are approximate. For a model, fit the records themselves, as TimeData."
    )
    reference = cut(records.reference) if isinstance(records.reference, list) else None
    return Periods(
        cut(records.u), cut(records.y), reference, records.dt, 1 / records.dt, omega, stretches,
        altered=True, periodic=False, cautions=(caution,),
    )  # fmt: skip


def is_mere_hum(records: Records, periods: Periods, spectra: Spectra) -> bool:
    """Whether what repeats is hum, while much of the input, such as a pulse, does not repeat."""
    if 2 * len(spectra.bins) > NEARBY or not periods.suspect(spectra.bins).all():
        return False
    total = np.mean([x.var(axis=0) for x in records.measured_drive or []], axis=0)
    repeating = 2 * (np.abs(spectra.drive[spectra.bins]) ** 2).sum(axis=(0, 2))
    repeating /= periods.period * sum(map(len, periods.y))
    return bool((repeating < MOST_ENERGY * np.asarray(total)).all())


def _band(power: np.ndarray) -> np.ndarray:
    """Flags for the bins that every input excites, from their power (bins, inputs)."""
    if len(power) < (NEARBY + 1):
        return np.zeros(len(power), bool)
    level = scipy.ndimage.convolve1d(power, np.ones(NEARBY + 1) / (NEARBY + 1), axis=0)
    hertz = np.arange(1, len(level) + 1)[:, None]
    # Take the spectrum's peak as the highest median over groups of `width` bins, so that a narrow
    # peak of hum does not count.
    width = min(4 * (NEARBY + 1), len(level) // 8 + 1)
    both = np.stack([level, level * hertz])
    groups = both[:, : len(level) // width * width].reshape(2, -1, width, level.shape[1])
    tops = _MIN_POWER_TO_TOP * np.median(groups, axis=2).max(axis=1, keepdims=True)
    clear = level > _MIN_POWER_TO_NOISE * np.quantile(level, _NOISE_QUANTILE, axis=0)
    return ((both > tops).any(axis=0) & (clear | (level > 10 * tops[0]))).all(axis=1)


def too_little_excitation(power: np.ndarray, omega: np.ndarray) -> list[str]:
    """A warning if the power (lines, inputs) of a step or a pulse lies in too few frequencies."""
    counts = power.sum(axis=0) ** 2 / (power**2).sum(axis=0)
    if counts.min() >= NEARBY:
        return []
    weakest = np.cumsum(power[:, counts.argmin()])
    top = omega[np.searchsorted(weakest, 0.9 * weakest[-1])] / (2 * np.pi)
    return [
        "There is too little excitation for a model: the input's power lies in about "
        f"{counts.min():.0f} independent frequencies, nine tenths of it up to {top:.3g} Hz. Modes "
        "elsewhere will be missed. Use a multisine, a sweep or noise over the band of interest."
    ]


def measured_band(omega: np.ndarray, response: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The band less its ends, where a sweep looks like a transient; an error if it is empty."""
    ratio = (np.abs(response) / std) ** 2
    bands = np.array_split(ratio, max(1, min(_BANDS, len(ratio) // 32)))
    if not any((np.median(band, axis=0) > _MIN_RESPONSE_TO_NOISE).any() for band in bands):
        raise NotPeriodicError(
            "the input is not periodic, and as a sweep or noise it explains none of the outputs: "
            "is it the right channel, and was the generator on? A step or a ramp excites too few "
            "frequencies, and a record may be too short for a mode that rings on. "
            "TimeData and msjax identify can fit those too"
        )
    error = np.nanmax(std, axis=(1, 2))
    return omega[np.flatnonzero(error <= FAR**2 * np.median(error))[[0, -1]]]
