"""The third stage: subtracting hum, and setting aside the bins that hum and spurs have reached.

A bin of the input is a line, however weak, unless the outputs or the design speak against it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from msjax._linalg import diagonal
from msjax._text import first_few
from msjax.frf.neighbours import FAR, LIGHTEST, NEIGHBOURS, misses
from msjax.records.estimate.estimation import Result
from msjax.records.estimate.line_covariance import nearest, windows
from msjax.records.evidence import NEARBY, ROUNDING, limit
from msjax.records.interference.spoiled_lines import spoiled_lines
from msjax.records.interference.tones import peaks, without_tones
from msjax.records.lines.spectra import Spectra, spectra_of
from msjax.records.timing.periods import Periods

# Convention: a design's amplitude or spacing may change by this factor from one line to the next.
_MAX_STEP = 5.0
# Convention: lines that lie further apart than this share of their frequency may have a whole mode
# between them, so that one which stands out is no surprise.
_MAX_GAP = 0.25


class Interference(NamedTuple):
    """In Hz: the tones that were subtracted, the lines that were lost, and other bins set aside."""

    tones: np.ndarray
    lost: np.ndarray
    others: np.ndarray


NONE = Interference(*np.zeros((3, 0)))


def without_interference(
    periods: Periods, found: Spectra, estimate: Callable[[Periods, Spectra], Result]
) -> tuple[Result, Interference]:
    """The estimate once hum and spurs are out of it. Clean records are estimated only once."""
    if not periods.periodic:
        periods, tones = without_tones(periods, ["y"])
        found = spectra_of(periods, screened=True) if len(tones) else found
        return estimate(periods, found), NONE._replace(tones=tones)
    result, tones = estimate(periods, _cleared(periods, found)), NONE.tones
    if names := _signals_with_hum(result):
        periods, tones = without_tones(periods, names)
    if len(tones):
        found = spectra_of(periods, screened=True)
        result = estimate(periods, _cleared(periods, found))
    pickup, wild, unclear = _judged(result, tones * (periods.period * periods.dt))
    hz = 1 / (periods.period * periods.dt)
    if len(unclear):
        note = f"The lines at {first_few([f'{x:.5g}' for x in unclear * hz])} Hz stand out, as at "
        note += "a very sharp mode, and were kept."
        periods = replace(periods, notes=(*periods.notes, note))
    result = result._replace(periods=periods)
    if len(pickup) or len(wild):
        result = estimate(periods, _without(result.spectra, np.r_[pickup, wild]))
    aside, lines = result.spectra.aside, np.setdiff1d(found.bins, pickup)
    lost = np.sort(found.omega[np.isin(found.bins, np.intersect1d(aside, lines))]) / (2 * np.pi)
    others = aside[~np.isin(aside, np.r_[lines, periods.spoiled])]
    return result, Interference(tones, lost, others * hz)


def _cleared(periods: Periods, spectra: Spectra) -> Spectra:
    """The spectra without the bins that subtracted tones spoiled, and the empty ones with hum."""
    empty = spectra.empty
    bins = empty[periods.suspect(empty) & (len(empty) > NEARBY and not periods.unsettled)]
    if len(bins):
        # Distortion may fill every other bin, so the noise is taken from the upper quartile.
        power = (np.abs(spectra.y[empty[windows(empty, bins, NEARBY + 1)]]) ** 2).sum(axis=3)
        some_lines = spectra.y[spectra.bins[:: len(spectra.bins) // 64 + 1]]
        usual = np.sort(power, axis=1)[:, 3 * NEARBY // 4] / np.log(4)
        usual += ROUNDING**2 * (np.abs(some_lines) ** 2).sum(axis=(0, 2))
        own = (np.abs(spectra.y[bins]) ** 2).sum(axis=2)
        bins = bins[(own > limit(2, NEARBY, own.size) * usual).any(axis=1)]
    if len(bins) and len(x := max(periods.y, key=len)) > 1:
        # Hum is the same in the first periods and the last, unlike ringing or coloured noise.
        first, last = scipy.fft.rfft([x[: len(x) // 2].sum(0), x[-(len(x) // 2) :].sum(0)], axis=1)
        first, last = first[bins], last[bins]
        ratio = FAR if periods.skipped else FAR**0.5
        bins = bins[(ratio * abs(first - last) < abs(first + last)).any(axis=1)]
    return _without(spectra, np.r_[periods.spoiled, bins])


def _without(spectra: Spectra, bins: np.ndarray) -> Spectra:
    """The spectra with these bins set aside, unless that would leave an input without lines."""
    fewer = spectra.without(bins) if len(bins) else spectra
    return fewer if len(fewer.bins) and (fewer.owners is None or fewer.pattern) else spectra


def _signals_with_hum(result: Result) -> list[str]:
    """The signals that may have a tone above 95 % of what else Y − G·U holds nearby."""
    periods, spectra, _, analysis, *_ = result
    evidence, names = analysis.evidence, []
    others = evidence.total if evidence.distortion > 1 else evidence.colored
    for name in ("y",) if periods.repeats else ("u", "y"):
        if others is None or len(longest := max(getattr(periods, name), key=len)) < 2:
            break
        cycles, channels, power = peaks(longest, quick=True)
        if len(cycles):
            near = windows(spectra.bins, cycles, 3 * NEARBY)
            usual = np.median(diagonal(others.cov).real[near], axis=1)
            gains = np.eye(usual.shape[1])[channels] if name == "y" else (
                abs(analysis.solution.response[nearest(spectra.bins, cycles), :, channels]) ** 2
            )  # fmt: skip
            names += [name] * bool((power[:, None] * gains > np.log(20) * usual).any())
    return names


def _judged(result: Result, tones: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bins that are no lines, the lines that hum falls on, and those that may have a mode.

    They are judged by the simplest noise model that is not rejected. `tones` are in bins.
    """
    periods, spectra, frf, analysis, model, *_ = result
    model = analysis.evidence.model(analysis.evidence.simplest) or model
    bins, std, level = spectra.bins[np.argsort(spectra.omega)], result.std(model.cov), model.level
    omega, response = np.asarray(frf.omega), np.asarray(frf.response)
    suspect, found = periods.suspect(bins), np.zeros((3, len(bins)), bool)
    dof = level.dof * (1 + level.varies_by_line)
    chance = limit(2, dof, max(1, suspect.sum() * std[0].size))
    columns = [(bins > 0, slice(None))]
    if frf.mask is not None:
        columns = [((bins > 0) & own, slice(j, j + 1)) for j, own in enumerate(frf.mask[:, 0].T)]
    for lines, inputs in ((np.flatnonzero(own), inputs) for own, inputs in columns):
        values, errors = (x[lines, :, inputs].reshape(len(lines), -1) for x in (response, std))
        data = omega[lines], values, errors**2 + ROUNDING**2 * (values.real**2 + values.imag**2)
        if periods.omega is None and spectra.noisy_input and suspect.any():
            size = np.linalg.norm(spectra.drive[bins[lines], inputs], axis=(1, 2))
            # A tone leaks into the bins around it where a stretch has only one period.
            leaky = (abs(bins[lines, None] - tones[None]) < NEARBY / 2).any(axis=1)
            weak = _out_of_design(omega[lines], size, suspect[lines] | leaky)
            found[0, lines] = weak & ~_confirmed(*data, weak, chance)
            data, lines = tuple(x[~found[0, lines]] for x in data), lines[~found[0, lines]]
        # A mode that still rings biases the line beside it, and may lie at the mains too.
        gaps = np.diff(omega[lines], prepend=-np.inf, append=np.inf)
        gaps = np.minimum(gaps[1:], gaps[:-1]) / omega[lines]
        expected = suspect[lines] & (gaps < _MAX_GAP) & (not periods.unsettled)
        # Once hum is proved, each other harmonic is tested alone, at FAR times the rate.
        proved = len(spectra.aside) or len(tones) or found[0].any()
        excess = spoiled_lines(*data, expected, limit(2, dof, 1 / FAR) if proved else chance)
        if excess.any():
            # Where no hum is expected, the neighbours must rule out even the lightest mode, whose
            # flanks there are ζω/Δω of its height.
            sure = expected | ((excess * LIGHTEST / gaps) ** 2 > limit(2))
            found[1:, lines] = (excess > 0) & sure, (excess > 0) & ~sure
    return bins[found[0]], bins[found[1]], bins[found[2]]


def _out_of_design(omega: np.ndarray, size: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Flags for the suspect bins that are far weaker than the lines nearby, or far beyond them."""
    weak, plain = np.zeros(len(omega), bool), np.flatnonzero(~suspect)
    if len(plain) < 3:
        return weak
    if _MAX_STEP * size.min() < size.max():
        near = plain[windows(omega[plain], omega[suspect], NEARBY // 2)]
        x, y = np.log(omega[near] / omega[suspect, None]), np.log(size[near] / size[suspect, None])
        dx, dy, dof = x - x.mean(axis=1)[:, None], y - y.mean(axis=1)[:, None], x.shape[1] - 2
        slope = (dx * dy).sum(axis=1) / (dx**2).sum(axis=1)
        scatter = ((dy - slope[:, None] * dx) ** 2).sum(axis=1) / dof
        below = np.minimum(y.mean(axis=1) - slope * x.mean(axis=1), y.min(axis=1))
        weak[suspect] = below > np.maximum(np.log(_MAX_STEP), (limit(1) * scatter) ** 0.5)
    # A design may fade at either end as long as its spacing goes on, and ends at a wide gap.
    for way in (slice(None), slice(None, None, -1)):
        first, at = int(np.argmin(suspect[way])), omega[way]
        gaps = abs(np.diff([at, np.log(at)]))
        gaps = (gaps[:, :first] / gaps[:, first : first + NEARBY // 2].max(axis=1)[:, None]).min(0)
        widest = np.maximum.accumulate(gaps[::-1])[::-1]
        far = widest > _MAX_STEP if 2 * len(plain) >= NEARBY else False
        weak[way][:first] = (weak[way][:first] & (widest > 2)) | far
    return weak


def _confirmed(
    omega: np.ndarray, response: np.ndarray, variance: np.ndarray, own: np.ndarray, chance: float
) -> np.ndarray:
    """Flags for those of the `own` lines whose response is the one that the others predict."""
    found, n = np.zeros(len(omega), bool), response.shape[1]
    if own.any() and (~own).sum() >= NEIGHBOURS:
        lines, entries = np.repeat(np.flatnonzero(own), n), np.tile(np.arange(n), own.sum())
        miss = misses(omega, response, variance, np.flatnonzero(~own), lines, entries)
        room = chance * np.maximum(miss.misfit, 1)
        telling = room * miss.variance < abs(response[lines, entries]) ** 2
        found[own] = (miss.squares < room).reshape(-1, n).all(1) & telling.reshape(-1, n).any(1)
    return found
