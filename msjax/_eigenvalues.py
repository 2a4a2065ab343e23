"""Eigenvalues that a GPU computes for all lanes at once.

There, the library's `eig` is one call for each matrix of a batch. So a batch takes the double-shift
QR iteration of Francis (1961), written in whole-matrix operations. It has LAPACK's accuracy, and
gives exact conjugates and exactly real eigenvalues as LAPACK does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, is_traced, matmul, power_of_two, to_host
from msjax._batched import on_accelerator
from msjax._linalg import diagonal
from msjax._types import AnyArray

# Convention: as in LAPACK, the iteration gives up after _SWEEPS sweeps for each eigenvalue, and
# every _EXCEPTIONAL-th sweep takes other shifts, which breaks any cycle.
_SWEEPS, _EXCEPTIONAL = 30, 10


def eigenvalues(matrix: AnyArray) -> Any:
    """The eigenvalues of a real matrix in no order, with derivatives of any order."""
    if not is_traced(matrix):
        matrix = to_host(matrix)
        if not np.isfinite(matrix).all():
            return np.full(len(matrix), np.nan, complex)
        size = max(np.abs(matrix).max(initial=0) / 1e6, 1)
        return size * np.linalg.eigvals(matrix / size).astype(complex)
    if not len(matrix):
        return jnp.zeros(0, matrix.dtype) + 0j
    if on_accelerator():
        return batched_eig(matrix)[0]
    # Scale the matrix down to entries of at most 10⁶, since some LAPACK builds rescale a matrix
    # with huge entries themselves and do not scale its eigenvalues back.
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(matrix).max() / 1e6, 1))
    # The eigenvectors' derivatives are enabled, since second derivatives of the eigenvalues need
    # them. That is safe, as the eigenvectors' arbitrary scale cancels there.
    options = {"compute_left_eigenvectors": False, "enable_eigvec_derivs": True}
    return size * jax.lax.linalg.eig(matrix / size, **options)[0]  # type: ignore[arg-type]


@jax.custom_jvp
def batched_eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and the right eigenvectors. They are NaN if the iteration fails."""
    finite = jnp.isfinite(matrix).all()
    matrix = jnp.where(finite, matrix, 0)
    component = _components(matrix)
    within = jnp.where(component[:, None] == component[None], matrix, 0)
    scale = _balancing(within)
    ratios, order = scale[None] / scale[:, None], jnp.argsort(component)
    unit = power_of_two(jnp.abs(within * ratios).max())
    schur = _quasi_triangular(_hessenberg((within * ratios / unit)[order][:, order]))
    values = _of_blocks(schur) * jnp.where(finite, 1, np.nan)
    return unit * values, scale[:, None] * _vectors(matrix * ratios / unit, values)


@batched_eig.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """With M = V⁻¹·dA·V, dλ is the diagonal of M, and dV = V·(M / (λⱼ − λᵢ)) off it."""
    values, vectors = batched_eig(*primals)
    change = jnp.linalg.solve(vectors, matmul(tangents[0].astype(vectors.dtype), vectors))
    gaps = values[None] - values[:, None]
    mixing = jnp.where(gaps == 0, 0, change / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal(change), matmul(vectors, mixing))


def _components(matrix: Array) -> Array:
    """For each state, the first one that it both reaches and is reached by.

    The entries between such components do not affect the eigenvalues. Dropping them keeps the
    poles of sections and of a series connection apart, so that a repeated pole is not split.
    """
    n = len(matrix)
    reach = ((matrix != 0) | np.eye(n, dtype=bool)).astype(np.float32)
    for _ in range((n - 1).bit_length()):
        reach = jnp.minimum(matmul(reach, reach), 1)
    return (reach * reach.T).argmax(axis=1)


def _balancing(matrix: Array) -> Array:
    """d such that each row of matrix · dⱼ/dᵢ is about as large as its column (Osborne, 1960)."""
    n, index = len(matrix), np.arange(len(matrix))
    sizes = jnp.abs(matrix) * ~np.eye(n, dtype=bool)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, count, unchanged = state
        k = count % n
        row, column = (sizes[k] * scale).sum() / scale[k], (sizes[:, k] / scale).sum() * scale[k]
        factor = power_of_two(jnp.sqrt(row) / jnp.sqrt(jnp.where(column > 0, column, 1)))
        # Only a clear gain counts, so that the iteration ends.
        gains = column * factor + row / factor < 0.95 * (column + row)
        scale = jnp.where((index == k) & gains, scale * factor, scale)
        return scale, count + 1, jnp.where(gains, 0, unchanged + 1)

    start = jnp.ones(n, matrix.dtype), jnp.int32(0), jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[2] < n, step, start)[0]


def _reflected(matrix: Array, x: Array, k: Array) -> Array:
    """P·matrix·P for the Householder reflection P that turns x into a multiple of unit vector k."""
    here, largest = np.arange(len(x)) == k, jnp.abs(x).max()
    x = x / jnp.where(largest > 0, largest, 1)
    lead, needed = x[k], (jnp.where(here, 0, x) != 0).any()
    v = x + here * jnp.where(lead < 0, -1, 1) * jnp.sqrt((x**2).sum())
    w = needed * 2 * v / jnp.where(needed, (v**2).sum(), 1)
    matrix = matrix - w[:, None] * (v[:, None] * matrix).sum(axis=0)[None]
    return matrix - (matrix * v[None]).sum(axis=1)[:, None] * w[None]


def _cleared(matrix: Array, k: Array) -> Array:
    """The matrix after a similarity that makes column k zero below its subdiagonal."""
    index = np.arange(len(matrix))
    matrix = _reflected(matrix, jnp.where(index > k, matrix[:, k], 0), k + 1)
    return jnp.where((index > k + 1)[:, None] & (index == k)[None], 0, matrix)


def _hessenberg(matrix: Array) -> Array:
    return jax.lax.fori_loop(0, max(len(matrix) - 2, 0), lambda k, x: _cleared(x, k), matrix)


def _deflated(H: Array) -> Array:
    """H with zeros for its negligible subdiagonal entries, after Ahues and Tisseur (1997)."""
    own, eps = diagonal(H), epsilon(H)
    below, above = (jnp.abs(jnp.diagonal(H, k)) for k in (-1, 1))
    beside = jnp.abs(own[:-1]) + jnp.abs(own[1:])
    # Where the diagonal is zero, as in a companion matrix, the neighbours give the scale.
    around = jnp.pad(below, 1)
    small = below <= eps * jnp.where(beside > 0, beside, around[:-2] + around[2:])
    # The product must be too small to move the eigenvalue next to it.
    harmless = below * above <= eps * jnp.maximum(jnp.abs(own[1:] * (own[:-1] - own[1:])), eps**3)
    return jnp.where(jnp.diag(small & harmless, -1), 0, H)


def _quasi_triangular(H: Array) -> Array:
    """A similar matrix whose diagonal blocks have one or two rows; NaN if that is not reached."""
    n, index = len(H), np.arange(len(H), dtype=np.int32)
    if n <= 2:
        return H

    def last_block(H: Array) -> tuple[Array, Array]:
        """The first and the last row of the last block of three or more; the last is 0 if none."""
        linked = jnp.pad(jnp.diagonal(H, -1) != 0, (1, 0))
        high = jnp.where(linked & jnp.roll(linked, 1), index, 0).max()
        return jnp.where(~linked & (index <= high), index, 0).max(), high

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        H, count = state
        low, high = last_block(H)
        inside = (index >= low) & (index <= high)
        # The rest of the block's rows and columns does not affect any eigenvalue.
        H = jnp.where(inside[:, None] == inside[None], H, 0)
        a, b, c, d = (H[high - i, high - j] for i in (1, 0) for j in (1, 0))
        size = jnp.abs(c) + jnp.abs(H[high - 1, high - 2])
        other = d + 0.75 * size, -0.4375 * size, size, d + 0.75 * size
        exceptional = count % _EXCEPTIONAL == _EXCEPTIONAL - 1
        a, b, c, d = (
            jnp.where(exceptional, x, y) for x, y in zip(other, (a, b, c, d), strict=True)
        )
        # The first column of (H − σ₁)(H − σ₂), where σ are the eigenvalues of [[a, b], [c, d]].
        first = H[:, low] - a * (index == low)
        x = (H * first[None]).sum(axis=1) - d * first - b * c * (index == low)
        H = _reflected(H, x, low)
        H = jax.lax.fori_loop(low, high - 1, lambda k, H: _cleared(H, k), H)
        return _deflated(H), count + 1

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (last_block(state[0])[1] > 0) & (state[1] < _SWEEPS * max(n, _EXCEPTIONAL))

    H, _ = jax.lax.while_loop(unfinished, sweep, (_deflated(H), jnp.int32(0)))
    return jnp.where(last_block(H)[1] > 0, np.nan, H)


def _of_blocks(T: Array) -> Array:
    """The eigenvalues of a quasi-triangular matrix."""
    own = diagonal(T)
    a, d, b, c = own[:-1], own[1:], jnp.diagonal(T, 1), jnp.diagonal(T, -1)
    half = (a - d) / 2
    discriminant = half**2 + b * c
    root = jnp.sqrt(jnp.abs(discriminant))
    # Of two real eigenvalues, the second comes from their product, so that nothing cancels.
    far = half + jnp.where(half < 0, -root, root)
    real = d + far, d - b * c / jnp.where(far == 0, 1, far)
    upper, lower = (
        jnp.where(discriminant < 0, jax.lax.complex((a + d) / 2, sign * root), x)
        for sign, x in zip((1, -1), real, strict=True)
    )
    values = jnp.where(jnp.pad(c != 0, (0, 1)), jnp.pad(upper, (0, 1)), own)
    return jnp.where(jnp.pad(c != 0, (1, 0)), jnp.pad(lower, (1, 0)), values)


def _vectors(matrix: Array, values: Array) -> Array:
    """Eigenvectors as columns, by two steps of inverse iteration on a matrix of about unit size.

    Each has its own start and its own offset from its eigenvalue, so that those of a repeated
    eigenvalue are independent.
    """
    n, eps = len(matrix), epsilon(matrix)
    offsets = eps**0.75 * (jnp.abs(values) + eps**0.25) * np.linspace(1, 2, n, dtype=matrix.dtype)
    shifted = (
        matrix[None] - (values + (1 + 1j) * offsets)[:, None, None] * np.eye(n, dtype=bool)[None]
    )
    factors = jax.scipy.linalg.lu_factor(shifted)
    x = jnp.asarray(np.random.default_rng(0).normal(size=(n, n, 1)), values.dtype)
    for _ in range(2):
        x = jax.scipy.linalg.lu_solve(factors, x)
        x = x / jnp.abs(x).max(axis=1, keepdims=True)
    return x[:, :, 0].T
