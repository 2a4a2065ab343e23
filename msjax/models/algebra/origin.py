"""What a model does at s = 0: which of its poles lie there, and its limit."""

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, einsum, epsilon, namespace
from msjax._eigenvalues import eigenvalues
from msjax.models.algebra.connection import has_loop_delay, members_of, realized
from msjax.models.algebra.delayed import with_pade
from msjax.models.model import Model, value_at
from msjax.models.transfer_function import TransferFunction

# An entry has a pole at zero if it grows by the factor _GROWTH when a tiny s is halved, and a zero
# if it falls by as much.
# Derived: sⁿ changes by that for |n| > 0.14, which includes the √s of diffusion.
_GROWTH = 1.1
# Laurent's series is taken from _POINTS values on a circle, _CLEARANCE times inside any other pole.
# Derived: from the 28th on, its terms are below 4⁻²⁸ = 10⁻¹⁷, and so show the rounding alone.
_POINTS, _CLEARANCE = 64, 4


def poles_at_zero(A: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues by ascending modulus, how many of them are zero, and their rounding error.

    Rounding splits a multiple pole by far more than it moves a single one, but the sums of its
    parts and of their squares stay zero. That tells them from the slow poles of a stiff model.
    """
    xp, poles = namespace(A), eigenvalues(A)
    # The spectral radius of |A| is the norm of A once its states are best scaled.
    size, error = xp.abs(eigenvalues(xp.abs(A))).max(initial=0), epsilon(A) ** 0.8
    poles, count = poles[xp.argsort(xp.abs(poles))], np.arange(1, len(A) + 1, dtype=np.int32)
    scaled = poles / xp.where(size > 0, size, 1)
    sums = xp.maximum(xp.abs(scaled.cumsum()), xp.abs((scaled**2).cumsum()))
    zero = (sums <= error) & (xp.abs(scaled) <= error ** (1 / count.astype(A.dtype)))
    return poles, (zero * count).max(initial=0), error * size


def limit_at_zero(model: Model) -> Array:
    """The limit of each entry for s → 0 from the right."""
    if isinstance(model, TransferFunction) or not all(x._is_rational() for x in members_of(model)):
        return _from_tiny_values(model)
    return _from_series(model)


def _from_series(model: Model) -> Array:
    """A pole at zero that cancels leaves only rounding at a tiny s, so this stays away from it."""
    xp, system = namespace(model), realized(constant(model))
    A, eps, longest = system.A, epsilon(system.A), system.lags.max(initial=0)
    if has_loop_delay(model):  # Padé's approximation has the roots that are slow beside the delays.
        A = with_pade(system, 2, xp.where(longest > 0, 1e-3 * longest, eps**0.25)).A
    for part in members_of(constant(model)):
        longest = longest if part.delay is None else xp.maximum(longest, xp.abs(part.delay).max())
    poles, n, _ = poles_at_zero(xp.nan_to_num(A))
    slowest = xp.where(np.arange(len(A)) < n, np.inf, xp.abs(poles)).min(initial=np.inf)
    radius = 1 / xp.maximum(1 / slowest, longest)
    radius = xp.where(radius < np.inf, radius, 1) / _CLEARANCE
    orders, kind = np.arange(_POINTS // 2 + 4), np.result_type(A.dtype, np.complex64)
    turns = np.exp(1j * np.pi * (2 * np.arange(_POINTS) + 1) / _POINTS)
    values = value_at(model, radius * turns.astype(kind))
    # Term k is that of s⁻ᵏ on the circle.
    terms = einsum("kp,pij->kij", (turns[None] ** orders[:, None] / _POINTS).astype(kind), values)
    terms, sizes, largest = (
        terms.real,
        xp.abs(constant(terms)),
        xp.abs(constant(values)).max(axis=0),
    )
    noise = 16 * (sizes[-8:].max(axis=0) + eps * largest)
    grows = (sizes > (noise + eps**0.6 * largest)[None]) & (orders <= n)[:, None, None]
    highest = (grows * orders[:, None, None]).max(axis=0)
    sign = (terms * (orders[:, None, None] == highest[None])).sum(axis=0)
    # Where zero or the value at zero agrees with the series, that has no rounding to speak of.
    direct, finite = (
        value_at(constant(model), 0 * radius * turns[:1].astype(kind))[0].real,
        terms[0],
    )
    exact = xp.where(xp.abs(direct - finite) <= noise, direct, finite * (sizes[0] > noise))
    finite = constant(exact) + (finite - constant(finite))
    return xp.where(highest > 0, xp.where(sign > 0, np.inf, -np.inf), finite)


def _from_tiny_values(model: Model) -> Array:
    """For polynomials, whose poles at zero are exact, and for a function with no known poles."""
    xp, leaves = namespace(model), constant(jax.tree.leaves(model))
    dtype = xp.stack([xp.abs(x).max(initial=0) for x in leaves]).dtype
    # Here s is below any rate, and 1/s³ is still finite.
    points = np.array([1, 2], dtype) * (1e-30 if dtype == np.float64 else 1e-11)
    near, far = value_at(model, xp.asarray(points) + 0j).real
    finite = xp.where(_GROWTH * xp.abs(near) < xp.abs(far), 0, 2 * near - far)
    finite = constant(finite) + (near - constant(near))
    return xp.where(
        xp.abs(near) > _GROWTH * xp.abs(far), xp.where(near > 0, np.inf, -np.inf), finite
    )
