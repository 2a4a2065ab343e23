"""From raw records to whole periods in steady state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from msjax._arrays import count, frequencies, to_host
from msjax._text import some
from msjax._types import ArrayLike, Scalar
from msjax.records.intake import Records
from msjax.records.interference.mains import is_suspect
from msjax.records.lines import named_lines
from msjax.records.timing import stretches
from msjax.records.timing.layout import by_outputs, find_layout, without_changes
from msjax.records.timing.repairs import detrend, mend
from msjax.records.timing.resampling import resample
from msjax.records.timing.stretches import (
    Layout,
    NotPeriodicError,
    Stretch,
    changing,
    with_one_period,
)
from msjax.records.timing.transient import count_transient_periods
from msjax.signals.grid import is_whole
from msjax.signals.multisine import Multisine, phasors

Signals = dict[str, list[np.ndarray]]


@dataclass(frozen=True)
class Periods:
    """Records cut into (periods, samples, channels), one array for each experiment.

    Attributes:
        reference: the external excitation in closed loop; otherwise None.
        dt: the sampling period. It differs from the records' own if they were resampled.
        rate: the recorder's sample rate in Hz.
        omega: the lines, if the caller or a `Multisine` names them.
        stretches: where in the records each experiment lies.
        repeats: the inputs are the same in every period.
        unsettled: a transient lasts into these periods.
        altered: the samples were changed, so that no error is exactly as the theory has it.
        periodic: false if each array is a record of a sweep or of noise, taken as one period.
        spoiled: the bins that interference has made useless.
    """

    u: list[np.ndarray]
    y: list[np.ndarray]
    reference: list[np.ndarray] | None
    dt: float
    rate: float
    omega: np.ndarray | None
    stretches: list[Stretch]
    skipped: int = 0
    repeats: bool = False
    unsettled: bool = False
    altered: bool = False
    periodic: bool = True
    spoiled: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def period(self) -> int:
        return self.y[0].shape[1]

    @property
    def drive(self) -> list[np.ndarray]:
        """The reference if there is one, and otherwise the inputs."""
        return self.reference or self.u

    def suspect(self, bins: np.ndarray) -> np.ndarray:
        """Flags for the bins at which hum or a spur is to be expected."""
        seconds = self.period * self.dt
        return is_suspect(bins / seconds, seconds * max(2, *map(len, self.y)), self.rate)


def cut_periods(
    records: Records,
    period: Scalar | bool | None,
    skip_periods: int | None,
    lines: ArrayLike | None,
    *,
    keep_unsettled: bool,
) -> Periods:
    """Find the clock and the steady stretches, and remove drift, strays and transient periods.

    If a transient lasts until the last period, `keep_unsettled` keeps all but the first fifth of
    the record: a slow transient is best estimated where it is still strong.
    """
    if period is False:
        raise NotPeriodicError(
            "period=False takes the samples of an input that does not repeat: leave out lines and "
            "skip_periods, and give no Multisine and no single period of a reference"
        )
    dt, skip = records.dt, count(skip_periods or 0, "skip_periods", minimum=0)
    omega = None if lines is None else np.sort(frequencies(lines, "lines"))
    if omega is None and isinstance(records.drive, Multisine):
        omega = named_lines.lines_of(records.drive)
    records = with_one_period(records)
    layout, nominal = find_layout(records, period, skip, omega)
    # A lost sample can pass for a fraction in the period, so the whole number is tried too.
    for lag in dict.fromkeys([layout.period, round(layout.period)]):
        mended, changes = without_changes(records, lag, skip)
        if changes:
            # A record that was cut short may no longer show its period.
            known = period if mended.lengths == records.lengths else lag
            (layout, nominal), records = find_layout(mended, known, skip, omega), mended
            break
    if layout.whole and records.measured_drive is not None and changing(records.y, layout.period):
        records, layout, nominal = by_outputs(records, layout, nominal)
    n, harmonics, cautions = round(layout.period), None, [*changes, *layout.cautions]
    if omega is not None:
        harmonics, nominal = named_lines.harmonics_of(omega, dt, layout.period)
        aliased = 2 * harmonics[-1] >= n
        # With lines above the Nyquist frequency, resample each period to its nominal number of
        # samples, so that their aliases fall on the bins that they were designed for.
        n = round(nominal) if aliased and is_whole(np.array(nominal)) else n
        named_lines.require_separate(harmonics * (2 * np.pi / (n * dt)), dt, n)
        if lines is not None or layout.period != n or nominal != n:
            omega = harmonics * (2 * np.pi / (layout.period * dt))
        if aliased and layout.period != n:
            shortest = min(x.n_periods for x in layout.stretches) * n
            cautions += named_lines.require_separate(omega, dt, shortest)
        harmonics = harmonics if aliased else None

    def take(chosen: list[Stretch]) -> tuple[Signals, bool, list[str]]:
        return _take(records, chosen, n, harmonics, layout)

    signals, repeats, repairs = take(layout.stretches)
    notes = stretches.describe(layout, records.offsets, records.lengths, dt)
    fewest, unsettled = min(x.n_periods for x in layout.stretches), False
    if skip_periods is None:
        varying = [signals["y"]] + [signals["u"]] * (not repeats)
        skips, unsettled = _transients(varying, layout, keep_unsettled)
        notes += _transient_notes(skips, layout)
    elif skip >= fewest:
        raise ValueError(
            f"skip_periods is {skip}, but the shortest steady stretch has only "
            f"{some(fewest, 'whole period')} of {n} samples: skip fewer"
        )
    else:
        skips = [skip] * len(layout.stretches)
    kept = [(i, k) for i, k in enumerate(skips) if k < layout.stretches[i].n_periods]
    used = [layout.stretches[i].after(k) for i, k in kept]
    if layout.period != n and any(skips):
        # Resample again without the dropped periods. Resampling fits the lines to all the periods
        # that it is given, so their transient would otherwise leak into those that are kept.
        signals, repeats, repairs = take(used)
    else:
        signals = {name: [each[i][k:] for i, k in kept] for name, each in signals.items()}
    repairs = _clock_note(layout.period, n, nominal) + repairs
    return Periods(
        signals["u"], signals["y"], signals.get("reference"), dt * (layout.period / n), 1 / dt,
        omega, used, max(k for _, k in kept), repeats, unsettled, bool(repairs),
        notes=(*repairs, *notes), cautions=tuple(cautions),
    )  # fmt: skip


def _take(
    records: Records, chosen: list[Stretch], n: int, harmonics: np.ndarray | None, layout: Layout
) -> tuple[Signals, bool, list[str]]:
    """The periods of every signal, whether the inputs are the same in all, and the repairs."""
    signals: Signals = {}
    repeats, notes = {}, []
    for name, source in (("u", records.u), ("reference", records.reference), ("y", records.y)):
        if source is not None and (
            isinstance(source, Multisine) or (source is records.drive and records.one_period)
        ):
            each = [_played(source, records, x, n, layout.period) for x in chosen]
            if name == "reference" and not (layout.whole and isinstance(source, Multisine)):
                each = [_aligned(*pair) for pair in zip(each, signals["u"], strict=True)]
            shapes = [(x.n_periods, *one.shape) for x, one in zip(chosen, each, strict=True)]
            signals[name], repeats[name] = list(map(np.broadcast_to, each, shapes)), True
        elif source is not None:
            raw = [resample(source[k], *where, n, harmonics) for k, *where in chosen]  # type: ignore[call-arg, arg-type]
            signals[name], repeats[name] = raw, True
            if name == "u" and layout.exact:
                continue
            level = list(map(detrend, raw))
            if any(a is not b for a, b in zip(raw, level, strict=True)):
                notes.append(f"Removed a steady drift from {name}.")
            mended, counts, same = zip(*map(mend, level), strict=True)
            signals[name], repeats[name] = list(mended), all(same)
            if total := sum(counts):
                strays = some(total, "stray sample")
                notes.append(f"Replaced {strays} of {name} from the other periods.")
    return signals, repeats["u"], notes


def _played(source: Any, records: Records, stretch: Stretch, n: int, period: float) -> np.ndarray:
    """(n, channels): one period of a known signal, from the start of a stretch."""
    if isinstance(source, Multisine):
        harmonics, _ = named_lines.harmonics_of(named_lines.lines_of(source), records.dt, period)
        values = phasors(to_host(source))[:, :, stretch.record]
        values = values * np.where(harmonics > 0, 0.5, 1)[:, None]
    else:
        values = scipy.fft.rfft(source[stretch.record], axis=0, norm="forward")[: (n + 1) // 2]
        harmonics = np.arange(len(values))
    turns = (records.offsets[stretch.record] + stretch.start) / stretch.period % 1
    values = values * np.exp(2j * np.pi * turns * harmonics)[:, None]
    bins, mirrored = named_lines.fold_harmonics(harmonics, n)
    spectrum = np.zeros((n // 2 + 1, values.shape[1]), complex)
    spectrum[bins] = np.where(mirrored[:, None], values.conj(), values)
    return scipy.fft.irfft(spectrum, n, axis=0, norm="forward")


def _aligned(reference: np.ndarray, u: np.ndarray) -> np.ndarray:
    """One period of a reference whose timing is unknown, shifted to where the inputs follow it."""
    own, other = (scipy.fft.rfft(x - x.mean(axis=0), axis=0) for x in (reference, u.mean(axis=0)))
    if own.shape != other.shape:
        return reference
    lags = scipy.fft.irfft(other * own.conj(), len(reference), axis=0)
    return np.roll(reference, (lags**2).sum(axis=1).argmax(), axis=0)


def _transients(
    varying: list[list[np.ndarray]], layout: Layout, keep_unsettled: bool
) -> tuple[list[int], bool]:
    """The periods to drop from each stretch, and whether a transient outlasts them."""
    sizes = np.array([x.n_periods for x in layout.stretches])
    if not layout.whole and len(sizes) > 1:
        # Count the transient periods of each stretch separately. A stretch that follows a lost
        # sample has no transient, whereas one that follows a change of signal has.
        skips = np.array([
            count_transient_periods([[each[i]] for each in varying]) for i in range(len(sizes))
        ])  # fmt: skip
        settled = skips < sizes - 1
        if sizes[settled].sum() > sizes[~settled].sum():
            return np.where(settled, skips, sizes).tolist(), False
    skip, fewest = count_transient_periods(varying), int(sizes.min())
    unsettled = skip > 0 and (skip == sizes.max() - 1 or skip >= fewest)
    if unsettled:
        skip = fewest // 5 if keep_unsettled else fewest - 1
    return [skip] * len(sizes), bool(unsettled)


def _transient_notes(skips: list[int], layout: Layout) -> list[str]:
    kept, notes = [k for k, x in zip(skips, layout.stretches, strict=True) if k < x.n_periods], []
    if short := len(skips) - len(kept):
        notes.append(f"Left out {short} of the stretches, as too short to be seen to settle.")
    if any(kept):
        periods = "up to " * (min(kept) < max(kept)) + some(max(kept), "period")
        each = "record" if layout.whole else "stretch"
        notes.append(f"Dropped {periods} of transient from each {each}.")
    return notes


def _clock_note(period: float, n: int, nominal: float | None) -> list[str]:
    if period == n and nominal in (None, n):
        return []
    note = f"The period is {period:.9g} samples"
    if nominal is not None and abs(ppm := 1e6 * (nominal / period - 1)) > 0.05:
        note += f", so the generator runs {abs(ppm):.1f} ppm {'fast' if ppm > 0 else 'slow'}"
        note += " by the recorder's clock"
    if period != n:
        note += ". The lines were estimated by least squares under leakage"
    return [note + "."]
