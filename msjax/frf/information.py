"""The part of the least-squares estimator that does not depend on the outputs: Z, factored.

The paper's Z is the normal matrix of the regression on the input's complex sinusoids, and Σ ⊗ Z⁻¹
is the covariance of the estimate (Theorem 2). Z itself is never formed:

- On whole periods (Assumption 3) it has one block for each signed frequency. At line ℓ,
  `right · rightᴴ` is N·A₀ᵀA₀ for DC and otherwise 2N·conj(A_ℓᴴA_ℓ), where the 2 counts both signs
  of the frequency. The paper's A_ℓ is `phasors(u)[ℓ]` transposed, and halved except at DC.
- With leakage the lines are correlated. What is left of Z once `right` is taken out on both sides
  is `coupling · couplingᵀ`, in real coordinates: the cosines, then the sines.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from msjax._arrays import epsilon, is_traced, matmul, outside_trace
from msjax._linalg import adjoint, cholesky, diagonal, inverse, small_product, solve_lower
from msjax._pytree import pytree, static
from msjax._types import AnyArray, Scalar
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.whitener import Whitener, right_inverse
from msjax.signals.conditions import (
    close_pairs,
    dependence_threshold,
    examine,
    overlap_message,
    shortages,
)
from msjax.signals.multisine import Multisine, host_omega, lines, phasors, sampling, zipper
from msjax.signals.pattern import Pattern, own_input
from msjax.signals.sampling import Sampling, Turns
from msjax.transforms.compiling import kernel

# The most rows of the dense matrix that is factored under leakage.
# Convention: a limit on memory, of 0.8 GB in float64.
MAX_DENSE = 10_000


@pytree
class Design:
    """An experiment's information about the FRF.

    At each line the input phasors factor as `right · mixing`, up to a scale, so the output phasors
    are `(G · right) · mixing`. The rank r is n_u, or 1 for a zippered multisine.
    """

    sampling: Sampling
    omega: Array
    right: Array  # (lines, n_u, r)
    right_inverse: Array
    mixing: Array  # (lines, r, m), with orthonormal rows
    coupling: Array | None  # see Whitener
    valid: Bool[Array, ""]
    pattern: Pattern | None = static()

    def noise(self, noise_cov: AnyArray) -> Whitener:
        """The whitener of Σ ⊗ Z⁻¹, for one Σ or for one at each line."""
        left = inverse(cholesky(noise_cov))
        left = left[None] if left.ndim == 2 else left
        return Whitener(left, self.right, None, self.coupling, self.sampling.dc, self.pattern)


def design_of(u: Multisine, dt: Scalar, n_samples: int, t0: Scalar = 0.0) -> Design:
    """Factor Z. For a concrete experiment this happens at once, even inside a traced trial.

    Theorem 1 makes Z invertible under Assumptions 1 and 2 with enough samples. An experiment that
    breaks one of these is an error, or NaN in a traced lane.
    """
    grid = sampling(u, dt, n_samples, t0)
    problems = list(shortages(u, grid.n_samples).values())
    omega = host_omega(u)
    if omega is not None and not is_traced(dt) and not problems:
        omega = np.concatenate([np.zeros(int(grid.dc)), omega])
        collisions, _ = close_pairs(omega, float(dt), grid.n_samples)
        if collisions and (grid.period is not None or not is_traced(u.omega)):
            problems.append(overlap_message(collisions))
    if problems:
        raise ValueError("; ".join(problems))
    if grid.period is None:
        _require_tractable(u)
    design = outside_trace(_factor, grid, u)
    if not is_traced(design.valid) and not np.asarray(design.valid):
        raise ValueError("; ".join(examine(u, dt, n_samples)[0].problems) or _UNRESOLVED)
    return design


_UNRESOLVED = (
    "the lines cannot be told apart in this record: after aliasing they lie too close together, "
    "and Z is singular to working precision. Record for longer, or spread the lines"
)


def _require_tractable(u: Multisine) -> None:
    columns = 1 if u.n_experiments == u.n_inputs or zipper(u) else u.n_inputs
    size = columns * (2 * len(u.omega) + (u.offset is not None))
    if size > MAX_DENSE:
        raise ValueError(
            f"too many lines for a record with leakage: {len(u.omega)} lines need a dense "
            f"{size}×{size} matrix, and the limit is {MAX_DENSE}. Use whole periods, which have no "
            "limit (under jit, dt and the frequencies must be concrete for them to be recognised), "
            "or fewer lines" + (", or as many experiments as inputs" if columns > 1 else "")
        )


def pooled_level(design: Design, n_y: int) -> NoiseLevel:
    """The degrees of freedom that the FRF leaves for estimating Σ."""
    n_lines, n_u, m = design.mixing.shape
    unknowns = n_u * (2 * n_lines - design.sampling.dc)
    dof = m * design.sampling.n_samples - unknowns
    if dof < n_y:
        raise ValueError(
            f"too few samples to estimate the noise: that takes {math.ceil((unknowns + n_y) / m)} "
            f"an experiment, but there are {design.sampling.n_samples}; record more, or give "
            "noise_cov"
        )
    return NoiseLevel("pooled", dof)


def sinusoid_energy(n_lines: int, n_samples: float, dc: bool) -> np.ndarray:
    """Σ cos² over whole periods, as (lines, 1, 1): N for DC and N/2 otherwise."""
    return np.where(np.arange(n_lines) < dc, n_samples, n_samples / 2)[:, None, None]


@kernel()
def _factor(grid: Sampling, u: Multisine) -> Design:
    inputs = phasors(u) * grid.start[:, None, None]
    if grid.period is None:
        # Refer the phases to the middle of the record, where cosines are orthogonal to sines.
        inputs = inputs * jnp.exp(1j * grid.angles(grid.n_samples - 1))[0, :, None, None]
    pattern, played = zipper(u), inputs
    inputs = own_input(played, pattern)
    n_lines, n_u, m = inputs.shape
    right, mixing = _orthonormalize(inputs)
    norms = jnp.sqrt((right * right.conj()).real.sum(axis=2))
    valid = (jnp.abs(diagonal(right)) > dependence_threshold() * norms).all()
    coupling = None
    if grid.period is None:
        cosines, sines = _gram(grid)
        if m == n_u:
            # With as many experiments as inputs, each experiment is a separate regression on the
            # same sinusoids, so one factor of their Gram matrix serves all.
            right, mixing = inputs, jnp.broadcast_to(jnp.eye(m, dtype=inputs.dtype), inputs.shape)
            sines = sines[int(grid.dc) :, int(grid.dc) :]
            coupling = jax.scipy.linalg.block_diag(cholesky(cosines), cholesky(sines))
        else:
            coupling = cholesky(_information(cosines, sines, mixing, grid.dc))
        # Reject a normal matrix whose smallest eigenvalue is near ε, and so lost in rounding. It is
        # scaled so that all its eigenvalues would be 1 without leakage.
        valid &= _smallest_eigenvalue(coupling) > 64 * epsilon()
    if pattern is not None:
        right = small_product(played, adjoint(mixing))
    right = right * np.sqrt(sinusoid_energy(n_lines, grid.n_samples, grid.dc))
    right = jnp.where(valid, right, jnp.nan)
    return Design(
        grid, lines(u), right, right_inverse(right, pattern), mixing, coupling, valid, pattern
    )


def _orthonormalize(inputs: Array) -> tuple[Array, Array]:
    """inputs = lower triangular · orthonormal rows. QR, as its derivative is finite everywhere."""
    if inputs.shape[1] == 1:
        norm = jnp.sqrt((inputs * inputs.conj()).real.sum(axis=2, keepdims=True))
        return norm.astype(inputs.dtype), inputs * (1 / norm)
    q, r = jnp.linalg.qr(adjoint(inputs))
    return adjoint(r), adjoint(q)


def _gram(grid: Sampling) -> tuple[Array, Array]:
    """Σ cos·cos and Σ sin·sin over the record, relative to their values over whole periods."""
    n, n_lines = grid.n_samples, len(grid.start)

    def dirichlet(sign: int, zero: Array) -> Array:
        step: Turns = jax.tree.map(lambda x: x[:, None] + sign * x[None, :], grid.half_step)
        # Reduce the angle modulo π, by dropping its top bit. That can only flip the sign of the
        # ratio below, and keeps both its sines accurate where lines nearly overlap after aliasing.
        near = Turns((step.coarse << 1) >> 1, step.fine)
        flip = jnp.where(near.coarse == step.coarse, 1, (-1) ** (n - 1))
        ratio = jnp.sin(near.angle(n)) / jnp.where(zero, 1, n * jnp.sin(near.angle(1)))
        return jnp.where(zero, 1, flip * ratio)

    same, dc = jnp.eye(n_lines, dtype=bool), jnp.arange(n_lines) < grid.dc
    difference, total = dirichlet(-1, same), dirichlet(1, same & dc[:, None])
    scale = jnp.where(dc, np.sqrt(0.5), 1)
    return (difference + total) * jnp.outer(scale, scale), difference - total


def _information(cosines: Array, sines: Array, mixing: Array, dc: bool) -> Array:
    """Z without `right`, in real coordinates: the Gram matrices times products of the inputs."""
    n_lines, n_u, m = mixing.shape
    line = np.concatenate([np.arange(n_lines), np.arange(int(dc), n_lines)])
    rows = jnp.concatenate([mixing, 1j * mixing[int(dc) :]]).swapaxes(0, 1).reshape(-1, m)

    def term(gram: Array, part: Array) -> Array:
        return jnp.tile(gram[line][:, line], (n_u, n_u)) * matmul(part, part.T)

    return term(cosines, rows.real) + term(sines, rows.imag)


def _smallest_eigenvalue(factor: Array) -> Array:
    """An upper bound on λ_min(factor·factorᵀ) by inverse iteration, sharp if that is near 0."""
    factor = jax.lax.stop_gradient(factor)
    probe = jnp.cos(jnp.arange(len(factor), dtype=factor.dtype) ** 2)
    half = solve_lower(factor, probe)
    return (half**2).sum() / (solve_lower(factor, half, transposed=True) ** 2).sum()
