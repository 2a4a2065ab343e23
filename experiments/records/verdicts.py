"""What `measure_frf` makes of a generated record."""

import re
import traceback
import warnings
from typing import NamedTuple

import numpy as np

import msjax as ms
from experiments.records import generator

REPAIRS = "Removed|Replaced|[Ll]eft out|not taken for|not steady throughout|change|other channels"


class Verdict(NamedTuple):
    group: str
    outcome: str
    detail: str


def measured(record):
    """The FRF or None, what the user was warned of or refused with, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            frf = ms.measure_frf(record.u, record.y, 1 / record.rate, noise="auto")
        except ValueError as error:
            # One that NumPy or SciPy raises names no cause.
            last = traceback.extract_tb(error.__traceback__)[-1]
            if not last.line.startswith("raise") or "site-packages" in last.filename:
                raise
            return None, str(error), str(error)
    return frf, " ".join(str(x.message) for x in caught), " ".join(frf.measurement.notes)


def of_sound(seed):
    """The outcome is "untouched", "refused", "false period", "period missed" or "altered"."""
    record = generator.sound(seed)
    frf, _, said = measured(record)
    if frf is None:
        return Verdict(record.kind, "refused", said)
    found, outcome = frf.measurement, "untouched"
    cycles = np.asarray(frf.omega) / (2 * np.pi * record.rate)
    repaired = re.search(REPAIRS, said.replace("The partial period at the end was left out", ""))
    if found.exact_period != record.period:
        outcome = "period missed" if found.exact_period is None else "false period"
        said = f"{found.exact_period} for {record.period}. {said}"
    elif repaired or (record.settled and found.transient != "none"):
        outcome = "altered"
    elif record.lines is not None:
        lost = np.setdiff1d(*(np.round(x * record.period) for x in (record.lines, cycles)))
        outcome, said = ("altered", f"lost the lines {lost}") if len(lost) else (outcome, said)
    return Verdict(record.kind, outcome, said)


def of_faulty(seed):
    """The outcome is "refused", or "right" or "off" by 6 standard errors, each perhaps "named"."""
    name, record = generator.faulty(seed)
    frf, warned, said = measured(record)
    if frf is None:
        return Verdict(name, "refused", said)
    truth = record.plant.response(np.asarray(frf.omega) / (2 * np.pi * record.rate))
    # A fault in one channel need not spoil the others, so the worst entry counts.
    ratio = np.median(abs(np.asarray(frf.response) - truth) / np.asarray(frf.std), axis=0).max()
    off = ratio > 6
    named = re.search(generator.FAULTS[name][1], warned if off else said, re.IGNORECASE)
    outcome = ("off" if off else "right") + ", named" * bool(named)
    return Verdict(name, outcome, f"{ratio:.1f} σ. {said}")
