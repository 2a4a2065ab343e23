"""The `Functions` of sections for records: what each function does to each input, whitened.

Sampling is linear in the response. So the sampled sections have the factors that the continuous
ones have, and only the functions change. Those are the states of a chain of like sections, whose
sampled form is exact for any delay.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import constant, dot, namespace
from msjax._linalg import ridge
from msjax._pytree import pytree, static
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.lines import combined, inner, orthonormal, squared
from msjax.fitting.timed.part import Part
from msjax.models.sampled.spectrum import driving
from msjax.models.sections import Sections

if TYPE_CHECKING:
    from msjax.fitting.timed.target import RecordTarget

# Convention: a limit on memory. The host works on so many sections at once as have _BLOCK_VALUES
# complex values in their signals, or else on one function at a time.
_BLOCK_VALUES = 2**21


@pytree
class Signals:
    """See `Functions`. Signals are whitened, (n_y, 1, 2·lines), so weighing changes nothing.

    Attributes:
        rows: for each part, (1 or n_y, F, its own inputs, lines) without the noise's `scale`.
        white: for each part, the whitened outputs.
    """

    model: Sections
    target: "RecordTarget"
    rows: tuple[Any, ...]
    white: tuple[Any, ...]
    levels: int = static()

    @staticmethod
    def of(model: Sections, target: "RecordTarget", levels: int) -> "Signals":
        levels = min(levels, 2)
        rows = tuple(_whitened(_Chains(model, target, x, levels)) for x in target.records.parts)
        return Signals(model, target, rows, tuple(target.records.white()), levels)

    @property
    def records(self) -> Collection:
        return self.target.records

    def errors(self, model: Sections) -> list[Any]:
        """Each part's residual, for a model with these poles and delays."""
        xp, n = namespace(model), len(model.den)
        own = xp.pad(
            model.numerators().reshape(n, 2, -1), ((0, 0), (0, 2 * self.levels - 2), (0, 0))
        )
        direct = model.direct.reshape(1, -1)
        factors = xp.concatenate([own.reshape(-1, direct.size), direct, 0 * direct])
        return [y - x[0] for y, x in zip(self.white, self._each(factors[None]), strict=True)]

    def error(self, model: Sections) -> Any:
        return self.records.signal(self.errors(model))

    def without(self, direct: Any) -> Any:
        constant_function = np.eye(1, len(self.rows[0][0]), len(self.rows[0][0]) - 2, dtype=bool)
        given = self.signals(constant_function[..., None] * direct.reshape(1, 1, -1))[0]
        return self.records.signal(self.white) - given

    def weigh(self, error: Any) -> Any:
        return error

    def gram(self) -> Any:
        total = 0
        for rows, place, part in self._by_part(self.rows):
            flat = _flat(rows)
            own = _placed(_placed(inner(flat, flat), place).swapaxes(1, 2), place)
            total = total + own * part.noise.scale[:, None, None] ** 2
        return total

    def sums(self, weighed: Any) -> Any:
        return self._sums(weighed, self.rows)

    def own_sums(self, weighed: Any) -> Any:
        return self._streamed(weighed, 3, False)[..., :-2]

    def sums_by_s(self, weighed: Any) -> Any:
        return -self._streamed(weighed, 2, True)

    def signals(self, factors: Any) -> Any:
        return self.records.signal(self._each(factors))

    def orthonormal(self, e: int) -> tuple[Any, Any]:
        found = [orthonormal(_flat(rows)) for rows in self.rows]
        xp = namespace(found)
        halves = [
            _placed(lower.swapaxes(1, 2), place) * part.noise.scale[:, None, None]
            for (_, lower), place, part in self._by_part(found)
        ]

        def white(weighed: Any) -> Any:
            each = zip(found, self.records.apart(weighed), strict=True)
            return xp.concatenate([inner(rows, x[:, None]) for (rows, _), x in each], axis=1)

        return xp.concatenate(halves, axis=1), white

    def _by_part(self, each: Any) -> Iterator[tuple[Any, np.ndarray, Part]]:
        return zip(each, self.target.places(), self.records.parts, strict=True)

    def _each(self, factors: Any) -> list[Any]:
        """For each part (k, n_y, lines), from factors (k, F, entries)."""
        k, n_y = len(factors), self.records.shape[0]
        factors = factors.reshape(k, factors.shape[1], n_y, -1).transpose(2, 0, 1, 3)
        found = []
        for rows, place, part in self._by_part(self.rows):
            own = (
                dot(factors, place.T.astype(factors.dtype)) * part.noise.scale[:, None, None, None]
            )
            own = combined(own.reshape(len(rows), k * n_y // len(rows), -1), _flat(rows))
            found.append(own.reshape(n_y, k, -1).swapaxes(0, 1))
        return found

    def _sums(self, weighed: Any, each: Any) -> Any:
        total = 0
        for x, (rows, place, part) in zip(
            self.records.apart(weighed), self._by_part(each), strict=True
        ):
            total = total + _products(x * part.noise.scale[None, :, None], rows, place)
        return total

    def _streamed(self, weighed: Any, levels: int, by_s: bool) -> Any:
        """`sums` for other functions, which are not kept. The whitening acts on the one signal."""
        xp, total = namespace(self, weighed), 0
        for x, place, part in self._by_part(self.records.apart(weighed[None])):
            back = part.noise.transposed(x.swapaxes(0, 1)).swapaxes(0, 1)
            blocks = _Chains(self.model, self.target, part, levels, by_s).blocks()
            total = total + xp.concatenate(
                [_products(back, rows, place) for rows in blocks], axis=2
            )
        return total


class _Chains:
    """The unwhitened signals of one part: two for each section and level, the constant and s."""

    def __init__(
        self, model: Sections, target: "RecordTarget", part: Part, levels: int, by_s: bool = False
    ) -> None:
        xp, n = namespace(model, target), len(model.den)
        self.xp, self.part, self.levels, self.point = xp, part, levels, part.point
        self.n_pulses, self.copies = (0, 1) if part.samples is None else target.pulses
        self.power = model.derivative + by_s
        self.inputs, share = part.delayed(target.delay_of(model))
        # Each level is driven by the one before: by its first state in a pair, and else by its own.
        paired, scale = model.paired[:, None, None], model.scale[:, None, None]
        link = xp.where(
            paired, np.array([[[False, False], [True, False]]]), np.eye(2, dtype=bool)[None]
        )
        A: Any = sum(
            np.eye(levels, k=k, dtype=bool)[None, :, None, :, None] * x[:, None, :, None]
            for k, x in ((0, model.state_matrices()), (-1, link))
        )
        first = xp.stack([~model.paired, xp.ones_like(model.paired)], axis=1)[:, :, None]
        self.A = scale * A.reshape(n, 2 * levels, 2 * levels)
        self.B = scale * xp.pad(first, ((0, 0), (0, 2 * levels - 2), (0, 0)))
        # The first share is that of the pulse which stands for the initial state.
        self.apart = bool(part.hold) and target.delay_of(model) is not None
        self.shares = share.shape if self.apart else (1, 1)
        shares = xp.append(0 * share[0, 0], share.ravel()[: None if self.apart else 0])
        self.driving = driving(self.A, self.B, part.dt, shares, part.hold)
        # The constant and s, which act on a piece of the input as on any straight line.
        point, linear = self.point[None], part.hold == "linear"
        self.one = 1 + shares[:, None] * point if linear else np.ones((1, 1), bool)
        self.s = point / part.dt * linear if part.hold else point
        self.shared = (self.s, self.s * point * (not part.hold)) if by_s else (self.one, self.s)

    def blocks(self) -> Iterator[Any]:
        """The signals in turn, as arrays (1 or n_y, functions, inputs, lines)."""
        n, each = len(self.A), 2 * self.levels * self.inputs[:, :1].size
        each *= self.inputs.shape[1] + self.n_pulses * self.copies
        step = max(_BLOCK_VALUES // each, 1) if self.xp is np else n
        for start in range(0, n, step):
            functions, pulses = self._sections(slice(start, start + step))
            rows = functions.shape[1] if self.xp is not np or each < _BLOCK_VALUES else 1
            for k in range(0, functions.shape[1], rows):
                yield self._driven(functions[:, k : k + rows], [x[k : k + rows] for x in pulses])
            del functions, pulses
        shared = self.xp.stack(self.xp.broadcast_arrays(*self.shared, self.point[None])[:2], axis=1)
        yield self._driven(shared, [0 * shared[0]] * self.n_pulses)

    def _sections(self, own: slice) -> Any:
        matrix, drive, level, slope = (
            self.driving.matrix[own],
            *(x[:, own] for x in self.driving[1:]),
        )
        states = self._resolved(matrix, drive)
        if self.part.hold:
            states += level
        if self.part.hold == "linear":
            states += slope * self.point[None, None, None]
        powers = [states]
        for k in range(max(self.power, self.n_pulses - 1)):
            given = (self.one, self.s, self.s * self.point[None] * (not self.part.hold))[k]
            powers.append(
                combined(self.A[own][None], powers[-1]) + self.B[own][None] * given[:, None, None]
            )
        flat = [x.reshape(len(x), -1, x.shape[-1]) for x in powers]
        pulses = [x[0] for x in flat[: self.n_pulses]]
        if self.part.hold and pulses:
            # A held pulse before the record leaves a free motion. Its feedthrough is not seen.
            free = self._resolved(matrix, drive[:1]) if self.part.hold == "linear" else states[:1]
            each = [free, combined(self.A[own][None], free)] if self.n_pulses > 1 else [free]
            pulses = [x.reshape(flat[0][0].shape) * (1 + self.point[None]) for x in each]
        return flat[self.power], pulses

    def _driven(self, functions: Any, pulses: list[Any]) -> Any:
        """Functions (delays, k, lines) times the inputs, then the pulses' signals (k, lines)."""
        xp, functions = self.xp, functions[-int(np.prod(self.shares)) :]
        shape = self.shares if len(functions) > 1 else (1, 1)
        functions = functions.reshape(*shape, *functions.shape[1:]).swapaxes(1, 2)
        (groups, n_u, n), k = self.inputs.shape, functions.shape[1]
        pulses = [x[None] for x in pulses]
        if self.copies > 1:
            seen = np.eye(self.copies, groups, dtype=bool)[..., None, None]
            pulses = [x * own for own in seen for x in pulses]
        if xp is not np:
            free = [xp.broadcast_to(x[:, :, None], (groups, k, 1, n)) for x in pulses]
            return xp.concatenate([functions * self.inputs[:, None], *free], axis=2)
        found = np.empty((groups, k, n_u + len(pulses), n), complex)
        np.multiply(functions, self.inputs[:, None], out=found[:, :, :n_u])
        for j, pulse in enumerate(pulses):
            found[:, :, n_u + j] = pulse
        return found

    def _resolved(self, matrix: Any, drive: Any) -> Any:
        """(delays, sections, states, lines): (ζI − matrix)⁻¹·drive, level by level."""
        entry, point = matrix[None, ..., None], self.point[None, None]
        a, b, c, d = (entry[:, :, i, j] for i, j in np.ndindex(2, 2))
        upper, lower = point - a, point - d
        inverse, states = 1 / (upper * lower - b * c), list[Any]()
        for m in range(0, 2 * self.levels, 2):
            first, second = (
                sum((entry[:, :, i, j] * x for j, x in enumerate(states)), drive[:, :, i])
                for i in (m, m + 1)
            )
            states += [
                (lower * first + b * second) * inverse,
                (c * first + upper * second) * inverse,
            ]
        return self.xp.stack(states, axis=2)


def _whitened(chains: _Chains) -> Any:
    xp, noise, found, filled = chains.xp, chains.part.noise, [], 0
    for block in chains.blocks():
        flat = _flat(block)
        white = noise(flat)
        if len(noise.smooth):
            # A drift can stand for an integrator's free motion, of which only rounding is left.
            before = (squared(flat) * squared(noise.factor)[:, None]).sum(axis=2, keepdims=True)
            white = white * constant(
                squared(white).sum(axis=2, keepdims=True) > ridge(before) ** 1.5 * before
            )
        white = white.reshape(len(white), *block.shape[1:])
        if xp is not np:
            found.append(white)
            continue
        if not filled:
            whole = np.empty((len(white), chains.A[..., 0].size + 2, *white.shape[2:]), complex)
        whole[:, filled : filled + white.shape[1]] = white
        filled += white.shape[1]
    return whole if xp is np else xp.concatenate(found, axis=1)


def _flat(rows: Any) -> Any:
    return rows.reshape(len(rows), -1, rows.shape[-1])


def _placed(values: Any, place: np.ndarray) -> Any:
    """Values (..., F·own inputs), as (..., F·all inputs)."""
    if place.shape[0] == place.shape[1]:
        return values
    moved = dot(values.reshape(-1, len(place)), place.astype(values.dtype))
    return moved.reshape(*values.shape[:-1], -1)


def _products(signals: Any, rows: Any, place: np.ndarray) -> Any:
    """(k, entries, functions) from signals (k, n_y, lines), and rows as `Signals` has them."""
    (k, n_y, n_lines), n = signals.shape, rows.shape[1]
    sums = inner(signals.swapaxes(0, 1).reshape(len(rows), -1, n_lines), _flat(rows))
    return _placed(sums, place).reshape(n_y, k, n, -1).transpose(1, 0, 3, 2).reshape(k, -1, n)
