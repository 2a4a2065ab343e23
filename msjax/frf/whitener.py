"""The covariance of an FRF estimate, held as the factors that whiten its error.

For white noise that covariance is Σ ⊗ Z⁻¹, by Theorem 2 of the paper. `left` holds Σ, since
`leftᴴ · left` is Σ⁻¹. `right` and `coupling` hold Z, as `information` describes. The squares of a
whitened error therefore sum to the cost of Corollary 2.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import dot, einsum, epsilon, is_traced, local, namespace
from msjax._linalg import adjoint, cholesky, inverse, small_product, solve_lower
from msjax._pair import Pair
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray

# Beyond so many entries a line, one dense matrix for them all is no longer cheap.
_SEPARABLE_ENTRIES = 64


class LineWeights(NamedTuple):
    """The cost of an error E at each line: tr(Eᴴ · outputs · E · inputs), or Σ entries·|E|².

    An entry that was not measured has the weight zero.
    """

    outputs: Any  # (1 or lines, n_y, n_y), or None
    inputs: Any  # (lines, n_u, n_u), or None
    entries: Any  # (lines, n_y, n_u), or None
    coupled: bool  # these weights are approximate, as when leakage correlates the lines

    def separable(self) -> "Separable | None":
        """The weights as a `Separable`, if their shapes or their concrete values allow that.

        It does for white noise on whole periods, with one input or an orthogonal design.
        """
        outputs, inputs, entries, coupled = self
        n_y, n_u = (outputs.shape[1], inputs.shape[1]) if entries is None else entries.shape[1:]
        if coupled or n_y * n_u > _SEPARABLE_ENTRIES:
            return None
        if entries is not None:
            lines, varying = entries[:, 0, 0], entries.reshape(len(entries), -1)
        elif len(outputs) == 1:
            lines, varying = inputs[:, 0, 0].real, inputs
        elif n_y * n_u == 1:
            lines = varying = (inputs * outputs).real.ravel()
            outputs = np.ones((1, 1, 1), lines.dtype)
        else:
            return None
        typical = (varying[0] / lines[0]).real
        if typical.size > 1:
            if is_traced(varying):
                return None
            unit = typical if entries is not None else np.sqrt(np.outer(*[typical.diagonal()] * 2))
            miss = abs((varying.T / lines).T - typical[None]) / unit[None]
            if not (miss <= 256 * epsilon()).all():
                return None
        xp = namespace(typical, outputs)
        if entries is not None:
            return Separable(lines, xp.diag(typical), xp.diag(typical**0.5))
        metric = xp.kron(outputs[0].real, typical.reshape(n_u, n_u))
        return Separable(lines, metric, cholesky(metric).T)


class Separable(NamedTuple):
    """The cost of an error as Σ lines · eᴴ · metric · e, where e holds one line's entries."""

    lines: Any  # (lines,)
    metric: Any  # (n_y·n_u, n_y·n_u), real
    root: Any  # metric = rootᵀ · root


@pytree
class Whitener:
    """A linear map from the error E of an FRF, (lines, n_y, n_u), to independent unit normals.

    It applies, in turn and where present: `left · E · right` at each line, `weight` to each entry,
    the split into real and imaginary parts, and `coupling` across lines. Everything here runs on
    the host for concrete arrays and in JAX for tracers.

    Attributes:
        left: the inverse Cholesky factor of the output covariance, (1 or lines, n_y, n_y).
        right: a factor of the input information, (lines, n_u, n_u).
        weight: (lines, n_y, n_u), for errors that are independent between entries.
        coupling: with leakage, a lower Cholesky factor of the information across lines. It is
            shared by the columns of `E · right`, or spans all of them.
        dc: the first line is DC, whose error is real.
    """

    left: Any = None
    right: Any = None
    weight: Any = None
    coupling: Any = None
    dc: bool = static(default=False)

    def whiten(self, error: AnyArray) -> Any:
        """(..., lines, n_y, n_u) complex → (..., n_y, n_u · reals) real; see `to_reals`."""
        real, *rest = self.whiten_parts(Pair.lines_last(error))
        if rest:
            real = _joined(Pair(real, *rest), self.dc)
        return real.reshape(*real.shape[:-2], -1)

    def whiten_parts(self, error: Pair) -> tuple[Any, ...]:
        """`whiten` with the lines last, in blocks (..., n_y, n_u, n) that are not yet joined.

        A block of imaginary parts holds a zero for DC.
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
        n_u = (self.weight if self.right is None else self.right).shape[-1]
        shape = (*white.shape[:-1], n_u, -1)
        if self.coupling is not None:
            columns = white.reshape(-1, len(self.coupling)).T
            white = solve_lower(self.coupling, columns, transposed=True).T
        error = from_reals(white.reshape(shape), self.dc)
        if self.weight is not None:
            error = error / local(self.weight)[(None,) * (error.ndim - 3)]
        if self.left is not None:
            error = small_product(inverse(self.left), error)
        return error if self.right is None else small_product(error, inverse(self.right))

    def weigh(self, error: AnyArray) -> Any:
        """`whiten` followed by its transpose: the inverse covariance applied to an error."""
        white, lead = self.whiten(error), (None,) * (error.ndim - 3)
        if self.coupling is not None:
            rows = white.reshape(-1, len(self.coupling))
            white = dot(rows, local(self.coupling).T).reshape(white.shape)
        weighed = from_reals(white.reshape(*white.shape[:-1], error.shape[-1], -1), self.dc)
        if self.weight is not None:
            weighed = weighed * local(self.weight)[lead]
        if self.left is not None:
            weighed = small_product(adjoint(local(self.left)), weighed)
        return weighed if self.right is None else small_product(weighed, adjoint(local(self.right)))

    def line_weights(self) -> LineWeights:
        """The weights within each line. With leakage they give each line its true variance."""
        if self.right is None:
            return LineWeights(None, None, local(self.weight) ** 2, False)
        left, right = None if self.left is None else local(self.left), local(self.right)
        outputs = None if left is None else small_product(adjoint(left), left)
        inputs = small_product(right, adjoint(right))
        if self.coupling is not None:
            one = replace(self, left=np.ones((1, 1, 1), self.coupling.dtype))
            alone = replace(one, coupling=None).moments()[0]
            inputs = inputs * (alone / one.moments()[0]).mean(axis=(1, 2), keepdims=True)
        return LineWeights(
            outputs, inputs, None, self.coupling is not None or self.weight is not None
        )

    def separable(self) -> Separable | None:
        """See `LineWeights.separable`."""
        return None if self.coupling is not None else self.line_weights().separable()

    def scaled(self, variance: Any) -> "Whitener":
        """The whitener of errors with so many times the variance."""
        name = "weight" if self.right is None else "right"
        return replace(self, **{name: getattr(self, name) * variance**-0.5})

    def in_factors(self) -> "Whitener":
        """The same with a `left` and a `right`. A weight keeps only what those cannot hold."""
        if self.right is not None:
            return self
        rows, columns = self.weight[:, :, :1], self.weight[:, :1] / self.weight[:, :1, :1]
        left, right = (x * np.eye(max(x.shape[1:]), dtype=bool)[None] for x in (rows, columns))
        rest = self.weight / (rows * columns)
        whole = 1 in rest.shape[1:] or not (
            is_traced(rest) or (abs(rest - 1) > 64 * epsilon()).any()
        )
        return Whitener(left, right, None if whole else rest, dc=self.dc)

    def in_units(self, outputs: AnyArray, inputs: AnyArray) -> "Whitener":
        """The whitener of errors in other units; see `FRF.in_units`."""
        if self.right is None:
            return replace(self, weight=self.weight * (outputs[:, None] * inputs[None, :])[None])
        left = self.left
        if left is not None:
            left = left * outputs[None, None] if outputs.ndim == 1 else small_product(left, outputs)
        return replace(self, left=left, right=self.right * inputs[None, :, None])

    def moments(self) -> tuple[Any, Any]:
        """E|e|² and E e² of each entry, both (lines, n_y, n_u)."""
        xp = namespace(self)
        if self.weight is not None:
            power, pseudo = self._line_moments(len(self.weight), 1)
            variance = 1 / xp.asarray(self.weight) ** 2
            return power * variance, pseudo * variance + 0j
        output, back = inverse(xp.asarray(self.left)), inverse(xp.asarray(self.right))
        power, pseudo = self._line_moments(len(back), back.shape[1])
        power = (back * small_product(power, back.conj())).sum(axis=1).real
        pseudo = (back * small_product(pseudo, back)).sum(axis=1)
        return (
            (output * output.conj()).real.sum(axis=2)[:, :, None] * power[:, None, :],
            (output**2).sum(axis=2)[:, :, None] * pseudo[:, None, :],
        )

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
    if matrices.shape[1] == 1:
        entries = matrices.transpose(1, 2, 0)[(None,) * (values.real.ndim - 3)]
        return values * (Pair.of(entries) if entries.dtype.kind == "c" else entries)
    # A true product: written out, fusion would compute each entry anew for every use.
    contract = (
        einsum if is_traced(values, matrices) else functools.partial(np.einsum, optimize=True)
    )
    matrices, line = (matrices[0], "") if len(matrices) == 1 else (matrices, "l")
    pattern = f"{line}ab,...ibl->...ial" if axis == -2 else f"{line}ab,...bjl->...ajl"
    if matrices.dtype.kind != "c":
        return values.map(lambda part: contract(pattern, matrices, part))
    return Pair.of(contract(pattern, matrices, values.real + 1j * values.imag))
