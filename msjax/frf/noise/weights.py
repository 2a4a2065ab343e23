"""The inverse covariance of an FRF, line by line, and the sums that a fit takes under it.

A signal here is real, of shape (..., n_y, n_u, 2·lines): its real parts, then its imaginary parts.
"""

import math
from typing import Any

import jax
import numpy as np

from msjax._arrays import constant, dot, epsilon, is_traced, namespace
from msjax._linalg import adjoint, cholesky, inverse, small_product
from msjax._pair import Pair
from msjax._pytree import pytree, replace
from msjax.frf.noise.grams import hermitian_grams, weighted_grams
from msjax.signals.pattern import masked


@pytree
class Weights:
    """The cost of an error E is Σ entries·|E|² or Σ tr(Eᴴ · outputs · E · inputs), or `coupled`.

    Attributes:
        entries: (1 or n_y, 1 or n_u, lines), or None.
        outputs: a `Pair` (n_y, n_y, 1 or lines), or None for the identity.
        inputs: a `Pair` (n_u, n_u, lines), or None for the identity.
        coupled: under leakage, the `Whitener` that has the exact weights. The others then ignore
            the correlation between lines.
        lag: the delay that was taken out of the error, for `coupled`.
        mask: (1 or n_y, n_u, lines) flags of the measured entries, or None if all are.
    """

    entries: Any = None
    outputs: Any = None
    inputs: Any = None
    coupled: Any = None
    lag: Any = None
    mask: Any = None

    def precision(self) -> Any:
        """The weight of each entry alone, (1 or n_y, 1 or n_u, lines)."""
        if self.entries is not None:
            return self.entries
        inputs = 1 if self.inputs is None else _diagonal(self.inputs)[None]
        both: Any = inputs if self.outputs is None else _diagonal(self.outputs)[:, None] * inputs
        return masked(both, self.mask, 0)

    def mean_log(self, axis: int | tuple[int, ...]) -> Any:
        """The mean of the logarithm of `precision` over the measured entries along these axes."""
        logs = masked(constant(self.precision()), self.mask, 1)
        xp, logs = namespace(logs), namespace(logs).log(logs)
        if self.mask is None:
            return logs.mean(axis=axis)
        counts = xp.broadcast_to(self.mask, logs.shape).sum(axis=axis).astype(logs.dtype)
        return xp.where(
            counts > 0, logs.sum(axis) / xp.maximum(counts, 1), logs.sum() / counts.sum()
        )

    def measured(self, signal: Any) -> Any:
        """A signal with zeros where nothing was measured."""
        return signal if self.mask is None else signal * namespace(self.mask).tile(self.mask, 2)

    def packed(self, signal: Any) -> Any:
        """A signal with each entry's measured lines first, so that they are neighbours."""
        if self.mask is None:
            return signal
        order = namespace(self.mask).argsort(~self.mask, axis=2, stable=True)
        xp, parts = namespace(signal, order), split(self.measured(signal))
        return unsplit(parts.map(lambda x: xp.take_along_axis(x, order, axis=2)))

    def groups(self, shape: tuple[int, int]) -> tuple[int, int]:
        """The number of matrices that `gram` gives for (n_y, n_u), and the entries e of each."""
        if self.entries is not None:
            return len(self.entries), shape[1]
        return 1, shape[1] * (1 if self.outputs is None else shape[0])

    def simplified(self, tolerance: float) -> "Weights":
        """The cheapest form within a relative `tolerance`. Traced or coupled weights are kept."""
        if is_traced(self.entries, self.outputs, self.inputs) or self.coupled is not None:
            return self
        if _is_diagonal(self.outputs, tolerance) and _is_diagonal(self.inputs, tolerance):
            entries = self.precision()
        elif self.outputs is None or self.inputs is None:
            return self
        elif _is_scalar(self.inputs, tolerance):
            outputs = self.outputs * _diagonal(self.inputs).mean(axis=0)[None, None]
            return replace(self, outputs=outputs, inputs=None)
        elif _is_scalar(self.outputs, tolerance):
            inputs = self.inputs * _diagonal(self.outputs).mean(axis=0)[None, None]
            return replace(self, outputs=None, inputs=inputs)
        else:
            return self
        for axis in (0, 1):
            mean = entries.mean(axis=axis, keepdims=True)
            entries = mean if (abs(entries - mean) <= tolerance * mean).all() else entries
        return Weights(entries, mask=self.mask)

    def work(self) -> float:
        """How many sums over the lines `gram` takes for each two functions."""
        if self.coupled is not None:
            return np.inf
        parts = [x.real for x in (self.entries, self.outputs, self.inputs) if x is not None]
        return math.prod(x.shape[0] * x.shape[1] for x in parts)

    def scaled(self, factor: Any) -> "Weights":
        """These weights times a factor for each line."""
        name = next(n for n in ("entries", "inputs", "outputs") if getattr(self, n) is not None)
        return replace(self, **{name: getattr(self, name) * factor[None, None]}, coupled=None)

    def at(self, lines: np.ndarray) -> "Weights":
        """The weights of some lines, taken as independent."""
        parts = Weights(self.entries, self.outputs, self.inputs, mask=self.mask)
        return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., lines], parts)

    def delayed(self, lag: Pair) -> "Weights":
        """The weights of an error from which `lag`, (1 or n_y, 1 or n_u, lines), was taken out."""
        if self.coupled is not None:
            return replace(self, lag=lag)
        if self.entries is not None or lag.real.shape[:2] == (1, 1):
            return self
        turn = lag.conjugate() * lag.map(lambda x: x.swapaxes(0, 1))
        if len(lag.real) == 1:
            return self if self.inputs is None else replace(self, inputs=self.inputs * turn)
        return self if self.outputs is None else replace(self, outputs=self.outputs * turn)

    def weigh(self, error: Any) -> Any:
        """W·E for an error (n_y, n_u, 2·lines), whose cost is Σ E·weigh(E)."""
        if self.coupled is not None:
            values = split(error) if self.lag is None else split(error) * self.lag
            values = Pair.lines_last(self.coupled.weigh(values.lines_first()))
            return unsplit(values if self.lag is None else values * self.lag.conjugate())
        if self.entries is not None:
            return error * namespace(self).concatenate([self.entries] * 2, axis=-1)
        values = split(error) if self.inputs is None else _product(split(error), self.inputs)
        return unsplit(values if self.outputs is None else _product(self.outputs, values))

    def roots(self) -> tuple["Weights", "Weights"]:
        """Factors whose `weigh` turns a weighed error into unit noise at each line, and back."""
        if self.entries is not None:
            return Weights(masked(self.entries, self.mask, np.inf) ** -0.5), Weights(
                self.entries**0.5
            )
        down, up = {}, {}
        for name in ("outputs", "inputs"):
            if (matrices := getattr(self, name)) is not None:
                square = constant(matrices).lines_first()
                ridge = 4 * epsilon(matrices.real) * np.eye(square.shape[1], dtype=square.dtype)
                full = square
                if gaps := name == "inputs" and self.mask is not None:
                    # With gaps, this matrix is singular. Factor only its block for the inputs that
                    # were measured at each line, which has the same rank, with 1 on the other
                    # diagonal elements.
                    own = self.mask.any(axis=0).T[:, :, None]
                    full = square * (own & own.swapaxes(1, 2)) + ~own * (ridge > 0)[None]
                root = cholesky(full * (1 + ridge[None]))
                root = root if name == "outputs" else root.conj().swapaxes(1, 2)
                back = inverse(root) * own if gaps else inverse(root)
                root = small_product(adjoint(back), square) if gaps else root
                down[name], up[name] = Pair.lines_last(back), Pair.lines_last(root)
        return replace(Weights(), **down), replace(Weights(), **up)

    def gram(self, functions: Any, n_u: int) -> Any:
        """The weighted products of (F, 2·lines) functions, each in each entry of G.

        The shape is (1 or groups, F, e, F, e). The outputs fall into groups that no weight
        connects, with e entries each: one output, or all of them.
        """
        n = len(functions)
        if self.coupled is not None:
            return self._coupled_gram(functions)
        if self.entries is not None:
            real, _ = weighted_grams(functions, self.entries.reshape(-1, self.entries.shape[-1]))
            own = real.reshape(*self.entries.shape[:2], n, n).transpose(0, 2, 1, 3)
            return own[..., None] * np.eye(n_u, dtype=bool)[None, None, :, None, :]
        if self.inputs is None:
            own = hermitian_grams(functions, self.outputs)
            rows = _with_identity(own.reshape(1, *(n * own.shape[1],) * 2), n_u)
            return rows.reshape(1, *(n, own.shape[1] * n_u) * 2)
        weights = self.inputs.map(lambda x: x.swapaxes(0, 1))
        if self.outputs is not None:
            size = len(self.outputs.real) * n_u
            left = self.outputs.map(lambda x: x[:, None, :, None])
            weights = left * weights.map(lambda x: x[None, :, None])
            weights = weights.map(lambda x: x.reshape(size, size, -1))
        return hermitian_grams(functions, weights)[None]

    def _coupled_gram(self, functions: Any) -> Any:
        n_y, n_u = 1 if self.outputs is None else len(self.outputs.real), len(self.inputs.real)
        unit = np.eye(n_y * n_u, dtype=bool).reshape(1, -1, n_y, n_u, 1)
        values = split(functions[:, None, None, None] * unit)
        if self.lag is not None:
            values = values * self.lag.map(lambda x: x[None, None])
        (white,) = self.coupled.whiten_parts(values)
        rows = white.reshape(len(functions) * n_y * n_u, -1)
        return dot(rows, rows.T).reshape(1, *(len(functions), n_y * n_u) * 2)


def split(signal: Any) -> Pair:
    """A signal as complex numbers."""
    half = signal.shape[-1] // 2
    return Pair(signal[..., :half], signal[..., half:])


def unsplit(values: Pair) -> Any:
    """The inverse of `split`."""
    return namespace(values).concatenate([values.real, values.imag], axis=-1)


def _with_identity(matrices: Any, n: int) -> Any:
    """(k, rows, n, columns, n): the Kronecker product of each matrix with the identity."""
    if is_traced(matrices):
        return matrices[:, :, None, :, None] * np.eye(n, dtype=bool)[None, None, :, None, :]
    whole = np.zeros((*matrices.shape[:2], n, matrices.shape[2], n), matrices.dtype)
    for j in range(n):
        whole[:, :, j, :, j] = matrices
    return whole


def _product(a: Pair, b: Pair) -> Pair:
    """The matrix product at each line."""
    if not is_traced(a, b):
        left, right = (x.real + 1j * x.imag for x in (a, b))
        terms = (left[:, k, None] * right[None, k] for k in range(1, len(right)))
        return Pair.of(sum(terms, left[:, :1] * right[:1]))
    return (a.map(lambda x: x[:, :, None]) * b.map(lambda x: x[None])).map(lambda x: x.sum(axis=1))


def _diagonal(matrices: Pair) -> Any:
    return matrices.real.diagonal().T


def _is_diagonal(matrices: Pair | None, tolerance: float) -> bool:
    if matrices is None:
        return True
    size = np.sqrt(_diagonal(matrices))
    size = np.where(size > 0, size, 1)
    correlation = np.hypot(matrices.real, matrices.imag) / (size[:, None] * size[None])
    return bool((correlation.sum(axis=0) <= 1 + tolerance).all())


def _is_scalar(matrices: Pair, tolerance: float) -> bool:
    size = _diagonal(matrices)
    return _is_diagonal(matrices, tolerance) and bool((np.ptp(size, 0) <= tolerance * size).all())
