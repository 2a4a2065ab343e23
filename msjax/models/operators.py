"""The algebra that models and fits share. The work is done in `algebra/`, which imports them."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Array, Complex, Float

from msjax._pytree import Stackable
from msjax._types import ArrayLike

if TYPE_CHECKING:
    from msjax.models.model import Model


def _operations() -> Any:
    from msjax.models.algebra import arithmetic

    return arithmetic


class Operators(Stackable):
    """`*`, `+`, `-`, `/`, `[outputs, inputs]` and `(s)`, which are kernels."""

    __array_ufunc__ = None  # NumPy then leaves `matrix * model` to `__rmul__`.

    def __mul__(self, other: Any) -> "Model":
        return _operations().product(self, other)

    def __rmul__(self, other: Any) -> "Model":
        return _operations().product(other, self)

    def __truediv__(self, other: Any) -> "Model":
        return _operations().quotient(self, other)

    def __rtruediv__(self, other: Any) -> "Model":
        return _operations().quotient(other, self)

    def __add__(self, other: Any) -> "Model":
        return _operations().total(self, other, 1)

    def __radd__(self, other: Any) -> "Model":
        return _operations().total(other, self, 1)

    def __sub__(self, other: Any) -> "Model":
        return _operations().total(self, other, -1)

    def __rsub__(self, other: Any) -> "Model":
        return _operations().total(other, self, -1)

    def __neg__(self) -> "Model":
        return _operations().product(-1.0, self)

    def __getitem__(self, index: Any) -> Any:
        """Some channels of one system, or else some members of a stack."""
        pair = isinstance(index, tuple) and len(index) == 2
        if pair and (not self._depth or any(isinstance(x, str) for x in index)):
            return _operations().selection(self, *index)
        if isinstance(index, str):
            raise ValueError(f"give outputs and inputs, as in [{index!r}, :] or [:, {index!r}]")
        return super().__getitem__(index)

    def __call__(self, s: ArrayLike) -> Complex[Array, "... n_y n_u"]:
        """G(s)·exp(−s·delay) at complex `s` in rad/s, of any shape, as (..., n_y, n_u)."""
        from msjax.models.algebra.values import evaluated

        return evaluated(cast("Model", self), s)

    def dc_gain(self) -> Float[Array, "n_y n_u"]:
        """Compute the gain at zero frequency, as the limit of G(s) for s → 0.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            A real matrix (n_y, n_u). An entry with an integrator is infinite, with the sign of its
            response to a step.

        Examples:
            >>> print(ms.TransferFunction([6], [1, 2], delay=0.1).dc_gain())
            [[3.]]
        """
        from msjax.models.algebra.values import dc_gain

        return dc_gain(cast("Model", self))

    def zeros(self) -> Complex[np.ndarray, " zeros"]:
        """Compute the transmission zeros, at which G(s) loses rank.

        A state space that is not minimal also has a zero at each pole that cancels.

        This is a workflow: it needs concrete values.

        Returns:
            The finite zeros in rad/s, by ascending modulus, with the lower one of a pair first.

        Raises:
            ValueError: If the model is not rational, as with a delay for each entry.

        Examples:
            >>> print(ms.TransferFunction([1, -3], [1, 2, 5]).zeros().real)
            [3.]
        """
        from msjax.models.algebra.zeros import zeros_of

        return zeros_of(self)
