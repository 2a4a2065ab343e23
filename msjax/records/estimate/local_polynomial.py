"""The local polynomial method: a transient is smooth in frequency, so nearby bins reveal it.

See Pintelon, Schoukens, Vandersteen and Barbé, "Estimation of nonparametric noise and FRF models
for multivariable systems", Mechanical Systems and Signal Processing 24, 2010.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from msjax._linalg import adjoint, diagonal
from msjax.records.estimate.line_covariance import Scatter, outer, surround, wanted_dof, windows

# Polynomials of _DEGREE are fitted around each line, and one pole in _REWEIGHTINGS iterations,
# which noise alone gets with the chance _FALSE_POLE. Tried: no change from half to twice each.
_DEGREE, _REWEIGHTINGS, _FALSE_POLE = 2, 2, 1e-3
# Below this last diagonal element of a local fit's R, the transient cannot be told from the forced
# response. Tried: no change from 1/16 to 16 times this value.
_MIN_PIVOT = 1e-8
# Convention: a limit on memory, which keeps the regressors of one input to about 2 MB.
_CHUNK_LINES = 1024


@dataclass(frozen=True)
class Transient:
    """The transient's share of the lines, and the noise that is left beside them.

    Attributes:
        values: (lines, channels, experiments), scaled so that white noise keeps its variance.
        inflation: (lines, 1, experiments), the factor by which subtracting it raises the variance.
    """

    values: np.ndarray
    inflation: np.ndarray
    scatter: Scatter


def fit_transient(
    signals: list[list[np.ndarray]],
    drive: list[np.ndarray],
    bins: np.ndarray,
    empty: np.ndarray,
    n_y: int,
) -> Transient:
    """Fit a polynomial around each line, in the DFT of each whole record.

    The fit uses the bins that the excitation leaves empty, which two periods always have. One
    period of adjacent lines has none, and then the response to `drive` is a polynomial too. The
    line itself is left out, so that its noise is independent of the fit.
    """
    spare = max(5, -(-wanted_dof(n_y) // len(drive)))
    values, inflation, sums, overlap = [], [], 0.0, 1.0
    for inputs, *records in zip(drive, *signals, strict=True):
        whole = np.concatenate(records, axis=2)
        spectrum = scipy.fft.rfft(whole.reshape(-1, whole.shape[2]), axis=0, norm="ortho")
        near, forcing = _neighbourhoods(inputs, bins, empty, spare)
        chunks = (slice(k, k + _CHUNK_LINES) for k in range(0, len(bins), _CHUNK_LINES))
        lots = [_fit(spectrum, forcing, near[k], len(inputs) * bins[k]) for k in chunks]
        value, factor, squares = map(np.concatenate, zip(*lots, strict=True))
        if np.median(factor) >= _MIN_PIVOT**-2:
            raise ValueError(
                "the input's spectrum is too smooth to be told from a transient in one period: "
                "start the record before the input, or record two periods or more"
            )
        values.append(value)
        inflation.append(factor)
        sums = sums + squares
        overlap = max(overlap, (np.bincount(near.ravel()) ** 2).sum() / near.size)
    scatter = Scatter(bins, np.asarray(sums), len(drive) * spare, overlap)
    return Transient(np.stack(values, axis=2), np.stack(inflation, axis=2), scatter)


def _fit(
    spectrum: np.ndarray, forcing: np.ndarray | None, near: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transient at some lines, its inflation of their variance, and the residual's scatter."""
    offset = near - centres[:, None]
    offset = (offset / np.abs(offset).max(axis=1, keepdims=True))[:, :, None]
    basis, data = offset ** np.arange(_DEGREE, -1, -1), spectrum[near]
    if forcing is not None:
        forced = (forcing[near][:, :, :, None] * basis[:, :, None, :]).reshape(*near.shape, -1)
        basis = np.concatenate([forced, basis], axis=2)
    q, r = np.linalg.qr(_with_resonance(basis, offset, data))
    # The constant term of the polynomial is the transient at the line. It is the last unknown, so
    # back substitution gives it by one division by R's last diagonal element, `pivot`.
    projected, pivot = adjoint(q) @ data, r[:, -1, -1:]
    # The pivot vanishes where the input's spectrum is as smooth as a transient's. Keep it from
    # zero: the line then gets a huge variance, and so almost no weight.
    pivot = np.where(np.abs(pivot) < _MIN_PIVOT, _MIN_PIVOT, pivot)
    residual = (data - q @ projected).swapaxes(1, 2)
    return projected[:, -1] / pivot, 1 + np.abs(pivot) ** -2, outer(residual)


def stands_out(transient: Transient) -> bool:
    """Whether a fitted transient is clearly more than the noise that it was fitted to."""
    noise = diagonal(transient.scatter.sums).real / transient.scatter.dof
    size = (np.abs(transient.values) ** 2 / (transient.inflation - 1)).mean(axis=2)
    ratio = size / (noise + 1e-14 * noise.max(axis=0, keepdims=True) + np.finfo(float).tiny)
    n_bands = max(1, min(16, int(len(ratio) / (4 * transient.scatter.overlap))))
    # The ratio is about 1 without a transient, so a median of 8 in any band is far beyond chance.
    return any(np.median(band, axis=0).max() > 8 for band in np.array_split(ratio, n_bands))


def _neighbourhoods(
    inputs: np.ndarray, bins: np.ndarray, empty: np.ndarray, spare: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The bins to fit around each line, and the inputs' spectrum if those bins are excited."""
    n_periods, period, n_u = inputs.shape
    centres, sites = n_periods * bins, np.arange(1, (n_periods * period + 1) // 2)
    dense = n_periods == 1 and not surround(empty, bins)
    if dense:
        sites = np.setdiff1d(sites, empty)
    else:
        sites = sites[sites % n_periods > 0] if n_periods > 1 else empty
    width = (_DEGREE + 1) * (1 + dense * n_u) + 1 + spare + dense
    if len(sites) < width:
        raise ValueError(
            f"too few frequencies to estimate the transient from: that takes {width}, but there "
            f'are {len(sites)}. Record more periods, or use transient="drop"'
        )
    near = sites[windows(sites, centres, width)]
    if dense:
        order = np.argsort(near == centres[:, None], axis=1, kind="stable")
        near = np.take_along_axis(near, order[:, :-1], axis=1)
    return near, scipy.fft.rfft(inputs[0], axis=0) if dense else None


def _with_resonance(basis: np.ndarray, offset: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The regressors divided by 1 − d·offset, at lines where a pole explains what they cannot.

    This is the local rational method of McKelvey and Guérin (2012) with one pole, which is found by
    the iteration of Sanathanan and Koerner (1963).

    A resonance narrower than the window is what defeats a polynomial, and a transient that
    outlasts a period has one. One more regressor, the derivative by d, counts that pole's
    uncertainty; without a pole it is the next power of the offset.
    """

    def remainder(regressors: np.ndarray, *targets: np.ndarray) -> list[np.ndarray]:
        q = np.linalg.qr(regressors)[0]
        return [x - q @ (adjoint(q) @ x) for x in targets]

    def energy(x: np.ndarray) -> np.ndarray:
        return (np.abs(x) ** 2).sum(axis=1, keepdims=True) + np.finfo(float).tiny

    plain = energy(remainder(basis, data)[0])
    factor = np.ones(offset.shape)
    for _ in range(_REWEIGHTINGS):
        # With one pole, data·(1 − d·offset) is a polynomial in the offset from the line. That
        # equation is linear in d, so solve it for d by weighted least squares.
        level, slope = remainder(basis * factor, data * factor, data * factor * offset)
        weight = 1 / (energy(level) + 1e-20 * energy(data))
        pull = (slope.conj() * level * weight).sum(axis=(1, 2), keepdims=True)
        size = (energy(slope) * weight).sum(axis=2, keepdims=True)
        gap = 1 - pull / size * offset
        factor = 1 / np.where(np.abs(gap) > 1e-6, gap, 1e-6)
    left = remainder(basis * factor, data)[0]
    gain = energy(left) / plain
    # `gain` is the residual energy with the pole over that without. Keep the pole if that is lower
    # than chance explains: for noise alone, P(gain < s) = s^k, with k = bins − unknowns.
    share = _FALSE_POLE ** (1 / (basis.shape[1] - basis.shape[2] - 1))
    found = (gain < share).any(axis=2, keepdims=True)
    fitted = np.take_along_axis(data - left, gain.argmin(axis=2, keepdims=True), axis=2)
    extra = np.where(found, fitted * offset * factor, offset ** (_DEGREE + 1))
    return np.concatenate([extra, basis * np.where(found, factor, 1)], axis=2)
