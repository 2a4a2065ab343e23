"""A system in discrete time: as the user has it, and as a model that kernels can take."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Complex, Float

from msjax._arrays import einsum, is_traced, namespace, numeric, to_device
from msjax._eigenvalues import eigenvalues
from msjax._labels import Labelled, Labels
from msjax._pair import Pair
from msjax._pytree import built, over_stack, pytree, static
from msjax._types import AnyArray, ArrayLike, Scalar
from msjax.models.algebra.connection import members_of
from msjax.models.blocks import resolved
from msjax.models.model import Model, ascending, model_kernel
from msjax.models.state_space import StateSpace


class _Matrices(NamedTuple):
    A: Float[AnyArray, "n n"]
    B: Float[AnyArray, "n n_u"]
    C: Float[AnyArray, "n_y n"]
    D: Float[AnyArray, "n_y n_u"]
    dt: Scalar


class DiscreteSystem(_Matrices, Labelled):
    """The system x[k+1] = A x[k] + B u[k], y[k] = C x[k] + D u[k].

    It comes from `discretize`, `from_control` or `from_scipy`, or from its five attributes. It is a
    named tuple, which SciPy's `dlsim` takes as it is, and `control.ss(*system)` too. A number can
    multiply it.

    Attributes:
        A: (n, n).
        B: (n, n_u).
        C: (n_y, n).
        D: (n_y, n_u).
        dt: The sampling period in seconds.

    Examples:
        >>> system = ms.discretize(ms.TransferFunction([1], [1, 1], delay=0.2), 0.1)
        >>> system.A.shape  # One state of its own, and two for the delay.
        (3, 3)
    """

    def response(self, omega: ArrayLike) -> Complex[Array, "lines n_y n_u"]:
        """Evaluate the frequency response, at z = exp(iω·dt).

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s, in any order.

        Returns:
            The complex response, (lines, n_y, n_u).

        Raises:
            ValueError: If `omega` is not a vector of finite real numbers.

        Examples:
            >>> system = ms.discretize(ms.TransferFunction([2], [1, 1]), 0.1)
            >>> print(system.response([0.0]).real.round(6))
            [[[2.]]]
        """
        return Digital.of(self).response(omega)

    def poles(self) -> Complex[Array, " n"]:
        """Compute the poles in z, which are stable inside the unit circle.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            (n,) complex poles by ascending modulus, with the lower one of a pair first.

        Examples:
            >>> print(ms.discretize(ms.TransferFunction([1], [1, 1]), 0.1).poles().real.round(4))
            [0.9048]
        """
        return _poles_in_z(Digital.of(self))

    def __mul__(self, factor: Any) -> Self:
        if isinstance(factor, tuple | Model) or (gain := numeric(factor, "a factor")).ndim:
            raise ValueError(
                "only a number can multiply a DiscreteSystem: connect, then discretize"
            )
        return self._replace(C=self.C * gain, D=self.D * gain)._labelled(self._labels)

    __rmul__ = __mul__
    __array_priority__ = 1000  # NumPy's numbers then leave a product to `__rmul__`.

    def __add__(self, other: Any) -> Any:
        if isinstance(other, DiscreteSystem):  # As tuples they would be joined end to end.
            raise ValueError("discrete systems cannot be added: connect, then discretize")
        return super().__add__(other)

    def __neg__(self) -> Self:
        return self * -1.0

    def _shape(self) -> tuple[int, ...]:
        return Digital.of(self)._shape()

    def _labelled(self, labels: Labels) -> Self:
        copy = self._replace()
        copy._labels = labels
        return copy


@pytree
class Digital(Model):
    """A `DiscreteSystem` as a model. Its poles p are those in s, with z = exp(p·dt).

    Its realisation is in terms of z − 1, which keeps the digits of poles near z = 1.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: Array
    delay: None = None
    _labels: Labels = static(default=Labels())
    _runs_on_host = True

    @staticmethod
    def of(system: DiscreteSystem) -> "Digital":
        """The system, checked."""
        A, B, C, D, dt = (numeric(x, name) for x, name in zip(system, system._fields, strict=True))
        if not is_traced(dt) and (isinstance(system.dt, bool) or (dt <= 0).any()):
            raise ValueError(f"dt is {system.dt}, but must be the sampling period in seconds")
        if A.ndim <= 2:
            checked = StateSpace(A, B, C, D)
            A, B, C, D = checked.A, checked.B, checked.C, checked.D
        dt = namespace(dt).broadcast_to(dt, A.shape[:-2])
        return to_device(Digital(A, B, C, D, dt, None, system._labels))

    @property
    def system(self) -> DiscreteSystem:
        return DiscreteSystem(self.A, self.B, self.C, self.D, self.dt)._labelled(self._labels)

    @property
    def change(self) -> Array:
        """A − I."""
        return self.A - np.eye(len(self.A), dtype=self.A.dtype)

    @property
    def _depth(self) -> int:
        return self.A.ndim - 2

    def _shape(self) -> tuple[int, ...]:
        return self.D.shape[-2:]

    def _is_rational(self) -> bool:
        return False

    def _at(self, omega: Array) -> Pair:
        outputs = through_states(self.change, self.B, self.C, omega * self.dt)
        return Pair(outputs.real + self.D[:, :, None], outputs.imag)

    def _realize(self) -> StateSpace:
        return built(StateSpace, A=self.change, B=self.B, C=self.C, D=self.D, delay=None)

    def _poles(self) -> Array:
        return in_s(eigenvalues(self.change), self.dt)

    def __repr__(self) -> str:
        return super().__repr__().replace("Digital", "DiscreteSystem", 1)

    def _describe(self) -> str:
        return f"states={self.A.shape[-1]}"


def through_states(change: Array, B: Array, C: Array, angle: Array) -> Pair:
    """C·(zI − I − `change`)⁻¹·B at z = exp(i·angle), as (n_y, n_u, lines)."""
    xp = namespace(change, angle)
    states = resolved(change, xp.sin(angle), B, -2 * xp.sin(angle / 2) ** 2)
    return states.map(lambda x: einsum("ik,kjl->ijl", C, x))


def in_s(changes: Array, dt: Array) -> Array:
    """The poles p for which exp(p·dt) − 1 has these values. A pole at z = 0 is put at 10⁻⁶."""
    xp, x, y = namespace(changes, dt), changes.real, changes.imag
    squares = xp.maximum(x * (2 + x) + y * y, -0.5)
    # Near z = 1 this keeps the digits of |z|² − 1, which the plain logarithm would lose.
    size = xp.where(squares > -0.5, xp.log1p(squares) / 2, xp.log(xp.abs(1 + changes) + 1e-6))
    return (size + 1j * xp.arctan2(y, 1 + x)) / dt


def period_of(model: Model) -> Any:
    """The sampling period of a model with a digital part, and otherwise None."""
    return next((x.dt for x in members_of(model) if isinstance(x, Digital)), None)


@model_kernel()
def _poles_in_z(model: Digital) -> Array:
    return over_stack(lambda x: ascending(eigenvalues(x.A)), model, model._depth)
