"""Taking drift and stray samples out of whole periods."""

import numpy as np
import scipy.fft
import scipy.special

from msjax.records.evidence import NEARBY, limit

# A stray sample ranges over the periods by _STRAY_SIGMAS · σ, and by _STRAY_SHARE of the signal's
# range, which a converter's last bit does not. Tried: at twice the first, a stray of 20σ is missed.
_STRAY_SIGMAS, _STRAY_SHARE = 12.0, 5e-3


def detrend(periods: np.ndarray) -> np.ndarray:
    """Take any steady drift out of (periods, samples, channels); a copy only if there is one.

    A ramp leaks into every line, and equally in each period, so no noise estimate would show it.
    It lifts a whole period, whereas noise and fast transients have as much power just above DC.
    """
    n_periods, period, _ = periods.shape
    apart = n_periods // 2
    if period <= NEARBY or not (change := periods[-1] - periods[-1 - apart]).any():
        return periods
    low = scipy.fft.rfft(change, axis=0, norm="forward")[: 1 + NEARBY // 2]
    rise, noise = low[0].real / apart, np.sqrt((np.abs(low[1:]) ** 2).mean(axis=0))
    drifting = (rise * apart) ** 2 > limit(1, NEARBY, len(rise)) * noise**2
    if not drifting.any():
        return periods
    drifting &= np.abs(rise) > 1e-10 * np.abs(periods[-1, :: period // 64 | 1]).max(axis=0)
    # A slow transient has flattened by the end, so the last step must match the mean rise. A random
    # walk keeps to no direction, so the mean rise must also exceed three of its standard errors.
    steps = np.diff(np.full(period, 1 / period) @ periods[-1 - apart :], axis=0)
    drifting &= np.abs(steps[-1] - rise) <= 0.1 * np.abs(rise) + 4 * noise
    drifting &= np.abs(rise) * np.sqrt(apart) > 3 * steps.std(axis=0)
    if not drifting.any():
        return periods
    time = (np.arange(n_periods * period) / period - n_periods / 2).reshape(n_periods, period, 1)
    return periods - time @ (rise * drifting)[None]


def mend(periods: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Replace lone wild samples of (periods, samples, channels) from the other periods.

    Returns the periods, copied if they changed, the number replaced, and whether all periods are
    then the same.
    """
    n_periods, period, _ = periods.shape
    if all(np.array_equal(x, periods[0]) for x in periods[1:]):
        return periods, 0, True
    high, low = periods.max(axis=0), periods.min(axis=0)
    spread = high - low
    some = slice(None, None, max(1, period // 256) | 1)
    # The expected range of `n_periods` standard normal samples, by the formula of Blom (1958).
    expected_range = 2 * scipy.special.ndtri((n_periods - 0.375) / (n_periods + 0.25))
    sigma = np.median(spread[some], axis=0) / expected_range
    bound = np.maximum(_STRAY_SIGMAS * sigma, _STRAY_SHARE * np.ptp(low[some], axis=0))
    sample, channel = np.divmod(np.flatnonzero(spread > bound), len(bound))
    # Ringing may be small at the very next samples, so four are looked at on each side.
    near = (sample[:, None] + np.r_[-4:0, 1:5][None]) % period
    beside = spread[near, channel[:, None]].max(axis=1)
    lone = spread[sample, channel] > 4 * beside
    # Repair a channel only if its lone wild samples number at most 3 plus one in 2000 samples. More
    # than that are taken as impulsive noise, and left alone.
    few = np.bincount(channel[lone], minlength=len(bound)) <= 3 + n_periods * period // 2000
    mended, count = periods, 0
    for k, c in zip(sample[lone & few[channel]], channel[lone & few[channel]], strict=True):
        values = periods[:, k, c]
        if n_periods == 2:
            culprit = _less_sparse(periods[:, :, c], k)
        else:
            culprit = int(np.argmax(np.abs(values - np.median(values))))
        if culprit == 0 and k < NEARBY:
            continue  # The first few samples may be a short transient.
        mended = mended if count else periods.copy()
        mended[culprit, k, c] = np.median(np.delete(values, culprit))
        count += 1
    return mended, count, bool(count) and bool((mended == mended[:1]).all())


def _less_sparse(pair: np.ndarray, k: int) -> int:
    """Which of two periods is wrong at sample k: the one whose value fills the empty bins."""
    trials = np.tile(pair.mean(axis=0), (2, 1))
    trials[:, k] = pair[:, k]
    return int(np.argmax(np.log(np.abs(scipy.fft.rfft(trials)) + 1e-300).sum(axis=1)))
