"""The covariance of an FRF estimate, kept as the factors that whiten its error.

For white noise that covariance is Σ ⊗ Z⁻¹, by Theorem 2 of the paper. `left` stands for Σ, since
`leftᴴ · left` is Σ⁻¹. `right` and `coupling` stand for Z, as `information` describes. The squares
of a whitened error therefore sum to the cost of Corollary 2.
"""

import functools
from typing import Any

import numpy as np

from msjax._arrays import dot, einsum, epsilon, is_traced, local, namespace
from msjax._linalg import adjoint, inverse, small_product, solve_lower
from msjax._pair import Pair
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray
from msjax.frf.noise.weights import Weights
from msjax.signals.pattern import Pattern, masked, own_input


@pytree
class Whitener:
    """A linear map from the error E of an FRF, (lines, n_y, n_u), to independent unit normals.

    It applies, in turn and where present: `left · E · right` at each line, `weight` to each entry,
    the split into real and imaginary parts, and `coupling` across lines. Everything here runs on
    the host for concrete arrays and in JAX for tracers.

    Attributes:
        left: the inverse Cholesky factor of the output covariance, (1 or lines, n_y, n_y).
        right: a factor of the input information, (lines, n_u, n_u). If each line has one input of
            its own, it is the one column (lines, n_u, 1) of all the inputs there.
        weight: (lines, n_y, n_u), for errors that are independent between entries.
        coupling: with leakage, a lower Cholesky factor of the information across lines. It is
            shared by the columns of `E · right`, or spans all of them.
        dc: the first line is DC, whose error is real.
        pattern: the entries that were measured, if not all. `weight` is zero at the others.
    """

    left: Any = None
    right: Any = None
    weight: Any = None
    coupling: Any = None
    dc: bool = static(default=False)
    pattern: Pattern | None = static(default=None)

    @property
    def mask(self) -> np.ndarray | None:
        """The pattern as flags (lines, 1 or n_y, n_u), or None if every entry was measured."""
        return None if self.pattern is None else self.pattern.mask

    @property
    def rank(self) -> int:
        """The columns of a whitened error at each line."""
        return (self.weight if self.right is None else self.right).shape[-1]

    def n_values(self, n_lines: int, n_y: int, n_u: int) -> int:
        """The number of real values that were measured in an FRF (n_lines, n_y, n_u)."""
        if self.mask is None:
            return n_y * n_u * (2 * n_lines - self.dc)
        each = np.broadcast_to(self.mask, (n_lines, n_y, n_u)).sum(axis=(1, 2))
        return int(2 * each.sum() - self.dc * each[0])

    def whiten(self, error: AnyArray) -> Any:
        """(..., lines, n_y, n_u) complex → (..., n_y, n_u · reals) real; see `to_reals`."""
        real, *rest = self.whiten_parts(Pair.lines_last(error))
        if rest:
            real = _joined(Pair(real, *rest), self.dc)
        return real.reshape(*real.shape[:-2], -1)

    def whiten_parts(self, error: Pair) -> tuple[Any, ...]:
        """`whiten` with the lines last, in blocks (..., n_y, n_u, n) that are not yet joined.

        A block of imaginary parts has a zero for DC.
        """
        if self.right is not None:
            error = _mixed(error, local(self.right).swapaxes(1, 2), -2)
        if self.left is not None:
            error = _mixed(error, local(self.left), -3)
        lead = (None,) * (error.real.ndim - 3)
        if self.weight is not None:
            error = error * local(self.weight).transpose(1, 2, 0)[lead]
        if self.coupling is not None:
            reals = _joined(error, self.dc)
            return (dot(reals.reshape(-1, len(self.coupling)), self.coupling).reshape(reals.shape),)
        if self.dc:
            return error.real, error.imag * (np.arange(error.imag.shape[-1]) > 0)[None, None][lead]
        return error.real, error.imag

    def color(self, white: AnyArray) -> Any:
        """The inverse of `whiten`: an error with this covariance, from unit normals."""
        shape = (*white.shape[:-1], self.rank, -1)
        if self.coupling is not None:
            columns = white.reshape(-1, len(self.coupling)).T
            white = solve_lower(self.coupling, columns, transposed=True).T
        error = from_reals(white.reshape(shape), self.dc)
        if self.weight is not None:
            error = (
                error / masked(local(self.weight), self.mask, np.inf)[(None,) * (error.ndim - 3)]
            )
        if self.left is not None:
            error = small_product(inverse(self.left), error)
        if self.right is None:
            return error
        return small_product(error, right_inverse(self.right, self.pattern))

    def weigh(self, error: AnyArray) -> Any:
        """`whiten` followed by its transpose: the inverse covariance applied to an error."""
        white, lead = self.whiten(error), (None,) * (error.ndim - 3)
        if self.coupling is not None:
            rows = white.reshape(-1, len(self.coupling))
            white = dot(rows, local(self.coupling).T).reshape(white.shape)
        weighed = from_reals(white.reshape(*white.shape[:-1], self.rank, -1), self.dc)
        if self.weight is not None:
            weighed = weighed * local(self.weight)[lead]
        if self.left is not None:
            weighed = small_product(adjoint(local(self.left)), weighed)
        return weighed if self.right is None else small_product(weighed, adjoint(local(self.right)))

    def weights(self) -> Weights:
        """The inverse covariance, line by line. With leakage each line gets its true variance."""
        mask = None if self.mask is None else self.mask.transpose(1, 2, 0)
        if self.right is None:
            return Weights(local(self.weight).transpose(1, 2, 0) ** 2, mask=mask)
        left, right = None if self.left is None else local(self.left), local(self.right)
        outputs = None if left is None else Pair.lines_last(small_product(adjoint(left), left))
        inputs = small_product(right, adjoint(right))
        if self.coupling is not None:
            one = replace(self, left=np.ones((1, 1, 1), self.coupling.dtype))
            ratio = replace(one, coupling=None).moments()[0] / one.moments()[0]
            inputs = inputs * (masked(ratio, self.mask, 0).sum(axis=2, keepdims=True) / self.rank)
        exact = self.coupling is None and self.weight is None
        return Weights(None, outputs, Pair.lines_last(inputs), None if exact else self, mask=mask)

    @property
    def is_coupled(self) -> bool:
        """Whether leakage correlates the lines."""
        return self.coupling is not None

    def scaled(self, variance: Any) -> "Whitener":
        """The whitener of errors whose variance is multiplied by `variance`."""
        name = "weight" if self.right is None else "right"
        return replace(self, **{name: getattr(self, name) * variance**-0.5})

    def with_one_left(self) -> "Whitener":
        """An equal whitener with one real `left`, if that is concrete and only its size varies."""
        if self.left is None or self.left.dtype.kind != "c" or is_traced(self.left):
            return self
        left = np.asarray(self.left)
        size = left[..., :1, :1].real
        shape = (left / size)[..., :1, :, :].real
        if not (
            abs(left / size - shape) <= 64 * epsilon() * abs(shape).max(-1, keepdims=True)
        ).all():
            return self
        return replace(self, left=shape, right=local(self.right) * size)

    def in_factors(self) -> "Whitener":
        """An equal whitener with `left` and `right`, and a `weight` only if they do not suffice."""
        if self.right is not None:
            return self
        weight, mask = self.weight, np.ones((1, 1, 1), bool) if self.mask is None else self.mask
        if self.mask is not None:
            weight = weight + ~mask * weight.max(axis=2, keepdims=True)
            weight = weight + (weight == 0) * weight.max(axis=1, keepdims=True)
        rows, columns = weight[:, :, :1], weight[:, :1] / weight[:, :1, :1]
        excited = mask.any(axis=1, keepdims=True)
        left, right = (
            x * np.eye(max(x.shape[1:]), dtype=bool)[None] for x in (rows, columns * excited)
        )
        rest = self.weight / (rows * columns)
        whole = (1 in rest.shape[1:] and mask.shape[1] == 1) or not (
            is_traced(rest) or (abs(rest - excited) > 64 * epsilon()).any()
        )
        return replace(self, left=left, right=right, weight=None if whole else rest)

    def in_units(self, outputs: AnyArray, inputs: AnyArray) -> "Whitener":
        """The whitener of errors in other units; see `FRF.in_units`."""
        if self.right is None:
            return replace(self, weight=self.weight * (outputs[:, None] * inputs[None, :])[None])
        left = self.left
        if left is not None:
            left = left * outputs[None, None] if outputs.ndim == 1 else small_product(left, outputs)
        return replace(self, left=left, right=self.right * inputs[None, :, None])

    def moments(self) -> tuple[Any, Any]:
        """E|e|² and E e² of each entry, both (lines, n_y, n_u); NaN where none was measured."""
        xp = namespace(self)
        if self.weight is not None:
            power, pseudo = self._line_moments(len(self.weight), 1)
            variance = 1 / masked(xp.asarray(self.weight), self.mask, np.nan) ** 2
            return power * variance, pseudo * variance + 0j
        output = inverse(xp.asarray(self.left))
        back = right_inverse(xp.asarray(self.right), self.pattern)
        power, pseudo = self._line_moments(len(back), back.shape[1])
        power = (back * small_product(power, back.conj())).sum(axis=1).real
        pseudo = (back * small_product(pseudo, back)).sum(axis=1)
        power = (output * output.conj()).real.sum(axis=2)[:, :, None] * power[:, None, :]
        pseudo = (output**2).sum(axis=2)[:, :, None] * pseudo[:, None, :]
        return masked(power, self.mask, np.nan), masked(pseudo, self.mask, np.nan)

    def _line_moments(self, n_lines: int, n_u: int) -> tuple[AnyArray, AnyArray]:
        """E xᵀ x̄ and E xᵀ x at each line, for a row x of `left · E · right`."""
        identity = np.eye(n_u, dtype=np.float32)[None]
        if self.coupling is None:
            real = (np.arange(n_lines) < self.dc)[:, None, None]
            return identity * np.float32(2) - identity * real, identity * real
        size = len(self.coupling)
        unit = namespace(self).eye(size, dtype=self.coupling.dtype)
        rows = solve_lower(self.coupling, unit).reshape(size, -1, 2 * n_lines - self.dc)
        draws = from_reals(rows[None], self.dc).swapaxes(-1, -2)[0]
        power, pseudo = dot(draws, adjoint(draws)), dot(draws, draws.swapaxes(-1, -2))
        shared = draws.shape[1] < n_u
        return (power * identity, pseudo * identity) if shared else (power, pseudo)


def right_inverse(right: AnyArray, pattern: Pattern | None) -> Any:
    """The factor that turns G · `right` into G, with zeros for inputs that do not own the line."""
    return inverse(right) if pattern is None else pattern.mask / own_input(right, pattern)


def to_reals(values: AnyArray, dc: bool) -> Any:
    """(..., lines, a, b) → (..., a, b, reals): the real parts, then the imaginary but DC's."""
    return _joined(Pair.lines_last(values), dc)


def from_reals(reals: AnyArray, dc: bool) -> Any:
    """The inverse of `to_reals`."""
    xp = namespace(reals)
    reals = xp.asarray(reals)
    n_lines = (reals.shape[-1] + dc) // 2
    imaginary = xp.pad(reals[..., n_lines:], [(0, 0)] * (reals.ndim - 1) + [(int(dc), 0)])
    return xp.moveaxis(reals[..., :n_lines] + 1j * imaginary, -1, -3)


def _joined(values: Pair, dc: bool) -> AnyArray:
    return namespace(values).concatenate([values.real, values.imag[..., int(dc) :]], axis=-1)


def _mixed(values: Pair, matrices: AnyArray, axis: int) -> Pair:
    """Apply matrices (lines, a, b) to the outputs (axis −3) or the inputs (axis −2)."""
    if matrices.shape[1:] == (1, 1):
        entries = matrices.transpose(1, 2, 0)[(None,) * (values.real.ndim - 3)]
        return values * (Pair.of(entries) if entries.dtype.kind == "c" else entries)
    # Use einsum. If this were written as elementwise products and a sum, XLA would fuse it with
    # later operations and compute each element of the result anew for every use.
    contract = (
        einsum if is_traced(values, matrices) else functools.partial(np.einsum, optimize=True)
    )
    matrices, line = (matrices[0], "") if len(matrices) == 1 else (matrices, "l")
    pattern = f"{line}ab,...ibl->...ial" if axis == -2 else f"{line}ab,...bjl->...ajl"
    if matrices.dtype.kind != "c":
        return values.map(lambda part: contract(pattern, matrices, part))
    return Pair.of(contract(pattern, matrices, values.real + 1j * values.imag))
