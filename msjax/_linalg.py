"""Small dense linear algebra that runs on the host, and fast under `vmap`."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from threadpoolctl import ThreadpoolController

from msjax._arrays import (
    constant,
    dot,
    epsilon,
    is_traced,
    local,
    matmul,
    namespace,
    numeric,
    repeat,
)
from msjax._types import AnyArray, ArrayLike
from msjax.transforms.lapack import SERIAL_OPERATIONS


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Limit BLAS to one thread and silence NumPy's floating-point warnings, for a fit on the host.

    The fit checks for values that are not finite itself. Its matrices are small, so more threads
    gain nothing, and on a busy machine cost dearly.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


_thread_pools = functools.cache(ThreadpoolController)


def core_count() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores(function: Callable[[Any], Any], rows: Any) -> list[Any]:
    """`function` of each row, in threads. Unlike those of BLAS, they sleep while they wait."""
    errors = np.geterr()

    def call(row: Any) -> Any:
        with np.errstate(**errors):
            return function(row)

    with ThreadPoolExecutor(min(core_count(), len(rows))) as pool:
        return list(pool.map(call, rows))


def adjoint(matrix: AnyArray) -> Any:
    """The conjugate transpose of the last two axes."""
    return matrix.conj().swapaxes(-1, -2)


def diagonal(matrix: Any) -> Any:
    """The diagonal of the last two axes."""
    return matrix.diagonal(axis1=-2, axis2=-1)


def small_product(a: AnyArray, b: AnyArray) -> Any:
    """`a @ b` for stacks of matrices with a short inner axis.

    Written out, it fuses with its neighbours; as a batched product it would be one call a matrix.
    """
    if not is_traced(a, b):
        return np.asarray(a) @ np.asarray(b)
    rank = max(a.ndim, b.ndim)
    a, b = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (a, b))
    if not 0 < a.shape[-1] <= 8:
        return jnp.matmul(a, b, precision="highest")
    terms = [a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def block_diagonal(blocks: Sequence[AnyArray]) -> Any:
    xp, widths = namespace(blocks), np.cumsum([0, *(x.shape[1] for x in blocks)]).tolist()
    rows = (
        xp.pad(x, ((0, 0), (widths[k], widths[-1] - widths[k + 1]))) for k, x in enumerate(blocks)
    )
    return xp.concatenate(list(rows))


# A matrix exponential is squared _SQUARINGS times, from a Taylor series of three terms.
# Derived: that series errs by (|p|·2⁻⁴⁰)³/24 at an eigenvalue p, which is below ε up to |p| = 10⁷.
_SQUARINGS = 40


def exp_minus_identity(matrices: AnyArray) -> Any:
    """exp(M) − I for a stack. Squaring the change, and not the sum, keeps all its digits.

    It needs no norm and no solve, so the units of the states do not matter.
    """
    small = matrices * 2.0**-_SQUARINGS
    change = small + dot(small, small + dot(small, small) / 3) / 2
    return repeat(lambda x: 2 * x + dot(x, x), change, _SQUARINGS)


def gram(columns: AnyArray, error: AnyArray) -> tuple[Any, Any, Any]:
    """JᵀJ, Jᵀe and eᵀe, from the columns of J as rows."""
    return dot(columns, columns.T), dot(columns, error), (error**2).sum()


def cholesky(matrix: AnyArray) -> Any:
    """The lower Cholesky factor, or NaN where the matrix is not positive definite."""
    if is_traced(matrix):
        return jnp.sqrt(matrix) if matrix.shape[-1] == 1 else jnp.linalg.cholesky(matrix)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan, matrix.dtype)


def inverse(matrix: AnyArray) -> Any:
    """The inverse of a stack of small matrices."""
    matrix = local(matrix)
    return 1 / matrix if matrix.shape[-1] == 1 else namespace(matrix).linalg.inv(matrix)


def solve_stack(matrices: AnyArray, rhs: AnyArray) -> Any:
    """Solve with a stack of matrices; NaN for a singular one. Derivatives reuse the inversion."""
    if not is_traced(matrices, rhs):
        try:
            return np.linalg.solve(matrices, rhs)
        except np.linalg.LinAlgError:
            singular = (np.linalg.slogdet(matrices)[0] == 0)[..., None, None]
            sound = np.where(singular, np.eye(matrices.shape[-1], dtype=bool), matrices)
            return np.where(singular, np.nan, np.linalg.solve(sound, rhs))
    inverted = _inverse_in_groups(jax.lax.stop_gradient(matrices))
    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrices, x),
        rhs,
        solve=lambda _, x: matmul(inverted, x),
        transpose_solve=lambda _, x: matmul(inverted.swapaxes(-1, -2), x),
    )


def with_derivatives(inverted: AnyArray, matrix: AnyArray) -> Any:
    """The inverse of a matrix, given its value `inverted`. NaN if the matrix is not finite."""
    inverted = inverted + 0 * constant(matrix).sum()
    return _known_inverse(inverted, matrix) if is_traced(matrix) else inverted


@jax.custom_jvp
def _known_inverse(inverted: Array, matrix: Array) -> Array:
    return inverted


@_known_inverse.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverted = _known_inverse(*primals)
    return inverted, -matmul(matmul(inverted, tangents[1]), inverted)


@jax.custom_batching.custom_vmap
def _inverse_in_groups(matrices: Array) -> Array:
    """On a CPU in groups that are too small to deadlock it; see `transforms/lapack.py`."""
    n = matrices.shape[-1]
    group = max(1, (SERIAL_OPERATIONS - 1) // max(4 * n**3, 1))
    if n == 0 or matrices.size // n**2 <= group:
        return jnp.linalg.inv(matrices)

    def in_groups(stack: Array) -> Array:
        flat = stack.reshape(-1, n, n)
        # The stack is padded to whole groups, since a smaller last group would be compiled
        # separately.
        padded = jnp.pad(flat, ((0, -len(flat) % group), (0, 0), (0, 0)), mode="edge")
        inverted = jax.lax.map(jnp.linalg.inv, padded.reshape(-1, group, n, n))
        return inverted.reshape(-1, n, n)[: len(flat)].reshape(stack.shape)

    return jax.lax.platform_dependent(matrices, cpu=in_groups, default=jnp.linalg.inv)


_inverse_in_groups.def_vmap(lambda size, batched, stack: (_inverse_in_groups(stack), batched[0]))


def solve_lower(factor: AnyArray, rhs: AnyArray, *, transposed: bool = False) -> Any:
    """Solve with a real lower-triangular matrix, or its transpose."""
    library = jax.scipy.linalg if is_traced(factor, rhs) else scipy.linalg
    return library.solve_triangular(
        factor, rhs, lower=True, trans=int(transposed), check_finite=False
    )


def invert_lower(factors: AnyArray) -> Any:
    """The inverses of a stack of real lower-triangular matrices."""
    if is_traced(factors):
        identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
        return jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
    if not factors.size:
        return factors
    return np.array([scipy.linalg.lapack.dtrtri(factor, lower=True)[0] for factor in factors])


def ridge(like: AnyArray) -> float:
    """The term that makes a Gram matrix with a unit diagonal definite despite its rounding."""
    return epsilon(like) ** 0.82


def preconditioned(rows: AnyArray) -> tuple[Any, Any]:
    """Nearly orthonormal Q and a triangular L with L·Q = [rows, a tiny diagonal], for a stack.

    The diagonal makes dependent rows harmless. L is a constant to autodiff, so a result that is
    valid for any such L has finite derivatives.
    """
    xp, size = namespace(rows), constant((rows**2).sum(axis=-1, keepdims=True)) ** 0.5
    extra = xp.where(size > 0, ridge(rows) * size, 1) * np.eye(rows.shape[1], dtype=bool)[None]
    rows = xp.concatenate([rows, extra], axis=-1)
    if xp is np:
        q, r = np.linalg.qr(rows.swapaxes(1, 2))
        return q.swapaxes(1, 2), r.swapaxes(1, 2)
    factor = jnp.linalg.qr(constant(rows).swapaxes(1, 2), mode="r").swapaxes(1, 2)
    return jax.lax.linalg.triangular_solve(factor, rows, left_side=True, lower=True), factor


def solve_positive(matrix: AnyArray, rhs: AnyArray) -> Any:
    """Solve with a symmetric positive definite matrix; NaN if it is not one."""
    if is_traced(matrix, rhs) and len(rhs) <= _MAX_UNROLLED:
        return _solve_unrolled(matrix, rhs)
    if type(matrix) is type(rhs) is np.ndarray and matrix.dtype == float and rhs.size:
        _, solution, failed = scipy.linalg.lapack.dposv(matrix, rhs, lower=True)
        return solution * np.nan if failed else solution
    factor = cholesky(matrix)
    return solve_lower(factor, solve_lower(factor, rhs), transposed=True)


# Up to _MAX_UNROLLED unknowns, Gauss-Jordan elimination is done in plain array operations, since
# under vmap LAPACK is called once for each lane. Tried, as a timing on 128 lanes: that takes 0.3
# times as long as LAPACK at 5 unknowns, 1.1 times at 10, and 3.3 times at 20.
_MAX_UNROLLED = 10


def _solve_unrolled(matrix: AnyArray, rhs: AnyArray) -> Array:
    """Gauss-Jordan elimination in whole-matrix steps, which vectorise across lanes."""
    index = np.arange(len(rhs))[:, None]
    for k in range(len(rhs)):
        column = matrix[:, :1]
        pivot = 1 / jnp.where(column[k : k + 1] > 0, column[k : k + 1], jnp.nan)
        matrix, rhs = (
            jnp.where(index == k, x[k : k + 1] * pivot, x - column * (x[k : k + 1] * pivot))
            for x in (matrix[:, 1:], rhs.reshape(-1, 1))
        )
    return jnp.ravel(rhs)


def noise_covariance(noise_cov: ArrayLike, n_outputs: int) -> Float[AnyArray, "n_y n_y"]:
    """Σ as a matrix, from one variance, one variance an output, or the matrix itself."""
    cov = numeric(noise_cov, "noise_cov")
    if cov.shape in [(), (1,), (n_outputs,)]:
        cov = cov.reshape(1, -1) * np.eye(n_outputs, dtype=cov.dtype)
    if cov.shape != (n_outputs, n_outputs):
        raise ValueError(
            f"noise_cov has shape {cov.shape}, but there are {n_outputs} outputs: give one "
            f"variance, {n_outputs} variances or a {n_outputs}×{n_outputs} matrix"
        )
    if not is_traced(cov):
        # Judged as a correlation matrix, so that the units of the outputs do not matter.
        scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
        correlation = cov / np.outer(scale, scale)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
            raise ValueError("noise_cov is not symmetric, so it is not positive definite")
        if np.linalg.eigvalsh(correlation)[0] <= 4 * epsilon(cov):
            raise ValueError(
                "noise_cov is not positive definite: give every output a positive variance and "
                "correlations below 1, or leave noise_cov out for noise-free data"
            )
    return cov
