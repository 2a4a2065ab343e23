"""Finding a delay, which makes the cost oscillate and so cannot be left to descent."""

import numpy as np

from msjax.fitting.search.sections import Family
from msjax.fitting.search.target import Target
from msjax.fitting.search.vector_fitting import relocate

# In radians at the top line. Spare poles absorb half a step easily, and descent does the rest.
_STEP = np.pi / 3
_MAX_GRID = 20_000


def group_delay(target: Target) -> float:
    """The delay that most of the band agrees on, however many cycles it spans.

    Neighbouring lines give a phase slope that cannot wrap but is noisy; lines ever further apart
    then sharpen it. Resonances affect few of the slopes, and lose the vote.
    """
    omega = target.s.imag
    if len(omega) < 4:
        return 0.0
    signal = (target.response * np.sqrt(target.precision)).reshape(len(omega), -1)
    # Unit length where the line stands clear of the noise, and shorter where it does not.
    power = (np.abs(signal) ** 2).sum(axis=1, keepdims=True)
    signal = signal / np.sqrt(power + min(signal.shape[1], np.median(power)) + 1e-300)
    period = 2 * np.pi / np.median(np.diff(omega))
    low, high, lag = -0.1 * period, 0.9 * period, 1
    while True:
        gaps = omega[lag:] - omega[:-lag]
        votes = (signal[lag:] * signal[:-lag].conj()).sum(axis=1) * gaps
        grid = np.linspace(low, high, min(_MAX_GRID, 9 + int(16 * (high - low) * gaps.max())))
        scores = [
            (np.exp(1j * np.outer(part, gaps)) @ votes).real for part in np.array_split(grid, 9)
        ]
        delay = float(grid[np.argmax(np.concatenate(scores))])
        if 4 * lag > len(omega) / 12:
            return max(delay, 0.0)
        low, high, lag = delay - 1 / gaps.max(), delay + 1 / gaps.max(), 4 * lag


def scan_delays(
    family: Family, target: Target, poles: np.ndarray, guess: float
) -> list[tuple[float, np.ndarray]]:
    """The most promising delays around `guess`, best first, each with poles that suit it."""
    tried: dict[int, tuple[float, np.ndarray]] = {}

    def attempt(k: int) -> None:
        if k >= 0 and k not in tried:
            found, misfit = relocate(family, target, poles, k * _STEP, 4)
            tried[k] = misfit, found

    # Poles add lag of their own, so the true delay tends to lie below the group delay.
    centre = round(guess / _STEP)
    for k in [0, *range(centre - 8, centre + 4)]:
        attempt(k)
    for _ in range(20):
        best = min(tried, key=lambda k: tried[k][0])
        for k in range(best - 2, best + 3):
            attempt(k)
    ranked = sorted(tried, key=lambda k: tried[k][0])
    return [(k * _STEP, tried[k][1]) for k in ranked[:3]]
