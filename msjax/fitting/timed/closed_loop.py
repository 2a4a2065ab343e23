"""What a closed loop's reference explains of the plant's inputs."""

from typing import Any

import numpy as np

from msjax._arrays import dot, namespace
from msjax._linalg import diagonal, ridge, solve_stack
from msjax.fitting.timed.lines import in_time, inverse_root, spectrum

# The inputs are predicted from up to _MOST_LAGS earlier samples of themselves and the references,
# with _SAMPLES_A_TERM samples for each term, at no more than _MOST_ROWS times.
# Convention: limits on work. A poorer prediction makes the fit less precise, but not biased.
_MOST_LAGS, _SAMPLES_A_TERM, _MOST_ROWS = 32, 16, 2**14


def explained_by(reference: Any, u: Any) -> Any:
    """The inputs (n_u, samples) without what the noise caused, by an ARX model of high order."""
    xp, (n_u, n) = namespace(reference, u), u.shape
    both = xp.concatenate([u, reference])
    both = both - both.mean(axis=1, keepdims=True)
    lags = int(np.clip(n // (_SAMPLES_A_TERM * len(both)), 1, _MOST_LAGS))
    times = np.unique(np.linspace(lags, n - 1, _MOST_ROWS).astype(int))
    rows = (
        both[:, times[None] - np.arange(lags + 1)[:, None]].swapaxes(0, 1).reshape(-1, len(times))
    )
    rows = rows - rows.mean(axis=1, keepdims=True)
    gram = dot(rows[n_u:], rows.T)
    size = diagonal(gram[:, n_u:])
    root = inverse_root((gram[:, n_u:] + xp.diag(ridge(size) * size + (size == 0)))[None])[0]
    taps = xp.concatenate([np.eye(n_u, dtype=u.dtype), -dot(root.T, dot(root, gram[:, :n_u]))])
    taps = taps.reshape(lags + 1, len(both), n_u).T
    filters = spectrum(xp.pad(taps, ((0, 0), (0, 0), (0, n - lags - 1)))) * (n / 2) ** 0.5
    surprise = in_time((filters * spectrum(both)[None]).sum(axis=1), n)[:, lags:]
    surprise = xp.pad(surprise - surprise.mean(axis=1, keepdims=True), ((0, 0), (lags, 0)))
    caused = solve_stack(filters[:, :n_u, 1:].transpose(2, 0, 1), spectrum(surprise).T[1:, :, None])
    return both[:n_u] - in_time(caused[..., 0].T, n, 1)
