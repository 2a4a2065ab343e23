"""The steps of a sampled loop from its frequency response, where it has no states to run."""

import numpy as np
from jaxtyping import Array

from msjax._arrays import namespace
from msjax._pytree import over_stack
from msjax.loops.panels import searching
from msjax.loops.stability import verdict
from msjax.loops.survey import survey_of
from msjax.models.model import Model, model_kernel, response_of
from msjax.models.sampled.system import period_of

# Convention: the response is followed for at least LEAST_SAMPLES samples, and 4 times as long as is
# asked for. That takes 16,384 frequencies.
LEAST_SAMPLES = 2**15
# In the second quarter of that time, the steps may still change by _UNSETTLED times their size.
# Derived: what wraps around then is smaller still, and so below what a plot shows.
_UNSETTLED = 1e-3


@model_kernel("length")
def steps_by_spectrum(model: Model, counts: Array, length: int) -> Array:
    """The step responses after these numbers of samples; NaN unless they are stable and settle.

    A response that is not real at the Nyquist frequency rings a little before time zero. That part
    is counted at time zero, so that the final values are right.
    """

    def one(model: Model) -> Array:
        xp = namespace(model, counts)
        # The frequencies lie halfway between the DFT's, since integrators are infinite at zero.
        angles = (2 * xp.arange(length // 2, dtype=counts.dtype) + 1) * (np.pi / length)
        spectrum = response_of(model, angles / period_of(model))
        turn = xp.exp(1j * (np.pi / length) * xp.arange(length, dtype=counts.dtype))[:, None, None]
        impulses = 2 * (xp.fft.ifft(spectrum, length, axis=0) * turn).real
        steps = impulses[: length // 2].cumsum(axis=0) - impulses[length // 2 :].sum(axis=0)[None]
        late = xp.abs(steps[length // 4 :] - steps[-1:]).max(axis=0)
        sound = (late <= _UNSETTLED * xp.abs(steps).max(axis=(0, 2))[:, None]).all()
        sound &= searching(lambda x: verdict(x, survey_of(x)), model) == 1
        found = steps[xp.clip(counts, 0, len(steps) - 1).astype(np.int32)]
        return xp.where(sound, found * (counts >= 0)[:, None, None], np.nan)

    return over_stack(one, model, model._depth)
