"""One record or one FRF, as the spectra that a model must relate: Y = G·U + T.

That holds exactly for the DFT of any record (Pintelon, Schoukens and Vandersteen, 1997). T is the
free motion from the difference between the first state and the last, so it has the poles of G. The
line at DC is left out, and with it all offsets.
"""

import math
from typing import Any

import jax
import numpy as np

from msjax._arrays import constant, namespace
from msjax._pytree import pytree, replace, static
from msjax.fitting.timed.closed_loop import explained_by
from msjax.fitting.timed.lines import spectrum
from msjax.fitting.timed.whitening import Whitening
from msjax.frf.frf import FRF
from msjax.models.sampled.hold import hold_gain
from msjax.models.sampled.spectrum import Hold, age_of, lag, point
from msjax.records.time_data import TimeData

# The DFT takes a smooth input for periodic, and so errs near the record's ends. That adds a smooth
# function of frequency to T, which a polynomial of up to _MOST_TERMS terms removes. A record gives
# it at most one of _SAMPLES_A_TERM values, and it has at most _TERM_VALUES values in all.
# Derived: for an input below half the Nyquist frequency each term gains a factor of 2.6 or more.
_MOST_TERMS, _SAMPLES_A_TERM, _TERM_VALUES = 16, 8, 2**22
# Convention: a limit on work, which grows with the cube of the missing samples. A record with more
# than MOST_GAPS of them is cut into pieces, each with its own state.
MOST_GAPS = 2048


@pytree
class Part:
    """The spectra, with all that is known of their sampling and their noise.

    Attributes:
        omega: (lines,).
        outputs: (n_y, lines).
        inputs: (1 or n_y, n_u, lines), which a delay multiplies by its `lag`.
        samples: (n_u, samples) the inputs in time. An FRF has none, and no free motion.
        bins: (lines,) the lines' places in the DFT.
        explained: (n_u, samples) what the reference explains of the inputs, or None.
        centre: (1 or n_y, 1 or n_u) the delays in whole samples for which `inputs` is exact.
        source: the parts of one source have the same noise.
        colour: the `noise` of `TimeData`; for an FRF "known", or "scaled" if it has no level.
        n_values: how many real numbers are left to fit.
        confined: whether the delays keep `centre` as their age, which makes the cost smooth.
        offsets: (n_u,) the inputs' means, which `samples` lacks.
        drifts: whether a drift is fitted.
        n_decays: how many of the last smooth signals stand for a free motion.
        is_stand_in: whether `samples` is only what a reference explains of the inputs.
    """

    omega: Any
    outputs: Any
    inputs: Any
    dt: Any
    noise: Whitening
    hold: Hold = static()
    source: int = static()
    colour: str = static()
    n_values: int = static()
    samples: Any = None
    bins: Any = None
    explained: Any = None
    centre: Any = None
    confined: bool = static(default=False)
    offsets: Any = None
    drifts: bool = static(default=False)
    n_decays: int = static(default=0)
    is_stand_in: bool = static(default=False)

    @property
    def point(self) -> Any:
        """ζ at each line."""
        return point(self.omega, self.dt, self.hold)

    def centred(self, delay: Any) -> "Part":
        """The part for delays near these (1 or n_y, 1 or n_u), or for None.

        A delay is a circular shift of the input, which would bring the record's end to its start.
        So the input is shifted in time instead, with its first value for what came before.
        """
        if self.samples is None:
            return replace(self, centre=None if delay is None else self.cell(delay)[0])
        if delay is None:
            return replace(self, inputs=spectrum(self.samples)[None][..., self.bins], centre=None)
        age, n = age_of(*constant((delay, self.dt))), self.samples.shape[1]
        xp = namespace(self.samples, age)
        index = xp.clip(np.arange(n)[None, None] - xp.nan_to_num(age)[..., None], 0, n - 1).astype(
            np.int32
        )
        shifted = spectrum(xp.take_along_axis(self.samples[None], index, 2))[..., self.bins]
        return replace(self, inputs=shifted * lag(self.omega, self.dt, age, -age, True), centre=age)

    def cell(self, delay: Any) -> tuple[Any, Any]:
        """The `age` and the `share` of each delay."""
        age = self.centre if self.confined else age_of(*constant((delay, self.dt)))
        return age, age - delay / self.dt

    def delayed(self, delay: Any) -> tuple[Any, Any]:
        """The inputs times the delays' `lag`, and the delays' `share` (1 or n_y, 1 or n_u)."""
        if delay is None:
            return self.inputs, np.zeros((1, 1), self.omega.dtype)
        age, share = self.cell(delay)
        return self.inputs * lag(self.omega, self.dt, delay, age, self.hold), share

    def lead_in(self, delay: Any) -> Any:
        """How many outputs at the start depend on inputs from before the record.

        An input that starts level and makes one step or one pulse is taken to have been level
        before. To drop samples there would cost a step test much of what it tells of the state.
        """
        u, age = constant(self.samples), age_of(*constant((delay, self.dt)))
        xp = namespace(u, age)
        travel = xp.abs(xp.diff(u)).sum(axis=1)
        quiet = (u[:, 0] == u[:, 1]) & (travel <= 2.001 * (u.max(axis=1) - u.min(axis=1)))
        return xp.minimum((age * ~quiet[None]).max(), u.shape[1] // 2)

    def in_units(self, omega: Any, outputs: Any, inputs: Any) -> "Part":
        """The part with frequency, outputs and inputs divided by these units."""
        own = [self.samples, self.explained]
        samples, explained = jax.tree.map(lambda x: x / inputs[:, None], own)
        return replace(
            self, omega=self.omega / omega, dt=self.dt * omega, samples=samples,
            outputs=self.outputs / outputs[:, None], inputs=self.inputs / inputs[None, :, None],
            offsets=None if self.offsets is None else self.offsets / inputs,
            explained=explained, noise=replace(self.noise, scale=self.noise.scale * outputs),
        )  # fmt: skip

    def open_loop(self) -> "Part":
        """The part with the inputs that the reference alone would have caused."""
        if self.explained is None:
            return self
        return replace(self, samples=self.explained, explained=None, is_stand_in=True).centred(None)

    def at(self, keep: np.ndarray) -> "Part":
        """The part on some lines, with its missing samples as they were filled in."""
        noise, none = self.noise, np.zeros((1, 0), np.int32)
        changes = {"factor": noise.factor[:, keep], "smooth": noise.smooth[:, keep]}
        return replace(
            self, omega=self.omega[keep], outputs=self.outputs[:, keep],
            inputs=self.inputs[..., keep], bins=None if self.bins is None else self.bins[keep],
            noise=noise.factored(**changes, gaps=none, starts=none),
            n_values=self.n_values * len(keep) // len(self.omega),
        )  # fmt: skip


def record_parts(data: TimeData, source: int, *, drift: bool, memory: bool) -> list[Part]:
    """A part for each record. With `memory` the model has no states to give its free motion."""
    parts = []
    for k, (u, y, gaps) in enumerate(zip(data.u, data.y, data._gaps, strict=True)):
        y, reference = _filled(y.T, gaps), None if data.reference is None else data.reference[k]
        explained = None if reference is None else explained_by(*constant((reference.T, u.T)))
        n, pieces = len(u), 1 if namespace(gaps) is not np else 1 + gaps.shape[1] // MOST_GAPS
        for a, b in ((j * n // pieces, (j + 1) * n // pieces) for j in range(pieces)):
            own, n_missing = gaps, data._n_missing[k]
            if pieces > 1:
                own = -np.sort(-np.where((gaps >= a) & (gaps < b), gaps - a, -1))
                own = own[:, : (own >= 0).sum(axis=1).max()]
                n_missing = int((own >= 0).sum()) * len(y) // len(own)
            part = _part(data, u.T[:, a:b], y[:, a:b], own, drift or data.drift, memory)
            band = 2 * len(part.omega) / (b - a)
            n_values = part.n_values - round(n_missing * band)
            clean = None if explained is None else explained[:, a:b]
            parts.append(replace(part, source=source, n_values=n_values, explained=clean))
    return parts


def _part(data: TimeData, u: Any, y: Any, gaps: Any, drift: bool, memory: bool) -> Part:
    (n_y, n), (low, high), xp = y.shape, data._cycles, namespace(y)
    first, last = max(math.ceil(low * n - 1e-9), 1), min(int(high * n + 1e-9), (n - 1) // 2)
    bins = np.arange(first, last + 1, dtype=np.int32)
    # The first sample is taken off first, so that a constant output is left as exact zeros.
    angle, y = 2 * np.pi * bins / n, y - y[:, :1]
    y = y - y.mean(axis=1, keepdims=True)
    rows = [1 / np.expm1(-1j * angle)] * drift
    if not data.hold:
        most = min(_MOST_TERMS, n // _SAMPLES_A_TERM, max(_TERM_VALUES // n, 2))
        degrees = range(min(math.ceil(2 * high * most) + 1, most, len(bins) // 2))
        rows += [1j ** (k % 2) * np.cos(k * np.arccos(bins / last)) for k in degrees]
    # Decays whose rates double, from one in the record to one in a sample, span a long tail.
    rates = 2.0 ** np.arange(memory * min(int(np.log2(n)), len(bins) // _SAMPLES_A_TERM)) / n
    rows += [1 / np.expm1(-rate - 1j * angle) for rate in rates]
    smooth, size = np.array(rows, complex).reshape(-1, len(bins)), constant(y).std(axis=1)
    offsets = constant(u).mean(axis=1)
    noise = Whitening(
        np.ones((1, len(bins)), complex), 1 / xp.where(size > 0, size, 1), smooth, gaps,
        np.zeros((1, 0), np.int32), None, n, first,
    )  # fmt: skip
    return Part(
        angle / data.dt, spectrum(y)[:, first : last + 1], None, data.dt, noise.factored(),
        data.hold, 0, data.noise, n_y * (2 * len(bins) - len(rows)),
        u - offsets[:, None], bins, offsets=offsets, drifts=drift, n_decays=len(rates),
    ).centred(None)  # fmt: skip


def _filled(y: Any, gaps: Any) -> Any:
    """Outputs (n_y, samples) with straight lines across the gaps, which only a start relies on."""
    if not gaps.shape[1]:
        return y
    xp, n = namespace(y, gaps), y.shape[1]
    index, ranked = np.arange(n, dtype=np.int32), xp.sort(gaps, axis=1)
    found = xp.stack([x[xp.minimum(xp.searchsorted(x, index), len(x) - 1)] for x in ranked])
    absent = found == index[None]
    before = xp.maximum.accumulate(xp.where(absent, -1, index[None]), axis=1)
    after = xp.minimum.accumulate(xp.where(absent, n, index[None])[:, ::-1], axis=1)[:, ::-1]
    before, after = xp.where(before < 0, after, before), xp.where(after == n, before, after)
    left, right = (xp.take_along_axis(y, x, axis=1) for x in (before, after))
    return left + (right - left) * ((index[None] - before) / xp.maximum(after - before, 1))


def frf_part(frf: FRF, source: int) -> Part:
    """An FRF as one line for each input, with that input alone. Entries count as independent."""
    xp, (n_lines, n_y, n_u) = namespace(frf), frf.response.shape
    response, (variance, _) = frf.response, constant(frf.error_moments())
    real = (frf.omega == 0)[:, None, None]
    weight = xp.where(frf.measured, xp.where(real, 1, 2) / xp.where(frf.measured, variance, 1), 0)
    held = frf.measurement is not None and frf.measurement.hold
    dt = frf.measurement.dt if frf.measurement is not None and held else 1 / constant(frf.omega[-1])
    gain = hold_gain(held * frf.omega * dt / (2 * np.pi))
    # The hold was divided out, and the sampled model has it again.
    inputs = np.eye(n_u, dtype=bool)[:, None] / gain[None, :, None]
    none, by_line = np.zeros((1, 0), np.int32), lambda x: x.swapaxes(0, 1).reshape(n_y, -1)
    smooth = np.zeros((0, n_lines * n_u), complex)
    noise = Whitening(by_line(weight) ** 0.5 + 0j, np.ones(n_y), smooth, none, none)
    return Part(
        xp.repeat(frf.omega, n_u), by_line(xp.where(frf.measured, response, 0)),
        inputs.reshape(1, n_u, -1), dt, noise, held, source,
        "known" if frf.noise_level.has_scale else "scaled", frf.n_values,
    )  # fmt: skip
