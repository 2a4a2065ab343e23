"""From raw records to whole periods, and the lines that they excite."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from msjax._arrays import count, frequencies, is_traced, to_host
from msjax._text import some
from msjax._types import ArrayLike
from msjax.records.intake import detrend, mend, record_list, require_same_samples
from msjax.records.period_detection import cut, find_period
from msjax.records.transient import count_transient_periods
from msjax.signals.conditions import close_pairs, overlap_message
from msjax.signals.grid import common_period, is_whole
from msjax.signals.multisine import Multisine, host_omega, phasors

# A line typed with a few digits still names its bin.
_BIN_TOLERANCE = 0.05


class NotPeriodicError(ValueError):
    """The input has no period of whole samples within the records."""


@dataclass(frozen=True)
class Periods:
    """Records cut into (periods, samples, channels), one array an experiment.

    Attributes:
        drive: the reference if there is one, and otherwise the inputs.
        omega: the lines, if the caller or a `Multisine` names them.
        repeats: the inputs are the same in every period.
        unsettled: a transient lasts into these periods.
        altered: drift or stray samples were taken out.
    """

    u: list[np.ndarray]
    y: list[np.ndarray]
    drive: list[np.ndarray]
    omega: np.ndarray | None
    skipped: int
    repeats: bool
    unsettled: bool
    altered: bool
    notes: tuple[str, ...]

    @property
    def period(self) -> int:
        return self.y[0].shape[1]


def cut_periods(
    u: Multisine | ArrayLike,
    y: ArrayLike,
    reference: Multisine | ArrayLike | None,
    dt: float,
    period: int | None,
    skip_periods: int | None,
    lines: ArrayLike | None,
    *,
    keep_unsettled: bool,
) -> Periods:
    """Check the records, find the period, and remove drift, strays and transient periods.

    If a transient lasts until the last period, `keep_unsettled` keeps all but the first fifth of
    the record: a slow transient is best estimated where it is still strong.
    """
    outputs = record_list(y, "y")
    given = {"u": u} if reference is None else {"u": u, "reference": reference}
    sources = {name: _source(x, name, outputs) for name, x in given.items()}
    drive = sources.get("reference", sources["u"])
    period = _period(drive, dt, period, min(map(len, outputs)))
    omega = None if lines is None else _named_lines(lines, dt, period)
    if omega is None and isinstance(drive, Multisine):
        omega = _lines_of(drive)

    notes, repeats, signals = [], {}, {}
    for name, source in {**sources, "y": outputs}.items():
        if isinstance(source, Multisine):
            signals[name], repeats[name] = _sampled(source, dt, period, outputs), True
            continue
        raw = [cut(x, period) for x in source]
        level = list(map(detrend, raw))
        if any(a is not b for a, b in zip(raw, level, strict=True)):
            notes.append(f"Removed a steady drift from {name}.")
        mended, counts, same = zip(*map(mend, level), strict=True)
        signals[name], repeats[name] = list(mended), all(same)
        if n := sum(counts):
            notes.append(f"Replaced {some(n, 'stray sample')} of {name} from the other periods.")
    altered = bool(notes)
    if any(len(x) % period for x in outputs):
        notes.append("The partial period at the end was left out.")

    fewest, most = (f(map(len, signals["y"])) for f in (min, max))
    unsettled = False
    if skip_periods is None:
        varying = [signals["y"]] + [signals["u"]] * (not repeats["u"])
        skip = count_transient_periods(varying)
        unsettled = skip > 0 and (skip == most - 1 or skip >= fewest)
        if unsettled:
            skip = fewest // 5 if keep_unsettled else fewest - 1
        if skip:
            notes.append(f"Dropped {some(skip, 'period')} of transient from each record.")
    elif (skip := count(skip_periods, "skip_periods", minimum=0)) >= fewest:
        raise ValueError(
            f"skip_periods is {skip}, but the shortest record has only "
            f"{some(fewest, 'whole period')} of {period} samples: skip fewer"
        )
    kept = {name: [x[skip:] for x in records] for name, records in signals.items()}
    return Periods(
        kept["u"], kept["y"], kept.get("reference", kept["u"]), omega, skip, repeats["u"],
        unsettled, altered, tuple(notes),
    )  # fmt: skip


def fold_lines(omega: np.ndarray, dt: float, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Each line's bin in a one-sided DFT, and whether aliasing has mirrored it."""
    bins = np.round(omega * dt * period / (2 * np.pi)).astype(np.int64) % period
    mirrored = 2 * bins > period
    return np.where(mirrored, period - bins, bins), mirrored


def _source(value: Any, name: str, outputs: list[np.ndarray]) -> Multisine | list[np.ndarray]:
    if not isinstance(value, Multisine) or is_traced(value):
        records = record_list(value, name)
        require_same_samples(records, name, outputs)
        if not any((x != x[:1]).any() for x in records):
            raise ValueError(f"{name} is constant, so it excites nothing: is it the right channel?")
        return records
    if value.n_experiments != len(outputs):
        raise ValueError(
            f"{name} has {some(value.n_experiments, 'experiment')}, but y has {len(outputs)}: its "
            "axes must be (experiments, samples, outputs); are they swapped?"
        )
    return value


def _period(
    drive: Multisine | list[np.ndarray], dt: float, given: int | None, shortest: int
) -> int:
    if given is not None:
        period = count(given, "period (in samples)", minimum=3)
        if period > shortest:
            raise ValueError(
                f"period is {period} samples, but the shortest record has only {shortest}: "
                "record at least one whole period"
            )
        return period
    if isinstance(drive, Multisine):
        found = common_period(_lines_of(drive) * dt / (2 * np.pi), shortest)
    else:
        found = find_period(drive)
    if found is None:
        raise NotPeriodicError(
            "the input is not periodic: it does not repeat after any whole number of samples in "
            "these records. Do the generator and the recorder share a clock? If a record is "
            "exactly one period, give period. For a known multisine that leaks, use estimate_frf"
        )
    return found


def _lines_of(u: Multisine) -> np.ndarray:
    omega = host_omega(u)
    assert omega is not None
    return np.concatenate([np.zeros(int(u.offset is not None)), omega])


def _named_lines(lines: ArrayLike, dt: float, period: int) -> np.ndarray:
    omega, spacing = np.sort(frequencies(lines, "lines")), 2 * np.pi / (period * dt)
    bins = np.round(omega / spacing)
    off = (np.abs(omega / spacing - bins) > _BIN_TOLERANCE) | (omega < 0)
    if off.any():
        raise ValueError(
            f"lines must be non-negative multiples of {spacing:.6g} rad/s, the fundamental of a "
            f"period of {period} samples, but {omega[off][0]:.6g} is not; are they in Hz?"
        )
    return _separate(bins * spacing, dt, period)


def _separate(omega: np.ndarray, dt: float, period: int) -> np.ndarray:
    exact = np.round(omega * dt * period / (2 * np.pi)) * (2 * np.pi / (period * dt))
    if collisions := close_pairs(exact, dt, period)[0]:
        raise ValueError(overlap_message(collisions))
    return omega


def _sampled(u: Multisine, dt: float, period: int, outputs: list[np.ndarray]) -> list[np.ndarray]:
    """One period of each experiment, repeated without copying."""
    omega = _lines_of(u)
    if not is_whole(omega * dt * period / (2 * np.pi)).all():
        raise ValueError(
            f"the multisine does not repeat after {period} samples of {dt:g} s: check dt and "
            "period, or use estimate_frf, which needs no whole periods"
        )
    bins, mirrored = fold_lines(_separate(omega, dt, period), dt, period)
    values = phasors(to_host(u)) * np.where(bins > 0, 0.5, 1)[:, None, None]
    spectrum = np.zeros((period // 2 + 1, *values.shape[1:]), complex)
    spectrum[bins] = np.where(mirrored[:, None, None], values.conj(), values)
    samples = scipy.fft.irfft(spectrum.transpose(2, 0, 1), period, axis=1, norm="forward")
    return [
        np.broadcast_to(x, (len(y) // period, *x.shape))
        for x, y in zip(samples, outputs, strict=True)
    ]
