"""Left matrix fraction descriptions."""

from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import constant, dot, is_traced, local, namespace, numeric
from msjax._labels import Labels
from msjax._linalg import inverse, solve_stack
from msjax._pair import Pair, horner, polynomial, reciprocal
from msjax._pytree import pytree, replace, static
from msjax._types import ArrayLike
from msjax.models.constraints import Constraints, constraints_field
from msjax.models.model import Model, Outer, pinned_if_zero, shown
from msjax.models.state_space import StateSpace, observer_form

_IS_FIRST_ROW = np.array([True, False])[:, None, None]


@pytree
class MatrixFraction(Model):
    """The paper's left matrix fraction G(s) = (I + D₁ s + …)⁻¹ (N₀ + N₁ s + …).

    The closed form and the linear methods return this structure. `theta` is vec(Θ) with Θ = [D₁ …
    D_nD N₀ … N_nN]ᵀ, and then the delay.

    Build one with `from_polynomials`, which takes `num` and `den` as `TransferFunction` does. The
    constructor follows the paper: `den` comes first and without its constant term, and the powers
    ascend. Its arguments become attributes.

    Args:
        den: (n_D, n_y, n_y) the matrices D₁, D₂ and so on, in ascending powers of s; plain numbers
            for one output.
        num: (n_N + 1, n_y, n_u) the matrices N₀, N₁ and so on; plain numbers for a single entry.
        delay: A delay in seconds: one number, (n_y, 1) for one on each output, or (1, n_u) for one
            on each input. By default there is none. Pass it by name, since python-control has the
            sampling period in this place.

    Raises:
        ValueError: If the shapes do not agree.

    Examples:
        >>> model = ms.MatrixFraction.from_polynomials([4], [1, 2])  # 4 / (s + 2)
        >>> model
        MatrixFraction(den=[0.5], num=[2])
    """

    den: Float[Array, "n_D n_y n_y"]
    num: Float[Array, "n_N+1 n_y n_u"]
    delay: Float[Array, "..."] | None
    _constraints: Constraints | None = constraints_field()
    _labels: Labels = static(default=Labels())
    _runs_on_host = True

    def __init__(self, den: ArrayLike, num: ArrayLike, delay: ArrayLike | None = None) -> None:
        den, num = numeric(den, "den"), numeric(num, "num")
        num = num.reshape(-1, 1, 1) if num.ndim < 2 else num
        if num.ndim != 3 or not num.size:
            raise ValueError(f"num must be a list of (outputs, inputs) matrices, not {num.shape}")
        n_y = num.shape[1]
        if not den.size or (den.ndim < 2 and n_y == 1):
            den = den.reshape(den.size, n_y, n_y)
        if den.ndim != 3 or den.shape[1:] != (n_y, n_y):
            raise ValueError(
                f"with {n_y} outputs den must be a list of {n_y}×{n_y} matrices, but has shape "
                f"{den.shape}; den comes before num"
            )
        self._store(delay, den=den, num=num)

    @staticmethod
    def from_polynomials(
        num: ArrayLike, den: ArrayLike, *, delay: ArrayLike | None = None
    ) -> "MatrixFraction":
        """Build den(s)⁻¹ num(s) from polynomials that are given as for a `TransferFunction`.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            num: (n_y, n_u, k) coefficients in descending powers of s. (n_y, k) stands for one
                input, and (k,) for one input and one output.
            den: (n_y, n_y, n + 1) coefficients in descending powers of s, or (n + 1,) for one
                polynomial that divides every entry.
            delay: A delay in seconds: one number, (n_y, 1) or (1, n_u). By default there is none.

        Returns:
            The model, with both polynomials divided by the constant term of `den`.

        Raises:
            ValueError: If the shapes do not agree, or the constant term of `den` is singular.

        Examples:
            >>> model = ms.MatrixFraction.from_polynomials([4], [1, 0.4, 4])
            >>> print(abs(model.response([2.0])).round(3))
            [[[5.]]]
        """
        num, den = numeric(num, "num"), numeric(den, "den")
        if num.ndim < 3:
            num = num[:, None, :] if num.ndim == 2 else num.reshape(1, 1, -1)
        if den.ndim < 2:
            den = np.eye(len(num), dtype=bool)[:, :, None] * den.reshape(1, 1, -1)
        if (
            not (num.ndim == den.ndim == 3 and num.size and den.size)
            or den.shape[:2] != (len(num),) * 2
        ):
            raise ValueError(
                "num must be (outputs, inputs, coefficients) and den (outputs, outputs, "
                f"coefficients), but their shapes are {num.shape} and {den.shape}"
            )
        num, den = num.transpose(2, 0, 1), den.transpose(2, 0, 1)
        if not is_traced(den) and np.linalg.slogdet(den[-1])[0] == 0:
            raise ValueError(
                "the constant term of den is singular, so there is a pole at zero, which a matrix "
                "fraction cannot have: use a TransferFunction or a StateSpace"
            )
        back = inverse(den[-1])[None]
        return MatrixFraction(dot(back, den[:-1][::-1]), dot(back, num[::-1]), delay=delay)

    def _denominator(self) -> Array:
        identity = np.eye(self.den.shape[1], dtype=self.den.dtype)[None]
        return namespace(self.den).concatenate([identity, self.den])

    @property
    def _depth(self) -> int:
        return self.num.ndim - 3

    def _at(self, omega: Array) -> Pair:
        return self._divided(polynomial([*self.num][::-1], omega), omega)

    def _value(self, s: Array) -> Array:
        return solve_stack(horner(self._denominator()[::-1], s), horner(self.num[::-1], s))

    def _divided(self, values: Pair, omega: Array) -> Pair:
        """den⁻¹ · values at each line."""
        identity = np.eye(self.den.shape[1], dtype=self.den.dtype)
        den = polynomial([identity, *self.den][::-1], omega)
        if len(identity) == 1:
            return values * reciprocal(den)
        if len(identity) == 2:
            return _by_cramer(den, values)
        return Pair.lines_last(solve_stack(den.lines_first(), values.lines_first()))

    def _outer_slopes(self, omega: Array) -> Outer:
        xp = namespace(self, omega)
        # The derivative of G by each parameter is a column of den⁻¹ times a row of [−sG; −s²G; …;
        # I; sI; …].
        (n_y, n_u), lines = self.num.shape[1:], xp.ones_like(omega)[None, None]
        left, unit = (Pair.of(np.eye(n, dtype=omega.dtype)[:, :, None] * lines) for n in (n_y, n_u))
        left = self._divided(left, omega).map(lambda x: x.swapaxes(0, 1))
        rows = [self._at(omega) * -1, unit]
        for _ in range(len(self.den)):
            rows.insert(-1, Pair(-rows[-2].imag, rows[-2].real) * omega[None, None])
        for _ in range(len(self.num) - 1):
            rows.append(Pair(-rows[-1].imag, rows[-1].real) * omega[None, None])
        right = jax.tree.map(lambda *parts: xp.concatenate(parts), *rows[1:])
        return Outer(left, right, *np.indices((n_y, len(right.real))).reshape(2, -1))

    def _shape(self) -> tuple[int, ...]:
        return self.num.shape[-2:]

    def _ratio(self) -> tuple[Array, Array] | None:
        if self.num.shape[1] > 1:
            return None
        return self.num.transpose(1, 2, 0), self._denominator()[:, 0, 0]

    def _order(self, size: int) -> np.ndarray:
        index, ends = np.arange(size), np.cumsum([self.den.size, self.num.size])
        den, num, delay = np.split(index, ends)
        blocks = [*den.reshape(self.den.shape), *num.reshape(self.num.shape)]
        return np.concatenate([np.concatenate(blocks, axis=1).ravel(), delay])

    def _degree(self) -> int:
        return len(self.den)

    def _constraint_limits(self) -> tuple[Self, Self]:
        low, high = super()._constraint_limits()
        leading = (np.arange(len(self.num)) == len(self.den))[:, None, None]
        least, most = pinned_if_zero(low.num, high.num, local(self.num) * leading)
        xp = namespace(least)
        least, most = xp.where(leading, least, low.num), xp.where(leading, most, high.num)
        return replace(low, num=least), replace(high, num=most)

    def _is_stable(self) -> Array:
        return (self._poles().real < 0).all()

    def _state_matrix(self) -> Array:
        return observer_form(self._denominator(), local(self.num)[:1], None).A

    def _realize(self) -> StateSpace:
        return observer_form(self._denominator(), self.num, self.delay)

    def _describe(self) -> str:
        single = self.num.shape[1:] == (1, 1)
        den, num = (local(x).reshape(-1) if single else x for x in (self.den, self.num))
        return f"den={shown(den)}, num={shown(num)}"


def _by_cramer(den: Pair, num: Pair) -> Pair:
    """den⁻¹ · num for two outputs, where Cramer's rule is as accurate as elimination."""
    xp = namespace(den, num)
    # The rows are scaled first, or the determinant would overflow float32.
    size = constant(1 / (xp.abs(den.real) + xp.abs(den.imag)).sum(axis=1, keepdims=True))
    den, num = den * size, num * size
    own = den.map(lambda x: xp.where(_IS_FIRST_ROW, x[:1, :1], x[1:, 1:]))
    other = den.map(lambda x: xp.where(_IS_FIRST_ROW, x[:1, 1:], x[1:, :1]))
    opposite, swapped = own.map(lambda x: x[::-1]), other.map(lambda x: x[::-1])
    determinant = (own * opposite - other * swapped).map(lambda x: x[:1])
    above = (opposite * num - other * num.map(lambda x: x[::-1])) * determinant.conjugate()
    return above.map(lambda x: x / (determinant.real**2 + determinant.imag**2))
