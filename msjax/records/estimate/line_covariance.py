"""Estimates of the noise covariance at each line, from residuals at and near the lines."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from msjax._linalg import adjoint, diagonal
from msjax.frf.neighbours import around


@dataclass(frozen=True)
class Scatter:
    """Sums of r rᴴ over residuals r at some DFT bins, the sites.

    Attributes:
        sites: ascending bins.
        sums: (sites, channels, channels). The channels are the outputs, and then the inputs if
            they are noisy.
        dof: the complex degrees of freedom at each site.
        overlap: how many sites share each residual.
    """

    sites: np.ndarray
    sums: np.ndarray
    dof: int
    overlap: float = 1.0


@dataclass(frozen=True)
class Estimate:
    """A covariance at each line, its complex degrees of freedom, and how many are independent."""

    cov: np.ndarray
    dof: float
    n_estimates: float


def wanted_dof(n_y: int) -> int:
    """Degrees of freedom at which noisy weights add about a third to a fit's variance, or less."""
    return 3 * n_y + 8


def window_width(dof: int, n_y: int) -> int:
    """The odd number of sites to smooth over: 1 if `dof` suffices, as smoothing blurs peaks."""
    return 1 if dof >= 2 * n_y + 5 else -(-wanted_dof(n_y) // dof) | 1


def windows(sites: np.ndarray, bins: np.ndarray, width: int) -> np.ndarray:
    """(lines, width) indices of the run of sites that is centred on each line."""
    width = min(width, len(sites))
    return around((nearest if width % 2 else np.searchsorted)(sites, bins), len(sites), width)


def nearest(sites: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The index of the site closest to each bin."""
    return np.searchsorted((sites[1:] + sites[:-1]) / 2, bins)


def surround(sites: np.ndarray, bins: np.ndarray) -> bool:
    """Whether the sites lie among the lines, as opposed to beside their band."""
    if len(sites) < 4:
        return False
    distance = np.abs(sites[nearest(sites, bins)] - bins)
    spacing = np.gradient(bins) if len(bins) > 1 else 1
    # Nine lines in ten must lie within six line spacings of one of the bins in `sites`.
    return bool(np.quantile(distance / spacing, 0.9) <= 6)


def outer(residuals: np.ndarray) -> np.ndarray:
    """Σ r rᴴ over the last axis of (sites, channels, n)."""
    return residuals @ adjoint(residuals)


def between_periods(signals: list[list[np.ndarray]], bins: np.ndarray, n_y: int) -> Scatter | None:
    """The scatter from period to period, which is noise alone; None if no period is repeated."""
    dof, period = sum(len(x) - 1 for x in signals[0]), signals[0][0].shape[1]
    if not dof:
        return None
    inner = np.arange(1, max(2, (period + 1) // 2))
    sites = inner[np.unique(windows(inner, bins, window_width(dof, n_y)))]
    rests = ([(x - x.mean(axis=0)).swapaxes(1, 2) for x in each] for each in signals)
    parts = [np.concatenate([scipy.fft.rfft(x).take(sites, 2) for x in each]).T for each in rests]
    return Scatter(sites, outer(np.concatenate(parts, axis=1)) * (1 / period), dof)


def widened(scatter: Scatter, factor: int) -> Scatter:
    """The scatter smoothed to `factor` times its degrees of freedom, if it has enough sites."""
    width = round(factor * scatter.overlap)
    if len(scatter.sites) < 4 * width:
        return scatter
    sums = scipy.ndimage.convolve1d(scatter.sums, np.full(width, factor / width), axis=0)
    return Scatter(scatter.sites, sums, factor * scatter.dof, factor * scatter.overlap)


def smooth(scatter: Scatter, bins: np.ndarray, response: np.ndarray | None, n_y: int) -> Estimate:
    """The covariance of Y − G·U at each line, or of all the channels if `response` is None."""
    sums = scatter.sums
    # The covariance of Y − G·U is normally formed at each bin, with the nearest line's G, and then
    # averaged. With zippered inputs (`own`) neighbouring lines measure different columns of G, so
    # the covariance of (Y, U) is averaged first, and each line then uses its own G.
    own = response is not None and not response.any(axis=1).all() and response.shape[2] > 1
    if response is not None and not own:
        sums = equation_error(sums, response[nearest(bins, scatter.sites)])
    width = window_width(scatter.dof, n_y) if scatter.overlap == 1 else 1
    index = windows(scatter.sites, bins, width)
    width = index.shape[1]
    runs = np.lib.stride_tricks.sliding_window_view(sums, len(sums) - width + 1, axis=0)
    cov = np.moveaxis(runs.sum(axis=0), -1, 0)[index[:, 0]] * (1 / (width * scatter.dof))
    cov = equation_error(cov, response) if own and response is not None else cov
    uses = np.bincount(index.ravel())
    independent = len(bins) ** 2 * width / (uses**2).sum() / scatter.overlap
    return Estimate(cov, width * scatter.dof, max(1.0, float(independent)))


def equation_error(cov: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The covariance of Y − G·U from that of (Y, U), or of Y alone if U has no noise."""
    n_y = response.shape[1]
    if cov.shape[-1] == n_y:
        return cov
    rows = cov[:, :n_y] - response @ cov[:, n_y:]
    result = rows[:, :, :n_y] - rows[:, :, n_y:] @ adjoint(response)
    # A disturbance that enters both U and Y cancels in Y − G·U. Add 10⁻¹³ of each part's variance,
    # so that rounding cannot make the result negative.
    sizes = diagonal(cov).real[:, :, None]
    sizes = sizes[:, :n_y] + abs(response) ** 2 @ sizes[:, n_y:]
    return (result + adjoint(result)) * 0.5 + 1e-13 * sizes * np.eye(n_y)[None]


def discrepancy(one: Estimate, other: Estimate, floor: np.ndarray) -> tuple[float, float]:
    """The lowest and highest ratio of two variances over bands of lines; 1 where it is chance.

    `floor` is a negligible variance for each output, and is added to both estimates.
    """
    log_ratio = np.log((diagonal(one.cov).real + floor) / (diagonal(other.cov).real + floor))
    for sign, estimate in ((1, one), (-1, other)):
        log_ratio -= sign * (scipy.special.digamma(estimate.dof) - np.log(estimate.dof))
    n_lines = len(log_ratio)
    # Average the log ratio over the whole band, over each quarter of it and over each sixteenth.
    counts = [min(n, n_lines) for n in (1, 4, 16)]
    sizes = np.concatenate([n_lines // n + (np.arange(n) < n_lines % n) for n in counts])
    sums = np.add.reduceat(np.tile(log_ratio, (3, 1)), np.cumsum(sizes) - sizes)
    variance = sum(
        scipy.special.zeta(2, e.dof) / np.maximum(1, e.n_estimates * sizes / n_lines)
        for e in (one, other)
    )
    means = sums / sizes[:, None]
    # A mean log ratio must exceed 5σ, and also 0.2, which moves a standard error by a tenth.
    found = means[np.abs(means) > np.maximum(5 * np.sqrt(variance), 0.2)[:, None]]
    return float(np.exp(found.min(initial=0))), float(np.exp(found.max(initial=0)))
