"""State-space models."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import dot, einsum, namespace, numeric
from msjax._linalg import inverse, solve_stack
from msjax._pair import Pair
from msjax._pytree import pytree
from msjax._types import AnyArray, ArrayLike, Scalar
from msjax.models.model import Model


@pytree
class StateSpace(Model):
    """G(s) = C (sI − A)⁻¹ B + D. `theta` holds A, B, C and D row by row, then the delay.

    B may be a vector for one input and C for one output. D may be one number for every entry.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n n_u"]
    C: Float[Array, "n_y n"]
    D: Float[Array, "n_y n_u"]
    delay: Float[Array, ""] | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike = 0.0,
        delay: Scalar | None = None,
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
    def _depth(self) -> int:
        return self.A.ndim - 2

    def _at(self, omega: Array) -> Pair:
        pencil = 1j * omega[:, None, None] * np.eye(len(self.A), dtype=bool)[None] - self.A[None]
        B = jnp.broadcast_to(self.B.astype(pencil.dtype), (len(omega), *self.B.shape))
        return Pair.lines_last(einsum("ik,lkj->lij", self.C, solve_stack(pencil, B)) + self.D[None])

    def _realize(self) -> "StateSpace":
        return self

    def _describe(self) -> str:
        n_y, n_u = self.D.shape[-2:]
        return f"states={self.A.shape[-1]}, outputs={n_y}, inputs={n_u}"


def as_feedthrough(D: AnyArray, name: str, shape: tuple[int, int]) -> AnyArray:
    """An (n_y, n_u) matrix, from itself, a number, or a vector if one side is single."""
    if D.ndim == 1 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape not in [(), shape]:
        raise ValueError(f"{name} must be (outputs, inputs) = {shape}, but has shape {D.shape}")
    return namespace(D).broadcast_to(D, shape)


def observer_form(den: AnyArray, num: AnyArray, delay: Scalar | None) -> StateSpace:
    """Realise den(s)⁻¹ num(s), from matrix coefficients in ascending powers."""
    xp = namespace(den, num)
    den, num = xp.asarray(den), xp.asarray(num)
    degree, (_, n_y, n_u) = len(den) - 1, num.shape
    while xp is np and len(num) > len(den) and not num[-1].any():
        num = num[:-1]
    if len(num) > len(den):
        raise ValueError("the numerator's degree exceeds the denominator's, so no states exist")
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
