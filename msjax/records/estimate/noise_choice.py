"""The noise models of measured records, and the choice between them."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from msjax._linalg import adjoint, diagonal
from msjax.frf.estimate import floor_covariance
from msjax.frf.fold import fold
from msjax.frf.noise.level import NoiseLevel
from msjax.records.estimate.line_covariance import (
    Estimate,
    Scatter,
    discrepancy,
    equation_error,
    outer,
)
from msjax.records.evidence import ROUNDING
from msjax.records.lines.spectra import Solution, Spectra


@dataclass(frozen=True)
class NoiseModel:
    """A covariance of Y − G·U, (1 or lines, n_y, n_y), and how well it is known."""

    name: str
    cov: np.ndarray
    level: NoiseLevel


@dataclass(frozen=True)
class Evidence:
    """What the records say about the disturbances. Each estimate is None if they cannot give it.

    Attributes:
        white: on the assumption of white noise.
        colored: of the noise near each line.
        total: of noise and nonlinear distortion near each line.
        witness: the estimate that `white` is tested against. It is `colored`, unless that includes
            the approximation error of a local polynomial.
        power: the mean square of each output, which sets the level of rounding.
    """

    white: NoiseModel | None
    colored: Estimate | None
    total: Estimate | None
    witness: Estimate | None
    power: np.ndarray

    def model(self, name: str) -> NoiseModel | None:
        """The model called "white", "colored" or "total", kept positive definite."""
        found = self.white
        if name != "white":
            estimate = self.colored if name == "colored" else self.total
            found = _per_line(name, estimate) if estimate else None
        return found and replace(found, cov=floor_covariance(found.cov, self.power))

    @functools.cached_property
    def color(self) -> float:
        """The largest factor by which the white model has a variance wrong, beyond chance."""
        if self.white is None or self.witness is None:
            return 1.0
        dof = self.white.level.dof / (2 if self.white.level.is_pooled else 1)
        return max(self._ratios(self.witness, Estimate(self.white.cov, dof, 1.0)))

    @functools.cached_property
    def distortion(self) -> float:
        """The largest ratio of the total variance to that of the noise, beyond chance."""
        if self.total is None or self.colored is None:
            return 1.0
        return self._ratios(self.total, self.colored)[1]

    @property
    def simplest(self) -> str:
        """The name of the simplest model that the records do not reject."""
        plain = self.color == 1 and self.white is not None
        return "total" if self.distortion > 1 else "white" if plain else "colored"

    def _ratios(self, one: Estimate, other: Estimate) -> tuple[float, float]:
        """The largest factors by which `one` is below and above `other`, beyond chance."""
        floor = (10 * ROUNDING) ** 2 * self.power + np.finfo(float).tiny
        low, high = discrepancy(one, other, floor)
        return 1 / low, high


def choose(evidence: Evidence, noise: str) -> tuple[NoiseModel, list[str]]:
    """The model asked for, or for "auto" the simplest that is not rejected, and its warnings."""
    color, distortion = evidence.color, evidence.distortion
    noise = evidence.simplest if noise == "auto" else noise
    model = evidence.model(noise)
    if model is None or model.level.dof < model.cov.shape[-1]:
        raise ValueError(_MISSING[noise])
    cautions = []
    if noise == "white" and color > 1:
        cautions.append(
            "The noise is not white: at some lines the standard errors are wrong by a factor of "
            f'{np.sqrt(color):.2g}. Use noise="colored" or "auto".'
        )
    if noise != "total" and distortion > 1:
        cautions.append(
            f"Nonlinear distortion makes the errors up to {np.sqrt(distortion):.2g} times those of "
            'the noise alone. Use noise="total" or "auto", or a smaller amplitude.'
        )
    return model, cautions


_TOO_FEW = "too few samples to estimate the noise from: record more periods"
_MISSING = {
    "white": _TOO_FEW,
    "colored": _TOO_FEW,
    "total": 'noise="total" needs a measure of the distortion: record more experiments than '
    "inputs, with different random phases, or leave detection lines, as frequency_grid does with "
    'harmonics="odd_detection". Otherwise use noise="colored"',
}


def _per_line(name: str, estimate: Estimate) -> NoiseModel:
    level = NoiseLevel("per_line", estimate.dof, round(estimate.n_estimates, 1))
    return NoiseModel(name, estimate.cov, level)


def white_output_noise(
    y: list[np.ndarray], spectra: Spectra, solution: Solution
) -> NoiseModel | None:
    """One real Σ from every residual that an input without noise leaves, as in `estimate_frf`."""
    (_, n_y, m), period = solution.misfit.shape, y[0].shape[1]
    scatter = np.sum([fold(x.reshape(1, -1, n_y), period, True)[1] for x in y], axis=0)
    dof = sum(len(x) - 1 for x in y) * period
    if spectra.clean_input or not dof:
        parts = np.where(spectra.bins > 0, 2, 1)
        scatter += 2 * _gram(spectra.y[spectra.empty])
        scatter += _gram(solution.misfit * np.sqrt(parts)[:, None, None])
        dof += 2 * m * len(spectra.empty) + int(parts.sum()) * (m - solution.mixing.shape[1])
        # The bins at DC and Nyquist count as noise, unless an F test finds an offset or a tone.
        for k in [0] * bool(spectra.bins[0]) + [period // 2] * (period % 2 == 0):
            extra = _gram(spectra.y[k : k + 1])
            limit = m * scipy.special.fdtri(m, max(dof, 1), 1 - 1e-5)
            if dof and (np.diag(extra) * dof <= limit * np.diag(scatter)).all():
                scatter, dof = scatter + extra, dof + m
    if dof < n_y:
        return None
    return NoiseModel("white", scatter[None] / dof, NoiseLevel("pooled", dof))


def _gram(residuals: np.ndarray) -> np.ndarray:
    rows = residuals.swapaxes(0, 1).reshape(residuals.shape[1], -1)
    return (rows @ adjoint(rows)).real


def white_from_scatter(
    scatter: Scatter, colored: Estimate, response: np.ndarray, power: np.ndarray
) -> NoiseModel:
    """White noise on each measured channel or, as under feedback, in Y − G·U: the likelier one."""
    channels = scatter.sums.real.mean(axis=0, keepdims=True) / scatter.dof
    options = [colored.cov.real.mean(axis=0, keepdims=True), equation_error(channels, response)]

    def deviance(cov: np.ndarray) -> float:
        variance = diagonal(floor_covariance(cov, power)).real
        return float((np.log(variance) + diagonal(colored.cov).real / variance).sum())

    cov = np.broadcast_to(min(options, key=deviance), colored.cov.shape)
    return _per_line("white", Estimate(cov, round(colored.dof * colored.n_estimates), 1.0))


def between_realisations(solution: Solution, bins: np.ndarray) -> Scatter | None:
    """The scatter of Y − G·U over surplus experiments, unless they repeat the same signal."""
    _, n_u, m = solution.mixing.shape
    if m == n_u:
        return None
    # Test whether the experiments repeat one signal. `links` has the phase of each later experiment
    # relative to the first. For a repeat that phase is the same at all lines or, with a shift in
    # time, advances by equal steps between equally spaced lines.
    links = np.einsum("lu,lue->le", solution.mixing[:, :, 0].conj(), solution.mixing[:, :, 1:])
    steps = np.diff(bins)
    # The experiments are repeats if |Σ z| > 0.98 · Σ |z|, where z is `links` or its change of phase
    # from line to line. An exact repeat gives a ratio of 1, and 0.98 leaves room for noise.
    if len(steps) >= 8:
        turns = (links[1:] * links[:-1].conj())[steps == np.bincount(steps).argmax()]
        repeated = len(turns) >= 4 and np.abs(turns.sum(axis=0)).sum() > 0.98 * np.abs(turns).sum()
        if repeated or np.abs(links.sum(axis=0)).sum() > 0.98 * np.abs(links).sum():
            return None
    return Scatter(bins, outer(solution.misfit), m - n_u)


def detection_bins(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """The empty harmonics within the band, and those that share the lines' kind of distortion.

    With odd lines only, even distortion falls on the even bins and leaves the lines alone.
    """
    bins = spectra.bins[spectra.bins > 0]
    if not len(bins):
        return bins, bins
    base = np.gcd.reduce(bins)
    empty = spectra.empty[spectra.empty % base == 0]
    empty = empty[(empty > bins[0]) & (empty < bins[-1])]
    odd = (bins // base % 2 == 1).all() and spectra.bins[0] > 0
    return empty, empty[empty // base % 2 == 1] if odd else empty
