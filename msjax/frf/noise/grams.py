"""Weighted sums over the lines of the products of functions of frequency.

The F functions are the rows of a real array (F, 2·lines), with the real parts first.
"""

from typing import Any

import jax
import numpy as np
from jax.lax import dynamic_slice_in_dim

from msjax._arrays import dot, is_traced, mapped, namespace
from msjax._linalg import on_all_cores
from msjax._pair import Pair

# The functions are multiplied in pairs first if there are at least _MANY_WEIGHTS rows of weights.
# Tried, as timings: in NumPy that takes about as long as the plain sums with 9 or 12 rows, and half
# as long with 81. Under a trace, a gradient through a fit with 81 takes 2.3 times as long without.
_MANY_WEIGHTS = 12
# Convention: NumPy works on _CACHED values of the functions at a time, which fill 256 kB of cache.
_CACHED = 2**14
# NumPy gives each row of weights a thread if its product has _THREADED multiplications.
# Derived: that is about 0.2 ms of work, and starting the threads takes about as long.
_THREADED = 2**22


def hermitian_grams(functions: Any, weights: Pair) -> Any:
    """(F, e, F, e): Re Σ f̄ · weights · g, for Hermitian weights (e, e, lines)."""
    size = len(weights.real)
    upper, strict = np.triu_indices(size), np.triu_indices(size, 1)
    real, imag = weighted_grams(functions, weights.real[upper], weights.imag[strict])
    place, other = np.zeros((2, size, size), int)
    place[upper], other[strict] = np.arange(len(upper[0])), np.arange(len(strict[0]))
    products = real[np.maximum(place, place.T)]
    if size > 1:
        sign = np.sign(np.subtract.outer(*[np.arange(size)] * 2)).astype(functions.dtype)
        products = products + imag[np.maximum(other, other.T)] * sign[:, :, None, None]
    return products.transpose(2, 0, 3, 1)


def weighted_grams(functions: Any, real: Any, imag: Any = None) -> tuple[Any, Any]:
    """Σ w·Re(f̄ g) for each row w of `real`, and Σ w·Im(f̄ g) for each of `imag`: (rows, F, F)."""
    xp, n = namespace(functions, real, imag), len(functions)
    values = Pair(*xp.split(functions, 2, axis=1))
    imag = real[:0] if imag is None else imag
    if len(real) + len(imag) < _MANY_WEIGHTS:
        half = _products(values.real, values.imag, imag)
        return _products(functions, functions, xp.tile(real, (1, 2))), half - half.swapaxes(1, 2)
    step = max(_CACHED // n, 64) if xp is np else real.shape[1]
    blocks = [
        _diagonals(*jax.tree.map(lambda x, k=k: x[:, k : k + step], (values, real, imag)))
        for k in range(0, real.shape[1], step)
    ]
    even, odd = (sum(parts[1:], parts[0]) for parts in zip(*blocks, strict=True))
    first, second = np.indices((n, n))
    ahead = (second - first) % n
    direct = ahead <= n // 2
    index = np.where(direct, ahead, n - ahead), np.where(direct, first, second)
    sign = np.where(direct, 1, -1).astype(odd.dtype)
    return even[index].transpose(2, 0, 1), sign[None] * odd[index].transpose(2, 0, 1)


def _products(left: Any, right: Any, weights: Any) -> Any:
    """(rows, F, F): left · diag(w) · rightᵀ for each row w of the weights."""
    n = len(left)
    if len(weights) > 1 and n * left.size >= _THREADED and not is_traced(left, right, weights):
        return np.array(on_all_cores(lambda row: (left * row) @ right.T, weights))
    weighed = left[None] * weights[:, None]
    return dot(weighed.reshape(len(weights) * n, left.shape[1]), right.T).reshape(-1, n, n)


def _diagonals(functions: Pair, real: Any, imag: Any) -> tuple[Any, Any]:
    """The sums for each function with the one k places after it, cyclically: (k, F, rows)."""
    xp, n = namespace(functions, real, imag), len(functions.real)
    doubled: Any = functions.map(lambda x: xp.concatenate([x, x[: n // 2]]))
    # NumPy is faster with complex numbers, and XLA with their two parts.
    doubled = doubled.real + 1j * doubled.imag if xp is np else doubled

    def rows_from(k: Any) -> Any:
        return (
            doubled[k : k + n] if xp is np else doubled.map(lambda x: dynamic_slice_in_dim(x, k, n))
        )

    first = rows_from(0).conjugate()

    def diagonal(k: Any) -> tuple[Any, Any]:
        products = first * rows_from(k)
        even = dot(products.real.copy(), real.T)
        return even, dot(products.imag.copy(), imag.T) if len(imag) else even[:, :0]

    return (mapped if xp is np else jax.lax.map)(diagonal, xp.arange(n // 2 + 1))
