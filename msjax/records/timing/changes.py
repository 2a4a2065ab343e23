"""A channel that alone loses samples or changes its gain, which a transient resembles.

Such a change at time t makes x(n + T) a scaled or shifted copy of x(n) for t − T ≤ n < t, and a
true copy elsewhere. So the regression of their difference on the signal, or on its slope, is a box
in time. That of a transient dies away.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from msjax._text import some
from msjax.frf.neighbours import FAR
from msjax.records.evidence import NEARBY, ROUNDING, limit
from msjax.records.timing.repetition import change

# Convention: a regression is level, or zero, if it is so within this share of the box's height.
_LEVEL = 0.25
# Convention: plants drift by _LEAST_GAIN, and beyond _MAX_FACTOR a channel goes on or off.
_LEAST_GAIN, _MAX_FACTOR = 0.005, 20.0


class Change(NamedTuple):
    """From the sample `at` on, a channel is `gain` times as large, or `lost` samples ahead.

    If neither, it jumps there in a way that is not known.
    """

    at: int
    gain: float = 1.0
    lost: int = 0

    def described(self) -> str:
        if self.lost:
            return f"{'lost' if self.lost > 0 else 'repeated'} {some(abs(self.lost), 'sample')}"
        if self.gain == 1:
            return "changes suddenly, as at a lost sample or a new gain"
        return f"changed its gain by a factor of {self.gain:.3g}"


class Lagged(NamedTuple):
    """x(n) and x(n + T) from n = `first` on, filtered."""

    a: np.ndarray
    b: np.ndarray
    first: int

    @staticmethod
    def each(x: np.ndarray, period: float, span: slice) -> Iterator["Lagged"]:
        """As they are, and then less what their past predicts, such as a ringing mode."""
        d, first = change(x[span], period)
        both, first = np.stack([x[span][first : first + len(d)], d]), first + span.start
        both -= both.mean(axis=1, keepdims=True)
        yield Lagged(both[0], both[0] + both[1], first)
        past = np.lib.stride_tricks.sliding_window_view(both, NEARBY + 1, axis=1)
        some = past[1, :: len(d) // (4 * NEARBY**2) + 1]
        taps = np.r_[-np.linalg.lstsq(some[:, :-1], some[:, -1], ROUNDING)[0], 1]
        a, d = np.pad(np.stack([np.correlate(z, taps) for z in both]), ((0, 0), (NEARBY, 0)))
        yield Lagged(a, a + d, first)

    def regression(self, h: np.ndarray, start: float, stop: float) -> tuple[float, float]:
        """The coefficient of h in x(n + T) − x(n) between two samples, and its standard error."""
        part = slice(max(int(start), 0), max(int(stop), 0))
        h, d = h[part], self.b[part] - self.a[part]
        if len(h) < NEARBY / 2 or not h.any():
            return 0.0, np.inf
        h, d = h - h.mean(), d - d.mean()
        beta = (d @ h) / (energy := h @ h + 1e-300)
        # The variance allows for the colour of the residual, by Bartlett's formula.
        size = scipy.fft.next_fast_len(len(h), real=True)
        powers = abs(scipy.fft.rfft(np.stack([h, d - beta * h]), size)) ** 2
        own, left = scipy.ndimage.convolve1d(powers, np.ones(3) / 3) / len(h) + 1e-300
        terms = (own / own.sum()) * left
        dof = max(2 * terms.sum() ** 2 / (terms @ terms + 1e-300) - 1, 1)
        # It is widened from Student's law to the normal one, at the rate of false alarms.
        return beta, (terms.sum() / energy * limit(1, dof) / limit(1)) ** 0.5

    def effect(self, found: Change) -> np.ndarray:
        """What that change would make x(n + T) − x(n)."""
        if found.lost:
            return _ahead(self.a, found.lost) - _ahead(self.b, -found.lost)
        return (self.a + self.b) * (found.gain - 1) / (found.gain + 1)


def lone_change(
    channels: list[np.ndarray], n_inputs: int, period: float, known_input: bool
) -> tuple[Change, list[int], bool] | None:
    """A change that not all channels of a record show, those that do, and whether others lack it.

    The first `n_inputs` channels are inputs. `known_input` says that a design was played.
    """
    spans = [_span(x, period) for x in channels]
    for c, (x, span) in enumerate(zip(channels, spans, strict=True)):
        if span is None or (found := _change_of(x, period, span)) is None:
            continue
        each = [(True, False) if z is x else _shared(z, period, found, span) for z in channels]
        has, lacks = np.array(each).T
        if found.lost:
            doubt, sure = known_input or not has.all(), known_input or lacks.any()
        else:
            # The generator's level may change, and the outputs then follow.
            side = slice(n_inputs, None) if c < n_inputs else slice(n_inputs)
            doubt, sure = not has[side].any(), lacks[side].all()
        # An output also follows any other change of the inputs.
        if doubt and (sure or c < n_inputs or not any(spans[:n_inputs])):
            return found, np.flatnonzero(has).tolist(), bool(sure)
    for c, span in enumerate(spans) if not any(spans[:n_inputs]) else ():
        if span and not span.start and (at := _jump(channels[c][span], period)):
            return Change(at), [c], False
    return None


def _shared(x: np.ndarray, period: float, found: Change, span: slice) -> tuple[bool, bool]:
    """Whether another channel seems to have a change, and whether it surely lacks it."""
    bounds, z = [], limit(1) ** 0.5
    for pair in Lagged.each(x, period, span):
        part = slice(max(found.at - pair.first - round(period), 0), max(found.at - pair.first, 0))
        h, d = pair.effect(found), pair.b - pair.a
        share, error = pair.regression(h, part.start, part.stop)
        # Noise in h lowers the share, by at most the part of h that it makes up.
        size = 1 if found.lost else (found.gain - 1) / (found.gain + 1)
        hidden = 2 * size**2 * (d[part] @ d[part]) / (h[part] @ h[part] + 1e-300)
        bounds.append((share - z / 2 * error, abs(share) + z * error + hidden))
    low, high = np.array(bounds).T
    return low.max() > _LEVEL, low.max() < _LEVEL and high.min() < 2 * _LEVEL


def realigned(x: np.ndarray, found: Change, period: float) -> np.ndarray | None:
    """The channel with its lost samples taken from another period, if the periods then agree."""
    index, n = np.arange(len(x)), round(period)
    source = np.where(index < found.at, index, index - found.lost)
    gap = (index >= found.at) & (source < found.at)
    source[gap] = index[gap] - n if found.at >= n else source[gap] + n
    source[source >= len(x)] -= n
    span = _span(mended := x[source], period)
    left = span and _change_of(mended, period, span)
    return None if left and abs(left.at - found.at) < n else mended


def _jump(x: np.ndarray, period: float) -> int:
    """A sample at which a transient departs from its own past, as no free response does."""
    raw, pair = Lagged.each(x, period, slice(0, 4 * round(period)))
    news, d, reach = pair.b - pair.a, raw.b - raw.a, 4 * NEARBY
    if len(news) <= (first := max(round(period) // NEARBY, NEARBY) + 1) + NEARBY:
        return 0
    news = abs(news - np.median(news))
    k = first + int(news[first:-NEARBY].argmax())
    k -= int((news[k - NEARBY // 2 : k + 1] > news[k] / 4)[::-1].nonzero()[0].max())
    usual = max(np.median(news[max(k - reach, NEARBY) : k + 1]), np.median(news[k : k + reach]))
    sudden = news[k : k + NEARBY].max() > 1.5 * FAR * usual + ROUNDING * np.ptp(x)
    stray = abs(d[k] - d[k - 1]) > 4 * abs(d[k + 1] - d[k - 1])
    # An output that is still at rest may start with a jump, after its dead time.
    moving = np.ptp(x[k // 4 : k - k // 4]) * FAR > np.ptp(x[k : k + round(period)]) or k > period
    return k * bool(sudden and moving and not stray)


def _ahead(x: np.ndarray, k: int) -> np.ndarray:
    return x.take(np.arange(k, len(x) + k), mode="clip")


def _span(x: np.ndarray, period: float) -> slice | None:
    """A quick look: the samples around all that is correlated with a change of gain or of time."""
    n = round(period)
    step = int(np.clip(n // (8 * NEARBY), 1, NEARBY)) | 1
    width = max(n // (4 * step), NEARBY)
    later = x[n:]
    if n == period and all(np.array_equal(later[:k], x[:-n][:k]) for k in (NEARBY, None)):
        return None
    if n != period:
        d, first = change(x, period)
        later = d + (x := x[first:])[: len(d)]
    if (size := (len(later) - 2) // (width * step) * width * step) < 2 * NEARBY:
        return None
    a, b, next_a, next_b = (z[k : size + k : step] for k in (0, 1) for z in (x, later))
    # Each row is taken half way between two samples.
    both, then = a + b, next_a + next_b
    rows = np.array([b - a + next_b - next_a, both + then, 4 * (then - both)]).reshape(3, -1, width)
    rows -= rows @ np.full((width, 1), 1 / width)
    products = np.einsum("bw,rbw->rb", rows[0], rows[1:])
    squares = np.einsum("rbw,rbw->rb", rows, rows)
    squares += ROUNDING**2 * squares[1].mean() + 1e-100
    scores = products / np.sqrt(squares[0] * squares[1:] / width)
    scores[0] *= abs(products[0]) > _LEAST_GAIN / 2 * squares[1]
    # A lost sample gives a quarter of the slope's energy without its noise. Jitter gives less.
    scores[1] *= abs(products[1]) > _LEVEL / 4 * (squares[2] - 16 * squares[0])
    joint = scipy.ndimage.convolve1d(scores, np.ones(4) / 2, mode="constant")
    least = min(limit(1, trials=len(rows[0])), 0.6 * width)
    busy = (np.maximum(scores**2, joint**2) > least).any(axis=0)
    # Many lost samples leave no correlation, but a difference as large as the signal.
    blocks = np.flatnonzero(busy | (squares[0] > np.maximum(squares[1] / 4, 4 * squares[0].min())))
    at = blocks * (width := width * step)
    return slice(max(at[0] - n, 0), at[-1] + width + 2 * n) if len(at) else None


def _change_of(x: np.ndarray, period: float, span: slice) -> Change | None:
    """The likeliest sudden change of a channel, if it is beyond chance and no transient."""
    n = round(period)
    for pair in Lagged.each(x, period, span):
        both = pair.a + pair.b
        size = scipy.fft.next_fast_len(len(both) + n, real=True)
        cross = scipy.fft.rfft(pair.b, size) * scipy.fft.rfft(pair.a, size).conj()
        # Where the periods agree, their correlation is even in the lag.
        lag = 1 + int(abs(scipy.fft.irfft(1j * cross.imag, size)[1 : n // 2 + 1]).argmax())
        shapes = [both, *(_ahead(both, k) - _ahead(both, -k) for k in {1, lag})]
        shifted, at = _likeliest(pair, np.stack(shapes), n)
        start, stop = max(at - n, 0), min(at, len(both))
        if shifted and stop - start > NEARBY and (lost := _shift(pair, start, stop)):
            found, h = Change(0, lost=lost), pair.effect(Change(0, lost=lost))
            at = _likeliest(pair, h[None], n)[1]
        else:
            margin = (stop - start) / 6
            beta, h = pair.regression(both, start + margin, stop - margin)[0], both
            found = Change(0, (1 + beta) / (1 - beta) if abs(beta) < 1 else 0)
        start, stop = max(at - n, 0), min(at, len(both))
        wide = found.gain and stop - start >= max(n // NEARBY, NEARBY)
        if wide and _is_box(pair, h, start, stop, _LEVEL if found.lost else -np.inf):
            parts = [x[k + start : k + stop] for k in (pair.first, pair.first + n)]
            low, high = sorted(np.ptp(np.quantile(z, [0.25, 0.75])) for z in parts)
            if found.lost or low * _MAX_FACTOR > high:
                return _placed(x, found._replace(at=pair.first + at), n, n if stop == at else -n)
    return None


def _likeliest(pair: Lagged, shapes: np.ndarray, n: int) -> tuple[int, int]:
    """Which of some shapes explains most of x(n + T) − x(n) in one period, and its end."""
    d = pair.b - pair.a
    # A short burst, such as the start of a transient, weighs no more than any other samples.
    local = scipy.ndimage.uniform_filter1d(d**2, max(n // 8, NEARBY))
    weight = 1 / (abs(local) + (d**2).mean() + 1e-300)
    sums = np.pad(np.stack([shapes * d, shapes**2]) * weight, ((0, 0), (0, 0), (n, n))).cumsum(2)
    products, squares = sums[..., n:] - sums[..., :-n]
    scores = products**2 / (squares + ROUNDING * squares.max(axis=1, keepdims=True) + 1e-300)
    return divmod(int(scores.argmax()), scores.shape[1])


def _placed(x: np.ndarray, found: Change, n: int, lag: int) -> Change:
    """The change at the very sample, by comparison with the period that lies `lag` samples on."""
    near = found.at + np.arange(-(n // 16) - 2, n // 16 + 3)
    near = near[(near >= 0) & (near < len(x))]
    other = x[np.clip(near + lag, 0, len(x) - 1)]
    changed = x[np.clip(near + lag - np.sign(lag) * found.lost, 0, len(x) - 1)]
    if not found.lost:
        scaled = (other - other.mean()) * found.gain ** -np.sign(lag)
        side = slice(None, len(near) // 4) if lag > 0 else slice(-(len(near) // 4), None)
        changed = scaled + (x[near] - scaled)[side].mean()
    gains = np.sign(lag) * ((x[near] - other) ** 2 - (x[near] - changed) ** 2)
    return found._replace(at=int(near[gains.cumsum().argmax()]) + 1)


def _is_box(pair: Lagged, h: np.ndarray, start: int, stop: int, least: float) -> bool:
    """Whether the regression on h is level and above `least` between two samples, and 0 beside."""
    half, z = (stop - start) / 2, limit(1) ** 0.5
    edges = [(start + k * half, start + (k + 1) * half) for k in range(-1, 3)]
    values, errors = np.array([pair.regression(h, *x) for x in edges]).T
    weights = (errors[1:3] + ROUNDING * abs(values[1:3]) + 1e-100) ** -2 + 1e-100
    height = weights @ values[1:3] / weights.sum()
    if height**2 * weights.sum() < limit(1, trials=len(h)) or height < least:
        return False
    values, errors = values / height, z * errors / abs(height)
    if (abs(values - [0, 1, 1, 0]) > _LEVEL + errors).any():
        return False
    # A transient has no two ends, and falls by no larger a factor at its end than before it.
    (before, early, late, after), inner = values, np.hypot(errors[1], errors[2])
    jumps, doubts = np.array([early - before, late - after]), errors[[0, 3]]
    steep = 2 * (abs(early) + errors[1]) * (abs(after) + errors[3]) < max(late - errors[2], 0) ** 2
    bent = jumps - abs(early - late) > np.maximum(2 * _LEVEL, np.hypot(doubts, inner))
    # Two ends are independent evidence, so each needs half of the squared limit.
    return bool(steep or bent.any() or (2**0.5 * jumps > np.hypot(doubts, errors[1:3])).all())


def _shift(pair: Lagged, start: int, stop: int) -> int:
    """The k for which x(n + T) is closest to x(n + k) between two samples."""
    reach = (stop - start) // 4
    a, b = pair.a[start:stop], pair.b[start + reach : stop - reach]
    energy = np.r_[0, np.cumsum(a**2)]
    size = scipy.fft.next_fast_len(len(a), real=True)
    products = scipy.fft.irfft(scipy.fft.rfft(a, size) * scipy.fft.rfft(b, size).conj(), size)
    squares = energy[len(b) :] - energy[: -len(b)] - 2 * products[: 2 * reach + 1]
    return int(squares.argmin() - reach)
