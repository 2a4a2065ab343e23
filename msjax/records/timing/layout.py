"""The period and the steady stretches, from the best evidence in the records."""

from dataclasses import replace

import numpy as np

from msjax._arrays import scalar
from msjax._types import Scalar
from msjax.records.intake import Records
from msjax.records.lines import named_lines
from msjax.records.timing import stretches
from msjax.records.timing.chance import repeats_better
from msjax.records.timing.changes import lone_change, realigned
from msjax.records.timing.stretches import Layout, NotPeriodicError
from msjax.signals.multisine import Multisine


def find_layout(
    records: Records, given: Scalar | None, skip: int, omega: np.ndarray | None
) -> tuple[Layout, float | None]:
    """The layout, from the best evidence that there is, and the period that was expected."""
    dt, shortest, nominal = records.dt, min(records.lengths), None
    designs = [x for x in (records.u, records.reference) if isinstance(x, Multisine)]
    if given is not None:
        nominal = scalar(given, "period (in samples)")
        if not 3 <= nominal <= shortest:
            raise ValueError(
                f"period is {nominal:.8g} and counts in samples. It must be at least 3, and the "
                f"shortest record, of {shortest}, must hold at least one whole period"
            )
    elif records.one_period is not None:
        nominal = records.one_period
    elif designs:
        nominal = named_lines.period_of(named_lines.lines_of(designs[-1]), dt, shortest)
        if nominal is None:
            raise NotPeriodicError(
                "the multisine is not periodic within these records. estimate_frf needs no whole "
                "periods, if the records are in steady state"
            )
    for design in designs if nominal else []:
        named_lines.require_repeating(design, dt, nominal or 0)
    aliased = omega is not None and omega[-1] * dt > np.pi
    aliases = omega * dt / (2 * np.pi) if aliased and omega is not None else None
    if aliased and nominal is None and omega is not None:
        # With lines above the Nyquist frequency, find a nominal period first. The free search for a
        # fractional period interpolates between samples, which fails for aliased lines.
        nominal = _period_of_aliases(records, omega, skip)
    measured = records.measured_drive
    if measured is None:
        assert nominal is not None
        return stretches.from_output(records, nominal, aliases), nominal
    try:
        layout = stretches.from_input(records, nominal, skip, aliases, sure=bool(designs))
    except NotPeriodicError:
        if given is not None or records.one_period is None:
            raise
        raise NotPeriodicError(
            f"the reference has {records.one_period} samples and was taken as one period, but the "
            "inputs do not repeat after so many: give exactly one period of it, or all of it"
        ) from None
    return replace(layout, exact=layout.exact and measured is records.u), nominal


def without_changes(records: Records, period: float, skip: int) -> tuple[Records, list[str]]:
    """The records once no channel alone loses samples or changes its gain, and what was done.

    The start of a record is taken to be right. Lost samples are made up for, and else it is cut.
    """
    names = [x for x in ("reference", "u", "y") if isinstance(getattr(records, x), list)]
    names = [x for x in names if not (records.one_period and getattr(records, x) is records.drive)]
    signals, cautions, first = {x: list(getattr(records, x)) for x in names}, [], int(skip * period)
    places = [(x, c) for x in names for c in range(signals[x][0].shape[1])]
    n_inputs, known = sum(x != "y" for x, _ in places), records.measured_drive is None
    for k in range(len(records.y)):
        for _ in places:
            channels = [signals[x][k][first:, c] for x, c in places]
            if (found := lone_change(channels, n_inputs, period, known)) is None:
                break
            change, own, sure = found
            at = first + change.at
            seconds = (records.offsets[k] + at) * records.dt
            what = " and ".join("channel {1} of {0}".format(*places[i]) for i in own)
            what = f"At {seconds:.5g} s{f' in record {k}' * (len(records.y) > 1)}, {what} "
            what += change.described()
            if not sure:
                cautions.append(
                    f"{what}, and the other channels do not show it. Nothing was altered. If only "
                    "that sensor is at fault, the response is wrong: keep to one part with `span`."
                )
                break
            what += ", and the other channels did not."
            mended = [realigned(channels[i], change, period) for i in own if change.lost]
            if mended and all(x is not None for x in mended):
                for (name, c), x in zip((places[i] for i in own), mended, strict=True):
                    signals[name][k] = signals[name][k].copy()
                    signals[name][k][first:, c] = x
                cautions.append(f"{what} Realigned the later samples, so that the periods agree.")
                continue
            if change.at < period + 1:
                raise ValueError(
                    f"{what} No whole period lies before that. Correct that channel or, if its "
                    f"later samples are right, pass span=({seconds:.5g}, inf)"
                )
            for each in signals.values():
                each[k] = each[k][: at - 1]
            cautions.append(f"{what} Only what came before was used. `span` picks another part.")
    return (replace(records, **signals) if cautions else records), cautions  # type: ignore[arg-type]


def by_outputs(
    records: Records, layout: Layout, nominal: float | None
) -> tuple[Records, Layout, float | None]:
    """The records, layout and nominal period, if the outputs change although the inputs repeat.

    Inputs that repeat exactly are the generator's samples, and say nothing of the recorder's clock.
    """
    n = int(layout.period)
    own = stretches.from_output(records, layout.period, None)
    sent = records.u if isinstance(records.u, list) and records.reference is None else []
    exact = sent and all(np.allclose(x[n:], x[:-n], 0, 1e-9 * x.std()) for x in sent)
    if exact and own.period != n == layout.period and repeats_better(records.y[0], own.period, n):
        # Keep one period of the input, rotated to undo the cut that `span` made: a single period is
        # taken to start at the first sample of the uncut record.
        first = [np.roll(x[:n], k, axis=0) for x, k in zip(sent, records.offsets, strict=True)]
        return replace(records, u=first, one_period=n), own, n
    ends = [x for x in own.stretches if records.lengths[x.record] - x.stop > layout.period]
    cautions = [
        f"The outputs of record {x.record} change at about "
        f"{x.seconds(records.offsets[x.record], records.dt)[1]:.4g} s, although the inputs do not. "
        "If a sensor failed or the plant changed there, keep to one part with `span`."
        for x in ends[:1]
    ]
    return records, replace(layout, cautions=(*layout.cautions, *cautions)), nominal


def _period_of_aliases(records: Records, omega: np.ndarray, skip: int) -> float | None:
    """The period of lines above the Nyquist frequency: the input's, if it suits the lines."""
    nominal = named_lines.period_of(omega, records.dt, min(records.lengths))
    try:
        found = stretches.from_input(records, None, skip, None, sure=False).period
    except NotPeriodicError:
        return nominal
    return found if nominal is None or found % nominal == 0 else nominal
