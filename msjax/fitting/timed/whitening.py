"""The linear map that turns a record's error into white noise, and removes what is not fitted.

A drift, a missing sample and the state of the noise's filter each add a known signal of unknown
size to the error. Projecting those signals out is the same as estimating their sizes (Pintelon and
Schoukens, 2000). The map does not depend on the model, so it is factored once for each descent.
"""

from typing import Any

import numpy as np

from msjax._arrays import dot, namespace
from msjax._batched import one_by_one
from msjax._linalg import diagonal, ridge
from msjax._pytree import pytree, replace, static
from msjax.fitting.timed.lines import combined, in_time, inner, inverse_root, orthonormal, spectrum

# Convention: limits on work and memory. Up to _FEW signals of unknown size are kept as a matrix of
# at most _MOST_VALUES values. Beyond that, pulses are handled by the FFT.
_FEW, _MOST_VALUES = 128, 2**22


@pytree
class Whitening:
    """Signals are (1 or n_y, k, lines). The first axis of an array here is also 1 or n_y.

    Attributes:
        factor: (·, lines) the response of the filter that whitens the noise.
        scale: (n_y,) one over the standard deviation of the filtered noise. It is applied apart,
            so that outputs of one colour share all other work.
        smooth: (k, lines) signals of unknown size, such as a drift.
        gaps: (·, k) samples whose error is unknown, padded with −1.
        starts: (·, k) filtered samples that depend on the noise before the record, likewise.
        root: (·, k, k) for those three in turn, the inverse of their Gram matrix's Cholesky factor.
        basis: (·, k, lines) the same signals made orthonormal, on the host and if they are few.
        n_samples, first: the record's length, and its first line in use. The others follow on.
        instruments: (·, k, lines) orthonormal signals, whose span is all that the cost sees.
        rest: (n_y, lines) the residual outside that span, which is kept as a constant.
    """

    factor: Any
    scale: Any
    smooth: Any
    gaps: Any
    starts: Any
    root: Any = None
    n_samples: int = static(default=0)
    first: int = static(default=0)
    instruments: Any = None
    rest: Any = None
    basis: Any = None

    @property
    def n_unknown(self) -> Any:
        """The number of sizes that are estimated, over all outputs."""
        each = (len(self.scale) // len(x) * (x >= 0).sum() for x in (self.gaps, self.starts))
        return len(self.scale) * len(self.smooth) + sum(each)

    def factored(self, **changes: Any) -> "Whitening":
        """The map with these changes, ready for use and with no instruments."""
        new = replace(self, **changes, instruments=None, rest=None, basis=None)
        if not len(new.smooth) + new.gaps.shape[1] + new.starts.shape[1]:
            return replace(new, root=None)
        xp, gram = namespace(new), new._gram()
        size = diagonal(gram)
        extra = (
            xp.where(size > 0, ridge(size) * size, 1)[:, None]
            * np.eye(size.shape[1], dtype=bool)[None]
        )
        root = inverse_root(gram + extra)
        few = xp is np and root.shape[1] <= _FEW and root[:, 0].size * new.n_samples <= _MOST_VALUES
        return replace(new, root=root, basis=new._signals(root) if few else None)

    def instrumented(self, signals: Any, error: Any) -> "Whitening":
        """The map that sees only the span of whitened signals, near an unwhitened error."""
        new = replace(self, instruments=one_by_one(lambda x: orthonormal(x[None])[0][0], signals))
        rest = (self(error[:, None]) - new(error[:, None]))[:, 0]
        return replace(new, rest=rest * self.scale[:, None])

    def __call__(self, signals: Any) -> Any:
        """The whitened signals, without `scale`."""
        is_flat = isinstance(self.factor, np.ndarray) and (self.factor == 1).all()
        white = signals if is_flat and len(self.factor) == 1 else signals * self.factor[:, None]
        if self.basis is not None:
            white = white - combined(inner(white, self.basis), self.basis)
        elif self.root is not None:
            sizes = dot(dot(self._sums(white), self.root.swapaxes(1, 2)), self.root)
            white = white - self._signals(sizes)
        if self.instruments is None:
            return white
        return combined(inner(white, self.instruments), self.instruments)

    def transposed(self, white: Any) -> Any:
        """The transpose of the map with its `scale`, for signals that it has given."""
        if self.instruments is not None:
            white = combined(inner(white, self.instruments), self.instruments)
        return white * (self.factor.conj() * self.scale[:, None])[:, None]

    def data(self, outputs: Any) -> Any:
        """(n_y, lines): the whitened outputs."""
        white = self(outputs[:, None])[:, 0] * self.scale[:, None]
        return white if self.rest is None else white + self.rest

    def _sums(self, white: Any) -> Any:
        """The products of whitened signals with each signal of unknown size."""
        xp, back = namespace(self, white), white * self.factor.conj()[:, None]
        found = [inner(back, self.smooth[None])]
        for signals, places in ((back, self.gaps), (white, self.starts)):
            if places.shape[1]:
                samples = in_time(signals, self.n_samples, self.first)
                found.append(
                    xp.take_along_axis(samples, places[:, None], 2) * (places >= 0)[:, None]
                )
        groups = max(map(len, found))
        return xp.concatenate([xp.broadcast_to(x, (groups, *x.shape[1:])) for x in found], axis=2)

    def _signals(self, sizes: Any) -> Any:
        """The transpose of `_sums`."""
        a, b = len(self.smooth), len(self.smooth) + self.gaps.shape[1]
        raw = combined(sizes[..., :a], self.smooth[None]) if a else 0
        raw = raw + self._pulses(sizes[..., a:b], self.gaps)
        return raw * self.factor[:, None] + self._pulses(sizes[..., b:], self.starts)

    def _pulses(self, sizes: Any, places: Any) -> Any:
        if not places.shape[1]:
            return 0
        xp, (groups, k, _) = namespace(sizes, places), sizes.shape
        index = np.arange(groups)[:, None, None], np.arange(k)[None, :, None], places[:, None]
        samples, sizes = xp.zeros((groups, k, self.n_samples), sizes.dtype), sizes * (index[2] >= 0)
        if xp is np:
            np.add.at(samples, index, sizes)
        else:
            samples = samples.at[index].add(sizes)
        return spectrum(samples)[..., self.first : self.first + self.factor.shape[1]]

    def _gram(self) -> Any:
        xp, n, one = namespace(self), self.n_samples, 1 + 0 * self.factor
        groups = max(map(len, (self.factor, self.gaps, self.starts)))
        top = self._sums(self.smooth[None] * self.factor[:, None])
        top = xp.broadcast_to(top, (groups, *top.shape[1:]))
        kinds = [(x, f) for x, f in ((self.gaps, self.factor), (self.starts, one)) if x.shape[1]]
        if not kinds:
            return top

        def block(rows: Any, left: Any, columns: Any, right: Any) -> Any:
            """The products of filtered pulses depend only on the time between them."""
            products = in_time(left * right.conj(), n, self.first) * (2 / n) ** 0.5
            rows, columns = rows[:, :, None], columns[:, None]
            group = np.arange(groups)[:, None, None] % len(products)
            return products[group, (columns - rows) % n] * ((rows >= 0) & (columns >= 0))

        pulses = xp.block([[block(*a, *b) for b in kinds] for a in kinds])
        below = xp.concatenate([top[..., len(self.smooth) :].swapaxes(1, 2), pulses], axis=2)
        return xp.concatenate([top, below], axis=1)
