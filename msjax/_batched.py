"""Operations that would make the lanes of a `vmap` wait for one another, in forms that do not."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, if_any_lane, is_traced, mapped
from msjax._types import PyTree

T = TypeVar("T")

# An accelerator takes the flagged lanes in groups of 1/FLAGGED_GROUPS of all, and a CPU singly.
# Derived: 3 % is four times the share of sound fits that get robust errors, so one group will do.
FLAGGED_GROUPS = 32
# Convention: cuSOLVER has a batched SVD only up to _LIBRARY_SVD rows and columns.
_LIBRARY_SVD = 32
# Convention: as in LAPACK's one-sided Jacobi method, at most _JACOBI_SWEEPS sweeps are made.
_JACOBI_SWEEPS = 30


def on_accelerator() -> bool:
    """Whether to choose the forms that suit a GPU. Their results are right on any device."""
    default = jax.default_device.value
    return (getattr(default, "platform", default) or jax.default_backend()) != "cpu"


def scattered(whole: Array, index: Any, values: Array, *, add: bool = False) -> Array:
    """`whole` with `values` set or added at `index`.

    A GPU scatters complex128 one element after another, so it takes the two parts apart.
    """
    if on_accelerator() and jnp.iscomplexobj(whole):
        real, imag = (scattered(f(whole), index, f(values), add=add) for f in (jnp.real, jnp.imag))
        return jax.lax.complex(real, imag)
    return whole.at[index].add(values) if add else whole.at[index].set(values)


def in_flagged_lanes(flag: Any, function: Callable[[PyTree], T], operands: PyTree, other: T) -> T:
    """`function(operands)` if `flag`, and else `other`. Under `vmap` only flagged lanes pay.

    `function` must not close over tracers. For its derivative all lanes pay if any is flagged.
    """
    if not is_traced(flag, operands):
        return function(operands) if flag else other
    return _where_flagged(function, jnp.asarray(flag), operands, other)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _where_flagged(function: Callable[[PyTree], T], flag: Array, operands: PyTree, other: T) -> T:
    @jax.custom_batching.custom_vmap
    def flagged_lanes(flag: Array, operands: PyTree, other: T) -> T:
        return jax.lax.cond(flag, lambda: function(operands), lambda: other)

    @flagged_lanes.def_vmap
    def _(size: int, batched: list, flag: Array, operands: PyTree, other: T) -> tuple[T, Any]:
        def whole(x: Array, has_lanes: bool) -> Array:
            return x if has_lanes else jnp.broadcast_to(x, (size, *x.shape))

        flags, other = whole(flag, batched[0]), jax.tree.map(whole, other, batched[2])
        group = -(-size // FLAGGED_GROUPS) if on_accelerator() else 1
        # The flagged lanes come first. The rest point beyond the end, where a scatter drops them.
        (lanes,) = jnp.nonzero(flags, size=size + group, fill_value=size)

        def one(lane: Array) -> T:
            return function(jax.tree.map(lambda x, b: x[lane] if b else x, operands, batched[1]))

        def step(k: Array, results: T) -> T:
            own = jax.lax.dynamic_slice_in_dim(lanes, k * group, group)
            found = jax.vmap(one)(own) if group > 1 else one(own[0])
            own = own if group > 1 else own[0]
            return jax.tree.map(lambda x, new: x.at[own].set(new, mode="drop"), results, found)

        results = jax.lax.fori_loop(0, -(-flags.sum() // group), step, other)
        return results, jax.tree.map(lambda _: True, results)

    return flagged_lanes(flag, operands, other)


@_where_flagged.defjvp
def _(function: Callable[[PyTree], T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    flag = primals[0]

    def in_all_lanes(operands: PyTree, other: T) -> T:
        found = if_any_lane(flag, lambda: function(operands), lambda: other)
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), found, other)

    return jax.jvp(in_all_lanes, primals[1:], tangents[1:])


def one_by_one(function: Callable[[Any], T], stack: Any) -> T:
    """`function` of each item of a stack, without a derivative.

    A CPU takes the items singly, and the lanes of any `vmap` too, since two batches of LAPACK calls
    at once can deadlock it; see `transforms/lapack.py`.
    """
    if not is_traced(stack):
        return mapped(function, stack)
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def _(size: int, batched: Any, items: Array) -> tuple[Any, Any]:
        found = jax.lax.platform_dependent(
            items, cpu=lambda x: jax.lax.map(single, x), default=jax.vmap(function)
        )
        return found, jax.tree.map(lambda _: True, found)

    return jax.vmap(single)(jax.lax.stop_gradient(stack))


def singular(matrix: Any) -> tuple[Any, Any]:
    """The singular values, descending, and the right singular vectors as rows. No derivative."""
    if not is_traced(matrix):
        return np.linalg.svd(matrix, full_matrices=False)[1:]
    matrix = jax.lax.stop_gradient(matrix)
    if on_accelerator() and max(matrix.shape) > _LIBRARY_SVD:
        return by_jacobi(matrix)
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values, vectors


def spectral_norm(matrix: Array) -> Array:
    """The largest singular value of a real matrix, with its first derivative."""
    if not on_accelerator():
        return jnp.linalg.norm(matrix, 2)
    squares = ((matrix * singular(matrix)[1][:1]).sum(axis=1) ** 2).sum()
    return jnp.sqrt(jnp.where(squares > 0, squares, 1)) * (squares != 0)


def by_jacobi(matrix: Array) -> tuple[Array, Array]:
    """`singular` for a real matrix, by the one-sided rotations of Hestenes (1958).

    Each round makes half of all pairs of columns orthogonal at once, in a round-robin order.
    """
    n_rows, n = matrix.shape
    if n_rows > n:
        matrix = jnp.linalg.qr(matrix, mode="r")
    m, half, eps = len(matrix), (n + 1) // 2, epsilon(matrix)
    size = jnp.abs(matrix).max()
    size = jnp.where(size > 0, size, 1)
    # Each row is a column of the matrix, followed by the same column of the rotations so far.
    rows = jnp.concatenate([matrix.T / size, np.eye(n, dtype=matrix.dtype)], axis=1)
    rows = jnp.pad(rows, ((0, n % 2), (0, 0)))
    following = np.r_[0, 2 * half - 1, 1 : 2 * half - 1] if half > 1 else np.arange(2)

    def rotated(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, moved = state
        a, b = rows[:half], rows[: half - 1 : -1]
        aa, bb, ab = ((x[:, :m] * y[:, :m]).sum(axis=1) for x, y in [(a, a), (b, b), (a, b)])
        # A column at the level of rounding has no direction to be orthogonal to.
        needed = (jnp.abs(ab) > m**0.5 * eps * jnp.sqrt(aa) * jnp.sqrt(bb)) & (
            jnp.minimum(aa, bb) > eps**3
        )
        ratio = (bb - aa) / jnp.where(needed, 2 * ab, 1)
        tangent = needed * jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.hypot(1, ratio))
        cos = jax.lax.rsqrt(1 + tangent**2)[:, None]
        sin = cos * tangent[:, None]
        rows = jnp.concatenate([cos * a - sin * b, (sin * a + cos * b)[::-1]])
        return rows[following], moved | needed.any()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, moved = jax.lax.fori_loop(0, 2 * half - 1, rotated, (state[0], jnp.asarray(False)))
        return rows, moved, state[2] + 1

    start = rows, jnp.asarray(True), jnp.int32(0)
    rows = jax.lax.while_loop(lambda x: x[1] & (x[2] < _JACOBI_SWEEPS), sweep, start)[0][:n]
    values = jnp.sqrt((rows[:, :m] ** 2).sum(axis=1))
    order = jnp.argsort(-values)[:m]
    return size * values[order], rows[order, m:]
