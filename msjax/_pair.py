"""Complex arrays stored as two real ones, for the fit's inner loop.

XLA vectorises real arithmetic along a long last axis, but not complex arithmetic. So responses
travel inside the solver as a `Pair` with the lines last, several times faster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from msjax._arrays import is_traced, local, namespace
from msjax._pytree import pytree
from msjax._types import AnyArray


@pytree
class Pair:
    """real + i·imag. A product takes another pair, or a real array on the right."""

    real: AnyArray
    imag: AnyArray

    @staticmethod
    def of(values: AnyArray) -> "Pair":
        return Pair(values.real, values.imag)

    @staticmethod
    def lines_last(values: AnyArray) -> "Pair":
        """From a complex (..., lines, a, b)."""
        return Pair.of(local(values)).map(lambda x: namespace(x).moveaxis(x, -3, -1))

    def lines_first(self) -> Any:
        """The inverse of `lines_last`."""
        moved = self.map(lambda x: namespace(x).moveaxis(x, -1, -3))
        return (
            jax.lax.complex(moved.real, moved.imag)
            if is_traced(moved)
            else moved.real + 1j * moved.imag
        )

    def map(self, function: Callable[[AnyArray], AnyArray]) -> "Pair":
        return Pair(function(self.real), function(self.imag))

    def conjugate(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Pair | AnyArray | float") -> "Pair":
        if not isinstance(other, Pair):
            return self.map(lambda x: x * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(a * c - b * d, a * d + b * c)


def reciprocal(z: Pair) -> Pair:
    """1/z."""
    return _differentiable_reciprocal(z) if is_traced(z) else _reciprocal(z)


def _reciprocal(z: Pair) -> Pair:
    # Scaled first, since |z|² of a polynomial in rad/s soon overflows float32.
    xp = namespace(z)
    scale = 1 / (xp.abs(z.real) + xp.abs(z.imag))
    x, y = z.real * scale, z.imag * scale
    return Pair(x, -y) * (scale / (x * x + y * y))


_differentiable_reciprocal = jax.custom_jvp(_reciprocal)


@_differentiable_reciprocal.defjvp
def _(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
    value = reciprocal(*primals)
    return value, tangents[0] * value * value * -1


def horner(coefficients: AnyArray, s: AnyArray) -> Any:
    """A matrix polynomial, given in descending powers, at complex s: (points, rows, columns)."""
    value = 0 * s[:, None, None]
    for coefficient in coefficients:
        value = value * s[:, None, None] + coefficient[None]
    return value


def polynomial(coefficients: AnyArray | Sequence[AnyArray], omega: Array) -> Pair:
    """A matrix polynomial, given in descending powers, at s = iω: (rows, columns, lines)."""
    xp = namespace(coefficients, omega)
    omega = omega[None, None]
    real = xp.broadcast_to(coefficients[0][..., None], (*coefficients[0].shape, omega.size))
    value = Pair(real, xp.zeros_like(real))
    for k, coefficient in enumerate(coefficients[1:]):
        last = xp.broadcast_to(coefficient[..., None], real.shape)
        value = Pair(last - omega * value.imag if k else last, omega * value.real)
    return value
