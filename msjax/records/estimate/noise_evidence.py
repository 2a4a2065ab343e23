"""The response at each line of periodic records, with the evidence on what disturbed it."""

from dataclasses import dataclass, replace

import numpy as np

from msjax._linalg import diagonal
from msjax.records.estimate.line_covariance import (
    Scatter,
    between_periods,
    nearest,
    outer,
    smooth,
    surround,
    wanted_dof,
    widened,
)
from msjax.records.estimate.local_polynomial import fit_transient, stands_out
from msjax.records.estimate.noise_choice import (
    Evidence,
    between_realisations,
    detection_bins,
    white_from_scatter,
    white_output_noise,
)
from msjax.records.evidence import ROUNDING
from msjax.records.lines.spectra import (
    Solution,
    Spectra,
    noise_to_signal,
    solve,
    without_input_bias,
)
from msjax.records.timing.periods import Periods
from msjax.records.timing.transient import leaks

# Convention: a limit on work. The test for a transient in one period uses this many lines.
_MAX_TESTED_LINES = 400
# A sweep's variances are averaged to this many times their degrees of freedom. Else one of many
# would be so low that a false mode is fitted there. Tried: no change from 1/16 to 16 times.
_BROADBAND_SMOOTHING = 6


@dataclass(frozen=True)
class Analysis:
    """Lines are in the order of their bins, and still mirrored by any aliasing.

    Attributes:
        input_noise: the inputs' noise-to-signal ratio in power, at each line.
        detection: the empty bins within the band.
        detected, detection_noise: the variance of Y − G·U there, and that of the noise nearby.
    """

    solution: Solution
    evidence: Evidence
    input_noise: np.ndarray
    detection: np.ndarray
    detected: np.ndarray
    detection_noise: np.ndarray | None


def analyse(periods: Periods, spectra: Spectra, noise: str, estimate_transient: bool) -> Analysis:
    """Solve for the response, and estimate the noise in each way that the records allow."""
    bins, n_y, m = spectra.bins, spectra.y.shape[1], len(periods.y)
    noisy = spectra.noisy_input
    signals = [periods.y, periods.u] if noisy else [periods.y]
    y, u = spectra.y[bins], spectra.u[bins]
    drive = u if spectra.drive is spectra.u else spectra.drive[bins]
    least_squares = drive is u
    if estimate_transient:
        transient = fit_transient(signals, periods.drive, bins, spectra.empty, n_y)
        values = np.where((bins == 0)[:, None, None], transient.values.real, transient.values)
        weight = transient.inflation**-0.5
        y, u = (y - values[:, :n_y]) * weight, (u - values[:, n_y:] if noisy else u) * weight
        drive = u if least_squares else drive * weight
        scatter: Scatter | None = transient.scatter
    else:
        # If the caller asks for white noise, the scatter between periods only serves to check that,
        # so it is computed from the first few periods.
        enough = 1 + -(-wanted_dof(n_y) // m) if noise == "white" and not noisy else None
        scatter = between_periods([[x[:enough] for x in s] for s in signals], bins, n_y)
    repeated = scatter is not None and max(map(len, periods.y)) > 1
    solution = solve(y, u, drive, spectra)
    scatter = scatter or _within_one_period(periods, spectra, solution, signals)
    if scatter and not periods.periodic:
        scatter = widened(scatter, _BROADBAND_SMOOTHING)

    input_noise = np.zeros(len(bins))
    if noisy and scatter is not None and scatter.sums.shape[1] > n_y:
        joint = smooth(scatter, bins, None, n_y).cov
        input_noise = noise_to_signal(solution, joint[:, n_y:, n_y:])
        if least_squares and m > solution.mixing.shape[1]:
            solution = replace(solution, response=without_input_bias(solution, joint))
    response = solution.response

    n_samples = periods.period * sum(map(len, periods.y))
    power = 2 * (np.abs(y) ** 2).sum(axis=(0, 2)) / n_samples
    colored = smooth(scatter, bins, response, n_y) if scatter else None
    white, witness = None, colored
    if not noisy and not estimate_transient:
        white = white_output_noise(periods.y, spectra, solution)
    if white is None and scatter and colored:
        beside = not repeated and not estimate_transient and m * len(spectra.empty) > colored.dof
        white = white_from_scatter(
            _at_empty(spectra) if beside else scatter, colored, response, power
        )
    elif scatter and scatter.overlap > 1:
        empty = spectra.empty
        witness = smooth(_at_empty(spectra), empty, None, n_y) if len(empty) else None

    detection, alike = detection_bins(spectra)
    residual = _unexplained(spectra, response, detection)
    spread = between_realisations(solution, bins)
    if spread is None and surround(alike, bins) and not estimate_transient:
        spread = Scatter(alike, outer(residual[np.isin(detection, alike)]), m)
        if spectra.owners is not None and noisy:  # Keep each input's noise separate.
            spread = _at_empty(replace(spectra, empty=alike))
    total = smooth(spread, bins, response, n_y) if spread else None
    if total is None and not repeated and not surround(spectra.empty, bins):
        total = colored  # Residuals at the lines themselves include the distortion already.
    nearby = diagonal(colored.cov).real[nearest(bins, detection)] if colored and repeated else None
    detected = (np.abs(residual) ** 2).mean(axis=2)
    evidence = Evidence(white, colored, total, witness, power)
    return Analysis(solution, evidence, input_noise, detection, detected, nearby)


def has_transient(periods: Periods, spectra: Spectra) -> bool:
    """Whether records of one period, which have no other to be compared with, have a transient."""
    empty, n_y = spectra.empty, spectra.y.shape[1]
    if len(empty) and np.abs(spectra.y[empty]).max() <= ROUNDING * np.abs(spectra.y[1:]).max():
        return False
    if leaks(spectra.y, empty):
        return True
    if surround(empty, spectra.bins):
        return False
    some = spectra.bins[:: 1 + len(spectra.bins) // _MAX_TESTED_LINES]
    try:
        return stands_out(fit_transient([periods.y], periods.drive, some, empty, n_y))
    except ValueError:
        return False


def _within_one_period(
    periods: Periods, spectra: Spectra, solution: Solution, signals: list[list[np.ndarray]]
) -> Scatter | None:
    """Without repeats, noise shows in empty bins, in surplus experiments or as roughness in G."""
    (_, n_y, m), n_u, empty = solution.misfit.shape, solution.mixing.shape[1], spectra.empty
    if surround(empty, spectra.bins):
        return _at_empty(spectra)
    if m > n_u:
        return Scatter(spectra.bins, outer(solution.misfit), m - n_u)
    try:
        return fit_transient(signals, periods.drive, spectra.bins, empty, n_y).scatter
    except ValueError:
        return None


def _at_empty(spectra: Spectra) -> Scatter:
    """The scatter of the outputs, and of noisy inputs, at the empty bins."""
    parts = [x[spectra.empty] for x in [spectra.y] + [spectra.u] * spectra.noisy_input]
    return Scatter(spectra.empty, outer(np.concatenate(parts, axis=1)), spectra.y.shape[2])


def _unexplained(spectra: Spectra, response: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The outputs at empty bins, less the response to what feedback or the actuator put there."""
    if spectra.clean_input or len(spectra.bins) < 2:
        return spectra.y[bins]
    after = np.searchsorted(spectra.bins, bins)
    low, high = spectra.bins[after - 1], spectra.bins[after]
    share = ((bins - low) / (high - low))[:, None, None]
    between = (1 - share) * response[after - 1] + share * response[after]
    return spectra.y[bins] - between @ spectra.u[bins]
