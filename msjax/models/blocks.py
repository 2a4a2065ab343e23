"""State spaces whose A is block diagonal, with blocks of one or two states."""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from msjax._arrays import constant, dot, einsum, epsilon, if_any_lane, local, mapped, namespace
from msjax._linalg import solve_stack
from msjax._pair import Pair, reciprocal
from msjax._types import AnyArray
from msjax.models.sections import Sections

# A dense A is inverted at about _DENSE_ENTRIES / n² lines at once.
# Convention: a limit on memory, of 1 MB for each stack of complex matrices.
_DENSE_ENTRIES = 2**16
# Two real poles share a block, in which they can turn complex, if 1 ≤ fast/slow < _MAX_PAIR_RATIO.
# Tried: at half this value, a fit that starts from two real poles in the ratio 3 fails to turn them
# into the true complex pair. At twice, nothing changes.
_MAX_PAIR_RATIO = 4.0


def resolved(A: AnyArray, omega: AnyArray, B: AnyArray, sigma: Any = None) -> Pair:
    """(sI − A)⁻¹ B at s = `sigma` + iω, as (states, columns, lines), with exact derivatives.

    If A is block diagonal, as an identified model's is, this takes no inverse. That is decided
    when the program runs, so it is right for whatever values the leaves are given.
    """
    xp, n = namespace(A, omega, B, sigma), len(A)
    rhs = xp.broadcast_to(B[:, :, None], (*B.shape, len(omega)))
    if n == 0:
        return Pair(rhs, rhs)

    def times(x: Pair) -> Pair:
        turned = Pair(-x.imag, x.real) * omega[None, None]
        turned = turned if sigma is None else turned - x * -sigma[None, None]
        return turned - x.map(lambda part: einsum("ab,bjl->ajl", A, part))

    shift = constant(sigma)

    def solve(A: AnyArray, lines: AnyArray, x: Pair) -> Pair:
        partner, apart = _partners(local(A))
        if n <= 2:
            return _by_blocks(A, lines, shift, x, partner)
        return if_any_lane(
            ~apart,
            lambda: _by_inverse(A, lines, shift, x),
            lambda: _by_blocks(A, lines, shift, x, partner),
        )

    if xp is np:
        return solve(A, omega, Pair(rhs, 0 * rhs))
    frozen, lines = jax.lax.stop_gradient((A, omega))
    # If A has no tangent, JAX's rule fails unless both parts of the right side have one.
    return jax.lax.custom_linear_solve(
        times,
        Pair(rhs, 0 * rhs),
        lambda _, x: solve(frozen, lines, x),
        lambda _, x: solve(frozen.T, -lines, x),
    )


def _partners(A: AnyArray) -> tuple[Any, Any]:
    """Each state's partner in its block, or else itself; and whether A is block diagonal."""
    xp, index = namespace(A), np.arange(len(A))
    linked = (A != 0) & (index[:, None] != index[None])
    linked = linked | linked.T
    return xp.where(linked.any(axis=1), linked.argmax(axis=1), index), (
        linked.sum(axis=1) <= 1
    ).all()


def _by_blocks(A: AnyArray, omega: AnyArray, sigma: Any, x: Pair, partner: AnyArray) -> Pair:
    index = np.arange(len(A))
    two = (partner != index)[:, None, None]
    own, other, across, back = (
        A[i, j][:, None, None]
        for i, j in [(index, index), (partner, partner), (index, partner), (partner, index)]
    )
    w = omega[None, None]
    if sigma is not None:
        own, other = own - sigma[None, None], other - sigma[None, None]
    # A block of one state uses the formula for two, with 1 in place of the second diagonal entry of
    # sI − A and 0 for the coupling.
    rest, across = Pair(namespace(A).where(two, -other, 1), two * w), two * across
    determinant = Pair(-own, w) * rest - Pair(across * back, 0 * back)
    return (x * rest - x.map(lambda part: -across * part[partner])) * reciprocal(determinant)


def _by_inverse(A: AnyArray, omega: AnyArray, sigma: Any, x: Pair) -> Pair:
    def at(lines: tuple) -> Any:
        s = lines[0][:, None, None]
        return solve_stack(s * np.eye(len(A), dtype=bool)[None] - A[None], lines[1])

    # The last line is repeated to make all batches equal, since a shorter last batch would be
    # compiled separately.
    n_batches = -(-len(omega) * A.size // _DENSE_ENTRIES)
    size = -(-len(omega) // n_batches)
    index = np.minimum(np.arange(n_batches * size), len(omega) - 1).reshape(n_batches, size)
    s = 1j * omega if sigma is None else sigma + 1j * omega
    solved = mapped(at, (s[index], x.lines_first()[index]))
    return Pair.lines_last(solved.reshape(-1, *solved.shape[2:])[: len(omega)])


def is_aligned(A: np.ndarray) -> bool:
    """Whether A has only blocks of two states that start at even places."""
    block = np.arange(len(A)) // 2
    return not A[block[:, None] != block[None]].any()


def block_basis(A: np.ndarray, B: np.ndarray) -> np.ndarray | None:
    """T such that T⁻¹AT is aligned and each block is in a form of `Sections`.

    None if no such T is well conditioned, as for a triple pole.
    """
    if not (np.isfinite(A).all() and np.isfinite(B).all()):
        return None
    A, (unit, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, identity = B / unit[:, None], np.eye(len(A))
    poles, vectors = np.linalg.eig(A)
    blocks = [np.c_[v.real, v.imag] for v in vectors.T[poles.imag > 0]]
    real = sorted(np.flatnonzero(poles.imag == 0), key=lambda k: poles[k].real)
    singles = []
    while real:
        # Of the remaining real poles, take the two with the smallest relative gap.
        values = poles[real].real
        gaps = np.diff(values) / (abs(values[1:]) + abs(values[:-1]) + 1e-300)
        k = int(gaps.argmin()) if len(gaps) else 0
        two = vectors[:, real[k : k + 2]].real
        if len(gaps) and gaps[k] < (_MAX_PAIR_RATIO - 1) / (_MAX_PAIR_RATIO + 1):
            if gaps[k] > epsilon() ** 0.25:
                blocks.append(two)
            elif abs(two[:, 0] @ two[:, 1]) > 0.99:
                # A double pole with only one eigenvector gets the null space of (A − p₁I)(A − p₂I)
                # as the basis of its block.
                product = (A - values[k] * identity) @ (A - values[k + 1] * identity)
                blocks.append(np.linalg.svd(product)[2][-2:].T)
            else:
                singles += list(two.T)
            del real[k : k + 2]
        else:
            singles += list(vectors[:, real].real.T)
            break
    T = np.column_stack([*(np.linalg.qr(block)[0] for block in blocks), *singles])
    if not np.linalg.cond(T) < epsilon() ** -0.25:
        return None
    own, B = np.linalg.solve(T, A @ T), np.linalg.solve(T, B)
    for k in range(0, 2 * len(blocks), 2):
        block, b = own[k : k + 2, k : k + 2], B[k : k + 2]
        size = np.sqrt(abs(np.linalg.det(block))) or np.linalg.norm(block)
        # Bring the block to companion form, by a basis whose second vector is v. With one input, v
        # must be the block's part of B. Otherwise it is the best conditioned of three tries.
        tried = b.T if b.shape[1] == 1 else np.array([[1.0, 0], [0, 1], [1, 1]])
        bases = [np.c_[(block - np.trace(block) * np.eye(2)) @ v / size, v] for v in tried]
        T[:, k : k + 2] = T[:, k : k + 2] @ min(bases, key=np.linalg.cond)
    sizes = np.linalg.norm(T, axis=0)
    sound = sizes.all() and (B.shape[1] > 1 or B[2 * len(blocks) :].all())
    return unit[:, None] * T if sound and np.linalg.cond(T / sizes) < epsilon() ** -0.35 else None


def sections_of(
    A: AnyArray, B: AnyArray, C: AnyArray, D: AnyArray, rigid_body: int = 0, integrators: int = 0
) -> Sections:
    """The sections of an aligned state space, laid out as `Constraints` says, with no delay.

    Entries outside the blocks are ignored, and those of the poles at zero.
    """
    xp, n, odd = namespace(A, B, C, D), len(A), len(A) % 2
    n_moving = n - 2 * rigid_body - integrators
    kinds: Any = np.repeat(
        [0, 1, 0, 2, 3], [n_moving // 2 * 2, 2 * rigid_body, n_moving % 2, integrators, odd]
    )
    kinds = kinds.reshape(-1, 2)
    rigid, moving, present = kinds[:, 0] == 1, kinds == 0, kinds != 3
    states, A = np.arange(n + odd).reshape(-1, 2), xp.pad(A, (0, odd))
    (a, b), (c, d) = A[states[:, :, None], states[:, None]].transpose(1, 2, 0)
    a, d = a * moving[:, 0], d * moving[:, 1]
    oscillating = (a - d) ** 2 + 4 * b * c < 0
    paired = rigid | (moving.all(axis=1) & (oscillating | (xp.abs(b) > xp.abs(a))))
    slow, fast = xp.minimum(xp.abs(a), xp.abs(d)), xp.maximum(xp.abs(a), xp.abs(d))
    scale = xp.where(paired, xp.abs(b), xp.where(slow > 0, xp.sqrt(slow) * xp.sqrt(fast), fast))
    scale = xp.where(scale > 0, scale, 1)
    a, b, c, d = (x / scale for x in (a, b, c, d))
    den = xp.where(paired[:, None], xp.stack([a * d - b * c, -a - d], 1), xp.stack([-a, -d], 1))
    den = xp.where(moving, den, ~present)
    # Change each pair's basis so that its second state is the derivative of its first, a·x₁ + b·x₂.
    # After the scaling above, b is ±1.
    a, b = xp.where(paired, a, 0)[:, None], xp.where(paired & (b < 0), -1, 1)[:, None]
    B = xp.pad(B, ((0, odd), (0, 0))).reshape(len(den), 2, -1) / scale[:, None, None]
    C = xp.pad(C.T, ((0, odd), (0, 0))).reshape(len(den), 2, -1)
    inputs = xp.stack([B[:, 0], a * B[:, 0] + b * B[:, 1]], axis=1)
    gains = xp.stack([C[:, 0] - a * b * C[:, 1], b * C[:, 1]], axis=1)
    constant = rigid[:, None] & np.array([[False, True]])
    used = present & ~constant
    inputs, gains = inputs * (used ^ rigid[:, None])[:, :, None], gains * used[:, :, None]
    return Sections(scale, paired, moving, used, 0 * scale, den, inputs, gains, D, np.True_, None)


def matrices_of(model: Sections, states: np.ndarray) -> tuple[Any, Any, Any]:
    """A, B and C for the indices `states`, in that order. Section k has states 2k and 2k + 1."""
    n, scale = len(model.den), model.scale[:, None, None]
    A = (model.state_matrices() * scale)[:, :, None] * np.eye(n, dtype=bool)[:, None, :, None]
    B, C = (model.inputs * scale).reshape(2 * n, -1), model.gains.reshape(2 * n, -1)
    return A.reshape(2 * n, 2 * n)[states][:, states], B[states], C[states].T


def transformed(A: AnyArray, B: AnyArray, C: AnyArray, T: AnyArray, back: AnyArray) -> tuple:
    """The matrices for the states T·x, where `back` is T⁻¹."""
    return dot(dot(T, A), back), dot(T, B), dot(C, back)
