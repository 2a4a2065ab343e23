"""State-space models."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import constant, dot, einsum, local, namespace, numeric
from msjax._labels import Labels
from msjax._linalg import inverse, small_product
from msjax._pair import Pair
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray, ArrayLike
from msjax.models.blocks import resolved, sections_of
from msjax.models.constraints import Constraints, constraints_field
from msjax.models.model import Model, Outer, pinned_if_zero
from msjax.models.sections import LEAST_COEFFICIENT


class Reduction(NamedTuple):
    """How far a model from `reduce` is from the original, as `StateSpace.reduction`.

    Attributes:
        error: The largest singular value of their difference, over all frequencies or in the band.
        relative_error: That over the largest gain there of the original's stable part.
        hankel_values: The Hankel singular values of that part. Without a band, the error lies
            between the first that was dropped and twice the sum of those.

    Examples:
        >>> small = ms.reduce(ms.TransferFunction([1, 2.1], [1, 3, 2]), 1)
        >>> print(small.reduction.hankel_values.round(3))
        [0.528 0.003]
    """

    error: float
    relative_error: float
    hankel_values: np.ndarray


@pytree
class StateSpace(Model):
    """The model G(s) = C (sI − A)⁻¹ B + D.

    It suits any plant, and high orders. Its entries are not unique, so a fit gives standard errors
    only for what the response determines, such as the modes. `theta` lists A, B, C and D row by
    row, and then the delay. The arguments become attributes.

    Args:
        A: (n, n) in 1/s.
        B: (n, n_u), or (n,) for one input.
        C: (n_y, n), or (n,) for one output.
        D: (n_y, n_u), or one number for every entry.
        delay: A delay in seconds: one number, (n_y, 1) for one on each output, or (1, n_u) for one
            on each input. By default there is none. Pass it by name, since python-control has the
            sampling period in this place.

    Raises:
        ValueError: If the shapes do not agree, or a value is not finite.

    Examples:
        >>> model = ms.StateSpace([[0, 1], [-4, -0.4]], [0, 4], [1, 0])
        >>> print(model.poles().round(2))
        [-0.2-1.99j -0.2+1.99j]
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n n_u"]
    C: Float[Array, "n_y n"]
    D: Float[Array, "n_y n_u"]
    delay: Float[Array, "..."] | None
    _constraints: Constraints | None = constraints_field()
    _labels: Labels = static(default=Labels())
    _runs_on_host = True
    _reduction = None  # It is no field, so that whatever changes the leaves drops it.

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike = 0.0,
        delay: ArrayLike | None = None,
    ) -> None:
        A, B, C, D = (numeric(x, name) for x, name in zip((A, B, C, D), "ABCD", strict=True))
        A = A.reshape(1, 1) if A.size == 1 else A
        if A.ndim != 2 or A.shape[0] != A.shape[1]:
            raise ValueError(f"A must be square, but has shape {A.shape}")
        n = len(A)
        B = B.reshape((1, -1) if n == 1 else (-1, 1)) if B.ndim < 2 else B
        C = C.reshape((-1, 1) if n == 1 else (1, -1)) if C.ndim < 2 else C
        if B.ndim != 2 or C.ndim != 2 or B.shape[0] != n or C.shape[1] != n:
            raise ValueError(
                f"with {n} states B must be ({n}, inputs) and C (outputs, {n}), but they are "
                f"{B.shape} and {C.shape}"
            )
        self._store(delay, A=A, B=B, C=C, D=as_feedthrough(D, "D", (len(C), B.shape[1])))

    @property
    def reduction(self) -> Reduction | None:
        """The error of this model if `reduce` returned it, and otherwise None."""
        return self._reduction

    @property
    def _depth(self) -> int:
        return self.A.ndim - 2

    def _shape(self) -> tuple[int, ...]:
        return self.D.shape[-2:]

    def _at(self, omega: Array) -> Pair:
        states = resolved(self.A, omega, self.B).map(lambda x: einsum("ik,kjl->ijl", self.C, x))
        return Pair(states.real + self.D[:, :, None], states.imag)

    def _value(self, s: Array) -> Array:
        states = resolved(self.A, s.imag, self.B, s.real).lines_first()
        return small_product(self.C[None], states) + self.D[None]

    def _outer_slopes(self, omega: Array) -> Outer:
        xp = namespace(self, omega)

        # The derivative of G by each parameter is a column of [C·R, I] times a row of [R·B; I],
        # with R = (sI − A)⁻¹.
        def with_identity(states: Pair) -> Pair:
            size, lines = states.real.shape[1:]
            unit = xp.broadcast_to(xp.eye(size, dtype=omega.dtype)[:, :, None], (size, size, lines))
            return jax.tree.map(lambda *x: xp.concatenate(x), states, Pair(unit, 0 * unit))

        left = with_identity(resolved(self.A.T, omega, self.C.T))
        right = with_identity(resolved(self.A, omega, self.B))
        n, places = len(self.A), np.indices((len(left.real), len(right.real)))
        parts = [places[:, :n, :n], places[:, :n, n:], places[:, n:, :n], places[:, n:, n:]]
        return Outer(left, right, *np.concatenate([x.reshape(2, -1) for x in parts], axis=1))

    def _redundancy(self, free: np.ndarray) -> int:
        return max(
            int((free < self.A.size + self.B.size + self.C.size).sum()) - self.B.size - self.C.size,
            0,
        )

    def _own_entries(self) -> list[Array]:
        return [self.C, self.D]

    def _constraint_limits(self) -> tuple[Self, Self]:
        assert self._constraints is not None
        (low, high) = super()._constraint_limits()
        constraints = self._constraints
        xp = namespace(self)
        A, B, C, D = constant((self.A, self.B, self.C, self.D))
        found, n = sections_of(A, B, C, D, constraints.rigid_body, constraints.integrators), len(A)
        block, second = np.arange(n) // 2, np.arange(n) % 2 == 1
        paired, moving = found.paired[block][:, None], found.moving.ravel()[:n, None]
        inside, own = block[:, None] == block[None], np.eye(n, dtype=bool)
        free = inside & moving & xp.where(paired, second[:, None], own)
        most = xp.where(own & paired, -local(constraints.least_width)[block][:, None], 0)
        most = xp.minimum(most, -LEAST_COEFFICIENT * found.scale[block][:, None])
        driven, used = found.driven.ravel()[:n, None], found.used.ravel()[None, :n]
        direct = pinned_if_zero(low.D, high.D, D)
        return (
            replace(
                low,
                A=xp.where(free, low.A, A),
                B=xp.where(driven, low.B, B),
                C=xp.where(used, low.C, C),
                D=direct[0],
            ),
            replace(
                high,
                A=xp.where(free, most if constraints.stable else high.A, A),
                B=xp.where(driven, high.B, B),
                C=xp.where(used, high.C, C),
                D=direct[1],
            ),
        )

    def _realize(self) -> "StateSpace":
        return self

    def _describe(self) -> str:
        n_y, n_u = self.D.shape[-2:]
        found = self.reduction
        error = f", reduced with an error of {100 * found.relative_error:.3g} %" if found else ""
        return f"states={self.A.shape[-1]}, outputs={n_y}, inputs={n_u}{error}"


def as_feedthrough(D: AnyArray, name: str, shape: tuple[int, int]) -> AnyArray:
    """An (n_y, n_u) matrix, from itself, a number, or a vector if one side is single."""
    if D.ndim == 1 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape not in [(), shape]:
        raise ValueError(f"{name} must be (outputs, inputs) = {shape}, but has shape {D.shape}")
    return namespace(D).broadcast_to(D, shape)


def observer_form(den: AnyArray, num: AnyArray, delay: ArrayLike | None) -> StateSpace:
    """Realise den(s)⁻¹ num(s), from matrix coefficients in ascending powers."""
    xp = namespace(den, num)
    den, num = xp.asarray(den), xp.asarray(num)
    degree, (_, n_y, n_u) = len(den) - 1, num.shape
    while xp is np and len(num) > len(den) and not num[-1].any():
        num = num[:-1]
    if len(num) > len(den):
        raise ValueError(
            "the numerator's degree exceeds the denominator's, so no states exist: add a roll-off, "
            "such as a filter on a derivative"
        )
    if xp is np and np.isfinite(den).all() and np.linalg.slogdet(den[-1])[0] == 0:
        raise ValueError("the denominator's highest coefficient is singular: lower its degree")
    num = xp.concatenate([num, xp.zeros((len(den) - len(num), n_y, n_u), num.dtype)])
    lead = inverse(den[-1])[None]
    den, num = dot(lead, den), dot(lead, num)
    n = degree * n_y
    output = np.eye(n_y, n, dtype=den.dtype)
    A = np.eye(n, k=n_y, dtype=den.dtype) - dot(den[:-1][::-1].reshape(n, n_y), output)
    B = (num[:-1] - dot(den[:-1], num[-1:]))[::-1].reshape(n, n_u)
    return StateSpace(A, B, output, num[-1], delay)
