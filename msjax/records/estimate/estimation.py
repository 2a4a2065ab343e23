"""The last stage: the FRF of whole periods at settled lines, with the levels of its errors."""

from typing import Any, NamedTuple

import numpy as np

from msjax._linalg import cholesky, diagonal, inverse
from msjax.frf.frf import FRF
from msjax.frf.noise.whitener import Whitener
from msjax.models.sampled.hold import hold_gain
from msjax.records.estimate.noise_choice import NoiseModel, choose
from msjax.records.estimate.noise_evidence import Analysis, analyse
from msjax.records.lines.spectra import Spectra
from msjax.records.timing.periods import Periods
from msjax.signals.pattern import masked, zipper_of


class Result(NamedTuple):
    """An FRF on the host, and what it was made from."""

    periods: Periods
    spectra: Spectra
    frf: FRF
    analysis: Analysis
    model: NoiseModel
    gain: np.ndarray  # the modulus of a hold's response
    cautions: list[str]

    def std(self, cov: np.ndarray) -> np.ndarray:
        """The standard errors of the response that this covariance of Y − G·U causes."""
        reach = (np.abs(self.analysis.solution.back) ** 2).sum(axis=1) / self.gain[:, None] ** 2
        reach = masked(reach, self.spectra.owners, np.nan)
        variance = np.maximum(diagonal(cov).real, 0)[:, :, None] * reach[:, None, :]
        return np.sqrt(variance)[np.argsort(self.spectra.omega)]


def estimate(
    periods: Periods, spectra: Spectra, noise: str, with_transient: bool, held: float | None
) -> Result:
    """The FRF under a noise model, with a hold of `held` seconds divided out, if given."""
    analysis = analyse(periods, spectra, noise, with_transient)
    model, cautions = choose(analysis.evidence, noise)
    gain = np.ones(len(spectra.omega)) if held is None else hold_response(spectra.omega, held)
    frf = _assemble(spectra, analysis, model, gain)
    return Result(periods, spectra, frf, analysis, model, np.abs(gain), cautions)


def hold_response(omega: np.ndarray, dt: float) -> np.ndarray:
    """The response of a zero-order hold: half a sample of delay, and a droop."""
    if omega.max() * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            "hold=True cannot be used with lines above the Nyquist frequency: a converter that "
            "runs at the sampling rate puts its power on their aliases"
        )
    return hold_gain(omega * dt / (2 * np.pi))


def _assemble(spectra: Spectra, analysis: Analysis, model: NoiseModel, gain: np.ndarray) -> FRF:
    """Undo the aliasing and the hold, and put the lines in ascending order."""
    order, dc = np.argsort(spectra.omega), (spectra.bins == 0)[:, None, None]

    def unfolded(values: np.ndarray) -> np.ndarray:
        if spectra.mirrored.any() or dc.any():
            values = np.where(spectra.mirrored[:, None, None], values.conj(), values)
            values = np.where(dc, values.real, values)
        return values[order]

    gain = gain[order, None, None]
    response = unfolded(analysis.solution.response) / gain
    # Multiply by √2, except at DC, since the real and the imaginary part of a bin each carry half
    # of its noise variance.
    right = unfolded(analysis.solution.right * np.where(dc, 1, np.sqrt(2))) * gain
    cov = model.cov if model.level.is_pooled else unfolded(model.cov)
    left = inverse(cholesky(cov))
    if not (np.isfinite(left).all() and np.isfinite(response).all()):
        raise ValueError("the records are too large or small to square: change their units")
    pattern = None if spectra.owners is None else zipper_of(spectra.owners[order])
    noise = Whitener(left=left, right=right, dc=bool(dc.any()), pattern=pattern)
    omega: Any = spectra.omega[order]
    return FRF(omega, masked(response, noise.mask, np.nan), noise, model.level)


def levels(result: Result) -> dict[str, Any]:
    """The fields of a `Measurement` that give the levels of inputs, noise and distortion."""
    (periods, spectra, _, analysis, model, gain, _), std = result, result.std
    order, evidence, dt = np.argsort(spectra.omega), analysis.evidence, periods.dt
    noise = evidence.colored if model.name == "total" and evidence.colored else model
    distortion = None
    if evidence.total and evidence.colored and max(map(len, periods.y)) > 1:
        distortion = std(evidence.total.cov - evidence.colored.cov)
    # `unit` converts the power of a bin to the squared amplitude of a cosine at that bin.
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
