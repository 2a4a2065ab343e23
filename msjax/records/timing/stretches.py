"""The first stage: the clock, and the steady stretches of each record as whole periods."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msjax._text import first_few, some
from msjax.records.intake import Records
from msjax.records.timing.clock import measure_period
from msjax.records.timing.period_detection import find_period, near_period
from msjax.records.timing.repetition import IDLE, MAX_APERIODIC, Repeat, probes

# As `TOLERANCE`, for outputs, which carry transients and disturbances.
# Tried: no change from 1/16 to 16 times.
_OUTPUT_TOLERANCE = 1e-3
# The last of several periods of a fractional length is used if at most this share of it is missing.
# Tried: at half this value, one of six periods is dropped when a clock is 600 ppm slow.
_MAX_SHORTFALL = 5e-3
# The outputs get their own search for stretches if the last period differs from an early one by
# _MAX_FAR_TO_NEAR times more than from the one before, or from that by _MAX_NEAR_SHARE of itself.
# Tried: at 16 times the first, a clock offset that only the outputs show is missed.
_MAX_FAR_TO_NEAR, _MAX_NEAR_SHARE = 2.0, 0.2


class NotPeriodicError(ValueError):
    """The input does not repeat within the records."""


class Stretch(NamedTuple):
    """Whole periods of one record. `start` and `period` are in samples, and may be fractional."""

    record: int
    start: float
    n_periods: int
    period: float

    @property
    def stop(self) -> float:
        return self.start + self.n_periods * self.period

    def seconds(self, offset: int, dt: float) -> tuple[float, float]:
        """The start and the stop in seconds, counting the `offset` samples cut from the record."""
        return float(offset + self.start) * dt, float(offset + self.stop) * dt

    def after(self, skipped: int) -> "Stretch":
        """The stretch without its first `skipped` periods."""
        start = self.start + skipped * self.period
        return self._replace(start=start, n_periods=self.n_periods - skipped)


@dataclass(frozen=True)
class Layout:
    """Where the periods lie.

    Attributes:
        period: in samples, on average over the stretches.
        whole: each record is steady from end to end.
        exact: the signal is known to be the same in every period.
    """

    period: float
    stretches: list[Stretch]
    whole: bool
    exact: bool = False
    cautions: tuple[str, ...] = ()


def with_one_period(records: Records) -> Records:
    """The records, with a short reference that is longer than a period cut to one."""
    if records.one_period is None or not isinstance(records.reference, list):
        return records
    found = find_period(probes(records.reference))
    if found is None or not found.repeats or found.period != int(found.period):
        return records
    n = int(found.period)
    return replace(records, reference=[x[:n] for x in records.reference], one_period=n)


def changing(records: list[np.ndarray], period: float) -> bool:
    """A quick look at whether outputs fail to repeat, by more than their noise explains."""
    n = round(period)
    for x in records if period == n else []:
        if (count := len(x) // n) < 2:
            continue
        last, before, early = (
            x[k * n : (k + 1) * n : 1 + n // 1024] for k in (count - 1, count - 2, count // 3)
        )
        near, far = ((last - z).var(axis=0) for z in (before, early))
        drifts = far > _MAX_FAR_TO_NEAR * near + 1e-20 * early.var(axis=0)
        if drifts.any() or (near > _MAX_NEAR_SHARE * last.var(axis=0)).all():
            return True
    return False


def from_input(
    given: Records,
    nominal: float | None,
    skipped: int,
    aliases: np.ndarray | None,
    *,
    sure: bool,
) -> Layout:
    """The layout of sampled inputs.

    Args:
        nominal: the period in samples if the two clocks agreed, where that is known.
        skipped: the periods that the caller will drop, which need not be steady.
        aliases: as for `measure_period`.
        sure: the period is known to be there, even if noise hides it.
    """
    records, n = given.measured_drive, int(nominal or 0)
    assert records is not None
    if nominal == n and all(np.array_equal(x[n:], x[:-n]) for x in records):
        return _layout(n, [[(0, len(x))] for x in records], records, exact=True)
    signals = probes(records)
    found = (
        find_period(signals, given)
        if nominal is None
        else near_period(signals, nominal, aliases=aliases)
    )
    if found is None:
        raise NotPeriodicError("the input is not periodic: no part of these records repeats")
    spans, cautions = [], []
    for k, (x, own) in enumerate(zip(signals, found.matches, strict=True)):
        each = list(own.stretches)
        if not each and (sure or (nominal is not None and len(x) < 2 * nominal)):
            each = [(0, len(x))]
        if each and (each[0][0] <= skipped * found.period or _settles(x, each[0][0], found.period)):
            each[0] = (0, each[0][1])
        if not each:
            cautions.append(
                f"Record {k} was left out: its input nowhere repeats after {found.period:.8g} "
                "samples."
            )
        spans.append(each)
    if not any(spans):
        raise NotPeriodicError(
            f"the input is not periodic in {found.period:.8g} samples: most of it changes from one "
            "period to the next, or is noise. Check period, which counts samples, or leave it out"
        )
    return _layout(found.period, spans, signals, found, aliases, cautions=tuple(cautions))


def _settles(x: np.ndarray, start: int, period: float) -> bool:
    """Whether the samples before a stretch are the same signal on its way to the steady state.

    They are then left to the search for a transient, which counts periods from the first sample.
    """
    lag = round(period)
    if start + lag > len(x):
        return False
    before = x[:start]
    steady = x[start + np.round((np.arange(start) - start) % period).astype(int) % lag]
    pieces = np.arange(0, start, max(lag // 2, 32))
    change, size = np.add.reduceat([(before - steady) ** 2, before**2 + steady**2], pieces, axis=1)
    return bool((change < MAX_APERIODIC * size).all())


def from_output(records: Records, nominal: float, aliases: np.ndarray | None) -> Layout:
    """The layout of the outputs of a known input, whose phases count from the first sample.

    So only the first stretch of a record is of use: after a lost sample the phases are unknown.
    """
    signals = probes(records.y)
    found = near_period(signals, nominal, _OUTPUT_TOLERANCE, aliases)
    if not found.repeats and nominal != int(nominal) and records.lengths[0] >= 2 * nominal:
        raise NotPeriodicError(
            f"the outputs are not periodic in the {nominal:.8g} samples after which the multisine "
            "repeats: check dt, and that this multisine was played"
        )
    spans, cautions = [], []
    for k, (x, own) in enumerate(zip(signals, found.matches, strict=True)):
        long = [(a, b) for a, b in own.stretches if b - a >= 1.5 * found.period]
        start, stop = (long or [(0, len(x))])[0]
        spans.append([(0, stop)])
        head = x[: int(found.period) // 4]
        if start > len(head) > 1 and head.var() < IDLE * x[start:stop].var():
            steady = (records.offsets[k] + start) * records.dt
            cautions.append(
                f"The outputs of record {k} are idle at first, and steady only from "
                f"{steady:.4g} s on. The multisine is taken to begin at the first sample; if "
                "it began later, every phase is wrong. Give the measured input in its place."
            )
    return _layout(found.period, spans, signals, found, aliases, cautions=tuple(cautions))


def describe(layout: Layout, offsets: list[int], lengths: list[int], dt: float) -> list[str]:
    """What was left out of the records, in words."""
    if layout.whole:
        partial = any(lengths[x.record] - x.stop >= 1 for x in layout.stretches)
        return ["The partial period at the end was left out."] * partial
    ranges = []
    for x in layout.stretches:
        start, stop = x.seconds(offsets[x.record], dt)
        ranges.append(
            f"{start:.6g} to {stop:.6g} s" + f" of record {x.record}" * (len(lengths) > 1)
        )
    note = (
        f"The records are not steady throughout. Whole periods were taken from {first_few(ranges)}"
    )
    split = len({x.record for x in layout.stretches}) < len(ranges)
    return [note + f", as {some(len(ranges), 'experiment')}" * split + "."]


def _layout(
    period: float,
    spans: list[list[tuple[int, int]]],
    signals: list[np.ndarray],
    found: Repeat | None = None,
    aliases: np.ndarray | None = None,
    *,
    exact: bool = False,
    cautions: tuple[str, ...] = (),
) -> Layout:
    stretches = []
    for k, (x, each) in enumerate(zip(signals, spans, strict=True)):
        for start, stop in each:
            own = period
            if found and period != int(period) and (start, stop) in found.matches[k].stretches:
                # Measure the period of each stretch anew, since clocks drift between experiments.
                measured = measure_period(x[start:stop], period, found.misfit, aliases)
                own = period if measured.allows(period) else measured.samples
            slack = _MAX_SHORTFALL * (own != int(own) and stop - start > 1.5 * own)
            n = math.floor((stop - start) / own + slack)
            # Unless the stretch is the whole record, drop the samples that make no whole period
            # from its start, where the plant is still settling, and not from its end.
            first = start if (start, stop) == (0, len(x)) else max(stop - n * own, start)
            stretches += [Stretch(k, first, n, own)] * (n > 0)
    if not stretches:
        raise NotPeriodicError(
            f"the records hold no whole period of {period:.8g} samples: record for longer"
        )
    whole = all(each == [(0, len(x))] for x, each in zip(signals, spans, strict=True))
    return Layout(period, stretches, whole, exact, cautions)
