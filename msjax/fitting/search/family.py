"""Which models a search may use, and how to make their sections from poles."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from msjax._arrays import dot, namespace, repeat
from msjax._linalg import diagonal
from msjax._pytree import replace
from msjax._types import AnyArray
from msjax.fitting.sections.parameters import limits
from msjax.models.sections import Sections

# Two real poles share a pair, in which they can turn complex, if their gap |p₁ − p₂|/(|p₁| + |p₂|)
# is at most _PAIR_GAP. Up to _REPEATED_GAP they are one pole with two input directions, which a
# pair cannot describe. Tried: no case changes from half to twice either value.
_PAIR_GAP = 0.2
_REPEATED_GAP = 1e-3
# If some entries were never measured, a residue of rank one is fitted to the others by _COMPLETIONS
# rounds of alternating least squares.
# Tried: no case changes from half to twice this value.
_COMPLETIONS = 30
# A section's unit of frequency is at least _LEAST_SCALE times the lowest line.
# Tried: no case changes from half to twice this value.
_LEAST_SCALE = 0.1


@dataclass(frozen=True)
class Family:
    """The options of `identify`.

    `numerator` is "states" for any C and B, "modal" for a constant of rank one, and "full" for any
    matrices. `delay` is the shape of the delays, if there are any. For `slowest` see `limits`.
    """

    shape: tuple[int, int]
    numerator: Literal["states", "modal", "full"]
    stable: bool
    delay: tuple[int, int] | None
    feedthrough: bool
    rigid_body: int
    integrators: int
    derivative: int = 0
    slowest: float = 0.0

    @property
    def fixed_order(self) -> int:
        """The number of poles kept at the origin."""
        return 2 * self.rigid_body + self.integrators

    @property
    def modal(self) -> bool:
        return self.numerator == "modal"

    @property
    def layout(self) -> tuple[int, int]:
        """The (outputs, v) of `Sections`."""
        return (self.shape[0] * self.shape[1], 1) if self.numerator == "full" else self.shape

    def n_parameters(self, order: int) -> int:
        """The independent parameters of a model of this order."""
        gains, moving = sum(self.layout) - 1, order - self.fixed_order
        count = moving + gains * (moving // 2 if self.modal else moving)
        at_zero = gains * (self.rigid_body + self.integrators)
        delays = 0 if self.delay is None else max(self.delay)
        return count + at_zero + self.feedthrough * self.shape[0] * self.shape[1] + delays

    def limits(self, model: Sections) -> tuple[Any, Any]:
        return limits(model, self.stable, modal=self.modal, slowest=self.slowest)

    def sections(self, poles: AnyArray, lowest: Any, *, lone: Any = False) -> Sections:
        """Sections with no gains yet, for poles (K, 2) that are conjugate or real in each row.

        Args:
            lone: the rows, if any, whose second pole is absent.
        """
        xp, (first, second) = namespace(poles, lowest, lone), poles.T
        lone = xp.broadcast_to(lone, first.shape)
        second = xp.where(lone, first, second)
        gap = xp.abs(first - second) / (xp.abs(first) + xp.abs(second) + lowest)
        close = (gap <= _PAIR_GAP) & ((gap > _REPEATED_GAP) | (min(self.layout) == 1))
        paired = ~lone & ((first.imag != 0) | close | self.modal)
        sizes = xp.maximum(xp.abs(xp.stack([first, second])), _LEAST_SCALE * lowest)
        scale = xp.sqrt(sizes[0] * sizes[1])
        a, b = first / scale, second / scale
        p, q = xp.where(paired, (a * b).real, -a.real), -xp.where(paired, a + b, b).real
        present = xp.stack([xp.ones_like(lone), ~lone], axis=1)
        used = present & np.array([[True, not self.modal]])
        return self._blank(scale, paired, present, used, xp.stack([p, q], axis=1))

    def at_origin(self, dtype: Any) -> Sections:
        """The rigid-body modes and then the integrators, with no gains yet."""
        paired = np.repeat([True, False], [self.rigid_body, self.integrators])
        used = np.tile([True, False], (len(paired), 1))
        den = np.stack([0 * paired, ~paired], axis=1).astype(dtype)
        return self._blank(np.ones(len(paired), dtype), paired, used & False, used, den)

    def _blank(self, scale: Any, paired: Any, moving: Any, used: Any, den: Any) -> Sections:
        xp, (outputs, v) = namespace(den), self.layout
        # With one input, this B makes the columns of C the numerator's coefficients.
        inputs = xp.stack([~paired, paired | used[:, 1]], axis=1)[:, :, None] * np.ones(
            (1, 1, v), den.dtype
        )
        return Sections(
            scale, paired, moving, used, 0 * scale, den, inputs,
            np.zeros((len(den), 2, outputs), den.dtype), np.zeros((outputs, v), den.dtype),
            np.bool_(self.feedthrough), self.delay and np.zeros(self.delay, den.dtype),
            self.derivative,
        )  # fmt: skip


def with_inputs(model: Sections, numerators: AnyArray, mask: Any) -> Sections:
    """The model with the B that suit numerators (K, 2, outputs, v) of any rank best.

    `mask` is that of the `Weights`: an entry that no line measured does not count.
    """
    if model.inputs.shape[2] == 1:
        return model
    xp, (full, poles) = namespace(model, numerators), _distinct_poles(model)
    at_poles = numerators[:, :1] + (full[:, None] * poles)[:, :, None, None] * numerators[:, 1:]
    chosen = xp.where(model.paired[:, None, None, None], at_poles, numerators)
    rows = leading_row(chosen)
    if mask is not None and len(mask) > 1:
        rows = _completed(chosen, mask.any(axis=2)[None, None], rows)
    return with_input_rows(model, rows)


def _completed(matrices: Any, seen: Any, rows: Any) -> Any:
    """`leading_row` from the entries that were seen, by alternating least squares."""

    def ratio(factor: Any, axis: int) -> Any:
        size = (abs(factor) ** 2 * seen).sum(axis=axis, keepdims=True)
        return (matrices * factor.conj() * seen).sum(axis=axis, keepdims=True) / (size + 1e-30)

    rows = repeat(lambda row: ratio(ratio(row, -1), -2), rows[..., None, :], _COMPLETIONS)[
        ..., 0, :
    ]
    return rows / ((abs(rows) ** 2).sum(axis=-1, keepdims=True) + 1e-30) ** 0.5


def input_rows(model: Sections) -> Any:
    """(K, 2, v): the direction in which the inputs drive each pole.

    At a pole z a pair's numerator is C·[1, z]ᵀ · [z + q, 1]·B, of rank one.
    """
    xp, (_, poles) = namespace(model), _distinct_poles(model)
    rows = (poles + model.den[:, 1:])[:, :, None] * model.inputs[:, :1] + model.inputs[:, 1:]
    rows = xp.where(model.paired[:, None, None], rows, model.inputs)
    return rows / (xp.linalg.norm(rows, axis=2, keepdims=True) + 1e-30)


def with_input_rows(model: Sections, rows: AnyArray) -> Sections:
    """The inverse of `input_rows`."""
    if model.inputs.shape[2] == 1:
        return model
    xp, (full, poles) = namespace(model, rows), _distinct_poles(model)
    # For two real poles, flip the sign of the second one's input direction if its inner product
    # with the first one's is negative.
    opposed = (poles.imag[:, 0] == 0) & ((rows[:, 0] * rows[:, 1]).real.sum(axis=1) < 0)
    rows = xp.where((opposed[:, None] & np.array([[False, True]]))[:, :, None], -rows, rows)
    upper = (rows[:, 0] - rows[:, 1]) / xp.where(full, poles[:, 0] - poles[:, 1], np.inf)[:, None]
    lower = rows[:, 0] - (poles[:, 0] + model.den[:, 1])[:, None] * upper
    inputs = xp.where(model.paired[:, None, None], xp.stack([upper, lower], axis=1), rows).real
    size = xp.sqrt((inputs**2).sum(axis=(1, 2), keepdims=True))
    return replace(model, inputs=inputs / (size + 1e-30) * model.driven[:, :, None])


def _distinct_poles(model: Sections) -> tuple[Any, Any]:
    """Which sections are pairs with a full numerator, and the poles in their own units."""
    xp, full = namespace(model), model.paired & model.used[:, 1]
    poles = model.poles() / model.scale[:, None]
    near = full & (xp.abs(poles[:, 0] - poles[:, 1]) < _REPEATED_GAP)
    return full, xp.where(near[:, None], poles.real + _REPEATED_GAP * np.array([[1, -1]]), poles)


def leading_row(matrices: AnyArray) -> Any:
    """(..., v): the unit row of the best approximation of rank one, by power iteration."""
    xp = namespace(matrices)
    square = (matrices.conj()[..., :, None] * matrices[..., None, :]).sum(axis=-3)
    power = diagonal(square).real
    lead = (None,) * (power.ndim - 1)
    first = (np.arange(power.shape[-1])[lead] == power.argmax(axis=-1)[..., None]) + 0 * square[
        ..., 0
    ]
    square = square / xp.where(power.any(axis=-1), power.max(axis=-1), 1)[..., None, None]

    def step(row: AnyArray) -> Any:
        row = dot(row[..., None, :], square)[..., 0, :] + 1e-6 * first
        return row / xp.sqrt((xp.abs(row) ** 2).sum(axis=-1, keepdims=True))

    return repeat(step, first, 4)


def in_rows(poles: AnyArray) -> Any:
    """(K, 2) from the n roots of a real polynomial: conjugate pairs, then neighbouring real ones.

    The roots need be conjugate only to rounding. If n is odd, the last row repeats its lone root.
    """
    xp, n = namespace(poles), len(poles)
    side = xp.sign(poles.imag) * (xp.abs(poles.imag) > 1e-5 * xp.abs(poles))
    n_pairs, index = xp.minimum((side > 0).sum(), (side < 0).sum()), np.arange(n)
    poles = poles[xp.argsort(-poles.imag / (xp.abs(poles) + 1e-30))]
    real = xp.where((index >= n_pairs) & (index < n - n_pairs), poles.real, np.inf)
    real, row = xp.sort(real), np.arange((n + 1) // 2)
    place = 2 * (row - n_pairs)[:, None] + np.arange(2)[None]
    real = real[xp.clip(place, 0, xp.maximum(n - 2 * n_pairs - 1, 0))]
    pairs = xp.stack([poles[: len(row)], poles[: len(row)].conj()], axis=1)
    return xp.where((row < n_pairs)[:, None], pairs, real)
