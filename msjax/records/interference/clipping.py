"""Channels that sit on a rail."""

import numpy as np
import scipy.special

from msjax.records.evidence import ENOUGH, FALSE_ALARM, NEARBY, ROUNDING


def clipped(records: list[np.ndarray], name: str) -> list[str]:
    """A warning for each channel of (periods, samples, channels) records that is clipped."""
    found: dict[int, str] = {}
    for k, periods in enumerate(records):
        last = np.concatenate(periods[-max(2, ENOUGH // periods.shape[1]) :]).T.copy()
        rails = np.stack([last.min(axis=1), last.max(axis=1)])
        on_rails = (last == rails[0, :, None]) | (last == rails[1, :, None])
        # A step or a pulse stays at its highest and lowest values too, but comes there only once.
        visits = np.count_nonzero(on_rails[:, 1:] > on_rails[:, :-1], axis=1)
        busy = (visits >= 2) & (np.count_nonzero(on_rails, axis=1) > 3)
        for channel in set(np.flatnonzero(busy).tolist()) - found.keys():
            chances = _chances(last[channel])
            if chances.prod() < FALSE_ALARM and len(on := rails[chances < 0.5, channel]):
                found[channel] = (
                    f"Channel {channel} of {name} is clipped"
                    f"{f' in experiment {k}' * (len(records) > 1)}: "
                    f"{100 * np.isin(periods[:, :, channel], on).mean():.2g} % of its samples sit "
                    f"at {' or '.join(f'{rail:.4g}' for rail in on)}. That lowers the gain and "
                    "adds distortion. Widen the range, or lower the amplitude."
                )
    return list(found.values())


def _chances(x: np.ndarray) -> np.ndarray:
    """The chance of so many equal samples at the lowest value, and at the highest.

    Of all smooth signals a sine crowds its ends most. Its outermost level has the share 1/√n of the
    samples at the outermost n.
    """
    counts = np.unique(np.round((x - x.min()) / (ROUNDING * np.ptp(x))), return_counts=True)[1]
    n = min(len(counts) // 4, NEARBY**2)
    # The flat base of a train of pulses is no rail, and nor are the levels of a binary signal.
    if 4 * n < NEARBY or 2 * counts.max() > len(x):
        return np.ones(2)
    ties = np.stack([counts[:n], counts[::-1][:n]]) - 1
    return scipy.special.bdtrc(ties[:, 0] - 1, ties.sum(axis=1), n**-0.5)
