"""Where hum and the spurs of converters are to be expected."""

import numpy as np

# Convention: the two frequencies of public power grids. Interleaved converters, 2, 4 or 8 of them,
# leave spurs at multiples of 1/8 of the sample rate.
_MAINS_HZ, _INTERLEAVING = (50.0, 60.0), 8
# The highest harmonic at which hum is expected, and the relative error of the mains' frequency.
# Tried: no change from half to twice either value.
_MAX_HARMONIC, TOLERANCE = 40, 4e-3


def is_suspect(hz: np.ndarray, duration: float, rate: float) -> np.ndarray:
    """Whether mains hum or a converter's spur may lie at these frequencies."""
    spurs = hz * _INTERLEAVING / rate
    found = np.abs(spurs - np.round(spurs)) * rate / _INTERLEAVING <= 0.5 / duration
    found &= np.round(spurs) > 0
    for mains in _MAINS_HZ:
        nearest = mains * np.clip(np.round(hz / mains), 1, _MAX_HARMONIC)
        found |= np.abs(hz - nearest) <= np.maximum(TOLERANCE * nearest, 1 / duration)
    return found


def expected(rate: float) -> np.ndarray:
    """The frequencies of mains hum and of spurs at a sample rate, in Hz and ascending."""
    spurs = rate * np.arange(1, _INTERLEAVING // 2) / _INTERLEAVING
    return np.union1d(np.outer(_MAINS_HZ, np.arange(1, _MAX_HARMONIC + 1)), spurs)
