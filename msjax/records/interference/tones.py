"""Subtracting hum and other steady tones that run free of the input.

Near a tone, a record's DFT is the tone's leakage plus what is smooth: a transient and, if the input
does not repeat, the response to it. A periodic input fills only some bins, which are left out. A
ringing mode leaks as a tone does, so a tone must also prove that its amplitude is constant.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
from numpy.polynomial.legendre import legvander

from msjax._linalg import adjoint
from msjax.records.estimate.line_covariance import windows
from msjax.records.evidence import ENOUGH, NEARBY, ROUNDING, limit
from msjax.records.interference import mains
from msjax.records.timing.periods import Periods

# A tone's complex amplitude is a polynomial in time of at most this degree, since the mains wander.
# Derived: with what is smooth, that leaves most of the 3·NEARBY fitted bins for the noise.
_MAX_DEGREE = 9
# A tone is steady if the RMS change of its amplitude is surely below _MAX_CHANGE of it, and it does
# not surely fall by _MAX_DECAY over the record. The mains may have three times as much.
# Derived: a mode of 0.1 % damping falls by more within 5 cycles, or 15.
_MAX_CHANGE, _MAX_DECAY = 0.05, 0.03
# Convention: a limit on work. At most this many peaks of a record are examined.
_MAX_PEAKS = 24


class Tone(NamedTuple):
    cycles: float  # in the whole record
    envelope: np.ndarray  # (degree + 1, channels), the coefficients of Legendre's polynomials
    change: tuple[float, float]  # bounds on the RMS change of its amplitude, relative
    decay: float  # a lower bound on the share by which that falls


def peaks(periods: np.ndarray, *, quick: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where what does not repeat stands out: cycles a period, channels and powers, highest first.

    A power is on the scale of the variance of white noise.
    """
    periods = periods[-max(2, 2 * ENOUGH // periods[0].size) * quick :]
    (count, period, n), rest = periods.shape, periods - periods.mean(axis=0)
    sites = _sites(count, period)
    sites = sites[: len(sites) // NEARBY * NEARBY]
    spectrum = scipy.fft.rfft(rest.reshape(-1, n).T)[:, sites]
    power = (spectrum.real**2 + spectrum.imag**2).reshape(n, len(sites) // NEARBY, NEARBY)
    # The noise is the highest of three medians, that of a group of bins and those beside it.
    noise = scipy.ndimage.maximum_filter1d(np.sort(power)[..., NEARBY // 2], 3, axis=1) / np.log(2)
    noise += (ROUNDING * period * periods[0, :: period // 64 | 1].std(axis=0)[:, None]) ** 2
    top = power.max(axis=2, initial=0)
    height = top / (noise + np.finfo(float).tiny)
    channels, groups = np.nonzero(height > limit(2, 6 * NEARBY, max(power.size, 1)))
    order = np.argsort(-height[channels, groups])[:_MAX_PEAKS]
    channels, groups = channels[order], groups[order]
    cycles = sites[groups * NEARBY + power[channels, groups].argmax(axis=1)] / count
    return cycles, channels, top[channels, groups] / (count**2 * period)


def without_tones(periods: Periods, names: list[str]) -> tuple[Periods, np.ndarray]:
    """The periods less the steady tones in the named signals, and those tones in Hz."""
    seconds, cleaned = periods.period * periods.dt, {name: [] for name in names}  # type: ignore[var-annotated]
    removed, unsteady, spoiled = [], [], set()
    for name, k in ((name, k) for name in names for k in range(len(periods.y))):
        x, tried = getattr(periods, name)[k], list[float]()
        forcing = None if periods.periodic else scipy.fft.rfft(periods.u[k][0], axis=0)
        spectrum = scipy.fft.rfft(x.reshape(-1, x.shape[2]), axis=0)
        places = _places(periods, x)
        # No mode rings in an input, in a record without a transient, or at two harmonics of hum.
        several = periods.suspect(np.array([centre / len(x) for centre, _ in places])).sum() > 1
        calm = periods.periodic and (
            name == "u" or several or not (periods.skipped or periods.unsettled)
        )
        for centre, reach in places:
            if periods.periodic and any(abs(centre - other) < NEARBY / 4 for other in tried):
                continue
            tried.append(centre)
            if (tone := _fitted(spectrum, forcing, x.shape, centre, reach)) is None:
                continue
            hz, cycles = tone.cycles / (len(x) * seconds), tone.cycles / len(x)
            # A tone's frequency is known to a small part of a bin.
            suspect = mains.is_suspect(np.array(hz), NEARBY * len(x) * seconds, periods.rate)
            # Within its sidebands of a harmonic, only its change from period to period is seen.
            apart, seen = len(x) * abs(cycles - round(cycles)) if len(x) > 1 else np.inf, [tone]
            if apart < len(tone.envelope) + 1:
                d = np.diff(x, axis=0).reshape(1, -1, x.shape[2])
                own = _fitted(scipy.fft.rfft(d[0], axis=0), None, d.shape, cycles * (len(x) - 1), 1)
                seen = [own] if own else seen[: bool(calm and suspect)]
            if not seen or seen[0].decay > _MAX_DECAY * (1 + 2 * suspect):
                continue
            if seen[0].change[not (calm and suspect)] > _MAX_CHANGE * (1 + 2 * suspect):
                unsteady += [hz] * bool(suspect and periods.periodic)
            elif suspect or periods.periodic:
                left = x - _samples(tone, x.shape[0] * x.shape[1]).reshape(x.shape)
                # On a harmonic the fit may have any size, and a true tone never doubles the power.
                if (left.var(axis=(0, 1)) > 2 * x.var(axis=(0, 1))).any():
                    continue
                x, spectrum = left, scipy.fft.rfft(left.reshape(-1, x.shape[2]), axis=0)
                removed.append(hz)
                spoiled |= {round(cycles)} if apart < (len(tone.envelope) + 2) / 3 else set()
        cleaned[name].append(x)
    notes = [f"An oscillation near {hz:.4g} Hz is not steady, and was left in." for hz in unsteady]
    tones = np.sort(removed)
    return replace(
        periods, **cleaned, altered=periods.altered or bool(removed),  # type: ignore[arg-type]
        spoiled=tuple(sorted(spoiled)), notes=(*periods.notes, *notes[:1]),
    ), tones[np.diff(tones, prepend=-np.inf) > 0.5 / seconds]  # fmt: skip


def _sites(count: int, period: int) -> np.ndarray:
    """The bins of a record that a periodic input leaves empty; all bins if it has one period."""
    bins = np.arange(1, (count * period + 1) // 2)
    return bins[bins % count > 0] if count > 1 else bins


def _places(periods: Periods, x: np.ndarray) -> list[tuple[float, float]]:
    """The bins near which to seek a tone, each with its reach.

    Without a second period to compare with, only hum and spurs can be told from the response.
    """
    if periods.periodic:
        return [(len(x) * k, 2.0) for k in peaks(x, quick=False)[0]] if len(x) > 1 else []
    assert periods.omega is not None
    (low, high), hz = periods.omega[[0, -1]] / (2 * np.pi), mains.expected(periods.rate)
    bins = hz[(low <= hz) & (hz <= high)] * periods.period * periods.dt
    return [(k, mains.TOLERANCE * k + 1) for k in bins]


def _fitted(
    spectrum: np.ndarray, forcing: np.ndarray | None, shape: tuple, centre: float, reach: float
) -> Tone | None:
    """The tone within reach of a bin, if any explains more than noise could."""
    n, sites = shape[0] * shape[1], _sites(*shape[:2])
    if len(sites) < 3 * NEARBY or centre < NEARBY / 2:
        return None
    if forcing is not None and reach > NEARBY / 4:
        # In a long record the mains may lie many bins from their nominal frequency. Narrow the
        # search to the bin where the outputs' spectrum has its largest second difference.
        bins = sites[abs(sites - centre) < reach]
        centre, reach = bins[1 + abs(np.diff(spectrum[bins], 2, axis=0)).max(axis=1).argmax()], 2
    bins = sites[windows(sites, np.array([centre]), 3 * NEARBY)[0]]
    smooth = np.linspace(-1, 1, len(bins))[:, None] ** np.arange(3 if forcing is None else 5)
    if forcing is not None:
        smooth = np.c_[(forcing[bins, :, None] * smooth[:, None]).reshape(len(bins), -1), smooth]
    basis, turn = np.linalg.qr(smooth)[0], np.exp(-1j * np.pi * bins * (n - 1) / n)[:, None]

    def rough(values: np.ndarray) -> np.ndarray:
        return values - basis @ (adjoint(basis) @ values)

    def leakage(cycles: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """The DFT of a tone times Legendre's polynomials, which is a spherical Bessel function."""
        angle = np.pi * (cycles - bins[:, None])
        wave = scipy.special.spherical_jn(degrees, abs(angle))
        return rough(n * turn * np.where(angle < 0, -1j, 1j) ** degrees * wave)

    data, trials = rough(spectrum[bins]), centre + np.arange(-reach, reach, 1 / 8) + 1 / 16
    total, waves = (abs(data) ** 2).sum(axis=0) + 1e-300, leakage(trials, np.zeros(1, int))
    shares = abs(adjoint(waves) @ data) ** 2 / (abs(waves) ** 2).sum(axis=0)[:, None] / total
    best, channel = np.unravel_index(shares.argmax(), shares.shape)
    spare = len(bins) - basis.shape[1] - _MAX_DEGREE - 1
    if spare < 1 or shares.max() * spare < limit(2, 2 * spare) * (1 - shares.max()):
        return None
    cycles = trials[best]
    for _ in range(4):  # An error in the frequency is a phase that grows in proportion to time.
        level, slope = np.linalg.lstsq(leakage(cycles, np.arange(2)), data[:, channel])[0]
        cycles += np.clip((slope / level).imag / np.pi, -1 / 4, 1 / 4)
    q, r = np.linalg.qr(leakage(cycles, np.arange(_MAX_DEGREE + 1)))
    parts = adjoint(q) @ data
    noise = (abs(data - q @ parts) ** 2).sum(axis=0) / spare + 1e-300
    noise += ROUNDING * abs(parts[0]) ** 2
    gains = abs(parts) ** 2 / noise - limit(2, 2 * spare)
    if gains[0, channel] < limit(2, 2 * spare, n):
        return None
    used = 1 + int(gains[:, channel].cumsum().argmax())
    inverse = np.linalg.inv(r[: max(used, 2), : max(used, 2)])
    envelope = inverse[:used, :used] @ (parts[:used] * (gains[0] > 0))
    own, root = inverse @ parts[: len(inverse), channel], inverse * noise[channel] ** 0.5
    return Tone(float(cycles), envelope, *_unsteadiness(own, root))


def _unsteadiness(envelope: np.ndarray, root: np.ndarray) -> tuple[tuple[float, float], float]:
    """The `change` and the `decay` of a tone, whose envelope has the covariance root·rootᴴ."""
    time = np.linspace(-1, 1, 4 * NEARBY)
    shapes = legvander(time, len(envelope) - 1)
    size = abs(shapes @ envelope)
    # The noise of a complex amplitude is half along it, and half across it.
    errors = shapes[:, 1:] @ root[1:] / size.mean() / 2**0.5
    slope, margin = time / (time @ time), limit(1) ** 0.5
    decay = -2 * (slope @ size / size.mean() + margin / 2 * np.linalg.norm(slope @ errors))
    change, doubt = size.std() / size.mean(), margin / 2 * np.linalg.norm(errors) / len(time) ** 0.5
    return (change - doubt, change + doubt), max(float(decay), 0.0)


def _samples(tone: Tone, n: int) -> np.ndarray:
    time = (2 * np.arange(n) + 1 - n) / n
    wave = np.exp(1j * np.pi * tone.cycles * time)[:, None]
    return 2 * (wave * (legvander(time, len(tone.envelope) - 1) @ tone.envelope)).real
