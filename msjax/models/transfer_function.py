"""Transfer functions with one shared denominator."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import is_traced, local, namespace, numeric
from msjax._labels import Labels
from msjax._pair import Pair, horner, polynomial, reciprocal
from msjax._pytree import pytree, replace, static
from msjax._types import ArrayLike
from msjax.models.constraints import Constraints, constraints_field
from msjax.models.model import Model, pinned_if_zero, shown
from msjax.models.state_space import StateSpace, observer_form


@pytree
class TransferFunction(Model):
    """The model G(s) = num(s) / den(s), with one denominator for all entries.

    It suits one input or one output at a low order. `theta` lists `num`, `den[1:]` and the delay:
    `den[0]` sets the scale and is not a parameter. The arguments become attributes.

    Args:
        num: (n_y, n_u, k) coefficients in descending powers of s, as in SciPy. (n_y, k) stands for
            one input, and (k,) for one input and one output.
        den: (n + 1,) coefficients in descending powers of s.
        delay: A delay in seconds: one number, (n_y, 1) for one on each output, or (1, n_u) for one
            on each input. By default there is none. Pass it by name, since python-control has the
            sampling period in this place.

    Raises:
        ValueError: If `den[0]` is zero, or a shape is wrong.

    Examples:
        >>> model = ms.TransferFunction([4], [1, 0.4, 4])
        >>> print(abs(model.response([2.0])).round(3))
        [[[5.]]]
    """

    num: Float[Array, "n_y n_u k"]
    den: Float[Array, " n"]
    delay: Float[Array, "..."] | None
    _constraints: Constraints | None = constraints_field()
    _labels: Labels = static(default=Labels())
    _runs_on_host = True

    def __init__(self, num: ArrayLike, den: ArrayLike, delay: ArrayLike | None = None) -> None:
        num, den = numeric(num, "num"), numeric(den, "den")
        if den.ndim > 1 or not den.size:
            raise ValueError(
                f"den must be one polynomial shared by all entries, but has shape {den.shape}"
            )
        if num.ndim > 3 or not num.size:
            raise ValueError(f"num must be (outputs, inputs, coefficients), but is {num.shape}")
        den = den.reshape(-1)
        if not is_traced(den) and den[0] == 0:
            raise ValueError("den[0], the highest coefficient, is zero: drop the leading zeros")
        if num.ndim < 3:
            num = num[:, None, :] if num.ndim == 2 else num.reshape(1, 1, -1)
        self._store(delay, num=num, den=den)

    @property
    def _depth(self) -> int:
        return self.den.ndim - 1

    def _at(self, omega: Array) -> Pair:
        den = polynomial(self.den[:, None, None], omega)
        return polynomial(namespace(self.num).moveaxis(self.num, -1, 0), omega) * reciprocal(den)

    def _value(self, s: Array) -> Array:
        return horner(self.num.transpose(2, 0, 1), s) / horner(self.den[:, None, None], s)

    def _slopes(self, omega: Array) -> Pair:
        # ∂G/∂num is sᵏ/den in one entry, and ∂G/∂den is −sᵏ·G/den.
        xp, (n_y, n_u, k), n = namespace(self, omega), self.num.shape, len(self.den) - 1
        powers = [reciprocal(polynomial(self.den[:, None, None], omega))]
        for _ in range(max(k, n) - 1):
            powers.append(Pair(-powers[-1].imag, powers[-1].real) * omega[None, None])
        ascending = jax.tree.map(lambda *rows: xp.stack(rows), *powers)
        entries = np.eye(n_y * n_u, dtype=omega.dtype).reshape(-1, 1, n_y, n_u, 1)
        by_num = ascending.map(
            lambda x: (x[None, :k][:, ::-1] * entries).reshape(-1, n_y, n_u, len(omega))
        )
        by_den = ascending.map(lambda x: -x[:n][::-1]) * self._at(omega).map(lambda x: x[None])
        return jax.tree.map(lambda *parts: xp.concatenate(parts), by_num, by_den)

    def _shape(self) -> tuple[int, ...]:
        return self.num.shape[-3:-1]

    def _ratio(self) -> tuple[Array, Array]:
        return self.num[:, :, ::-1], self.den[::-1]

    def _order(self, size: int) -> np.ndarray:
        return np.delete(np.arange(size), self.num.size)

    def _degree(self) -> int:
        return len(self.den) - 1

    def _own_entries(self) -> list[Array]:
        return [self.num]

    def _constraint_limits(self) -> tuple[Self, Self]:
        assert self._constraints is not None
        (low, high), n = super()._constraint_limits(), len(self.den)
        free, limits = np.arange(n) < n - self._constraints.at_zero, []
        leading = (np.arange(self.num.shape[2]) == self.num.shape[2] - n)[None, None]
        direct = pinned_if_zero(low.num, high.num, local(self.num) * leading)
        for limit, pinned in zip((low, high), direct, strict=True):
            num = namespace(pinned).where(leading, pinned, limit.num)
            limits.append(replace(limit, num=num, den=np.where(free, limit.den, 0)))
        return limits[0], limits[1]

    def _is_stable(self) -> Array:
        """Apply the criterion of Routh (1877), leaving out the poles that are pinned at zero."""
        xp = namespace(self.den)
        assert self._constraints is not None
        den = self.den[: len(self.den) - self._constraints.at_zero] / self.den[0]
        above, below, stable = den[::2], xp.pad(den[1::2], (0, len(den) % 2)), xp.asarray(True)
        for _ in range(len(den) - 1):
            stable &= below[0] > 0
            above, below = below, xp.pad((above - above[0] / below[0] * below)[1:], (0, 1))
        return stable

    def _state_matrix(self) -> Array:
        return TransferFunction(1.0, self.den).to_state_space().A

    def _residue_matrices(self) -> tuple[Any, Any, Any]:
        system = TransferFunction(self.num.reshape(-1, 1, self.num.shape[2]), self.den)._realize()
        return system.A, system.B, system.C

    def _realize(self) -> StateSpace:
        n_y, n_u, _ = self.num.shape
        den = local(self.den)[::-1, None, None] * np.eye(min(n_y, n_u), dtype=self.den.dtype)[None]
        if n_y <= n_u:
            return observer_form(den, local(self.num).transpose(2, 0, 1)[::-1], self.delay)
        dual = observer_form(den, local(self.num).transpose(2, 1, 0)[::-1], None)
        return StateSpace(dual.A.T, dual.C.T, dual.B.T, dual.D.T, self.delay)

    def _describe(self) -> str:
        single = self.num.shape[:-1] == (1, 1)
        return f"num={shown(local(self.num)[0, 0] if single else self.num)}, den={shown(self.den)}"
