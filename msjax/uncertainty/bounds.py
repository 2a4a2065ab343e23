"""The paper's finite-sample bounds on the error of the maximum-likelihood estimate.

They apply to white Gaussian noise, a structure that contains the system, and the global minimum of
the cost. Errors of the response are Frobenius norms of the stacked FRF, where every line but DC
counts twice.

The bounds are those of Theorem 5 and Corollary 4. Σ and Z enter them only as λ_max(Σ)/λ_min(Z),
which is `variance` here, and J only as β·σ_min(J), which is `constant`. The paper states them for
whole periods. With leakage its proof is valid as well, once λ_min(Z) is taken from the whole of Z.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import count, dot, is_traced, local, namespace, numeric, to_device
from msjax._linalg import adjoint, noise_covariance
from msjax._types import ArrayLike, ParameterBounds, ParameterSelection, Scalar
from msjax.frf.information import design_of
from msjax.frf.noise.spectrum import require_white
from msjax.frf.noise.whitener import Whitener, to_reals
from msjax.models.model import Model, require_model
from msjax.signals.multisine import Multisine
from msjax.uncertainty.lipschitz import lipschitz_constant


def frf_error_bound(
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: ArrayLike,
    delta: ArrayLike,
    *,
    n_outputs: int | None = None,
) -> Float[Array, "..."]:
    """Bound the error of a fitted response before the experiment, for any model structure.

    ‖G(θ̂) − G(θ₀)‖ at the lines exceeds the bound with a probability of at most δ. This is the
    first bound in Theorem 5 of the paper, with the tail bound of its Lemma 2. For d real values in
    the FRF it is

        2·√(λ_max(Σ) / λ_min(Z))·(√(2 log(2/δ)) + √d)

    On whole periods λ_min(Z) is the paper's N·min λ_min(A_ℓᴴA_ℓ).

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y).
        delta: The probability δ, above 0 and at most 1: one number, or an array of any shape.
        n_outputs: The number of outputs. It is needed only if several share one number as
            `noise_cov`.

    Returns:
        The bound in the units of the response, in the shape of `delta`.

    Raises:
        ValueError: If `delta` is no probability, or `check_experiment` finds a problem.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> round(float(ms.frf_error_bound(u, np.pi / 10, 100, noise_cov=0.25, delta=0.1)), 4)
        0.836
    """
    delta = numeric(delta, "delta")
    allowed = (delta > 0) & (delta <= 1)
    if not is_traced(delta) and not allowed.all():
        raise ValueError(f"delta is a probability and must lie in (0, 1], but is {delta}")
    variance, d = _worst_variance(u, dt, n_samples, noise_cov, n_outputs)
    xp = namespace(delta)
    tail = xp.sqrt(2 * xp.log(2 / xp.where(allowed, delta, np.nan)))
    return to_device(2 * variance**0.5 * (tail + d**0.5))


def parameter_error_bound(
    model: Model,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: ArrayLike,
    delta: ArrayLike,
    beta: Scalar,
    *,
    bounds: ParameterBounds | None = None,
    fixed: ParameterSelection | None = None,
) -> Float[Array, "..."]:
    """Bound the error ‖θ̂ − θ₀‖ of the parameters before the experiment.

    It is `frf_error_bound` over `lipschitz_constant`, the second bound in Theorem 5 of the paper.
    The chance that θ̂ lands within `lipschitz_radius` of θ₀ and yet errs by more is at most δ. That
    says nothing of the other runs, which may be most: count them with `jacobian_condition`.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The true system. Its structure defines θ.
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y).
        delta: The probability δ, above 0 and at most 1: one number, or an array of any shape.
        beta: The paper's β, between 0 and 1. A larger one gives a larger constant, which is valid
            in a smaller ball.
        bounds: A finite box, as for `fit`. The true parameters then need only lie in it.
        fixed: The parameters that are known, as for `fit`.

    Returns:
        The bound, in the shape of `delta`.

    Raises:
        ValueError: If the Jacobian lacks full column rank, or `delta` or `beta` is out of range.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> plant = ms.MatrixFraction.from_polynomials([2], [1, 1])
        >>> round(float(ms.parameter_error_bound(plant, u, np.pi / 10, 100, 0.25, 0.1, 0.8)), 3)
        1.251
    """
    require_model(model)
    error = frf_error_bound(u, dt, n_samples, noise_cov, delta, n_outputs=model.n_outputs)
    constant = lipschitz_constant(model, u, beta, bounds=bounds, fixed=fixed)
    with np.errstate(divide="ignore"):
        return to_device(local(error) / local(constant))


def mean_square_error_bound(
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: ArrayLike,
    *,
    n_outputs: int | None = None,
) -> Float[Array, ""]:
    """Bound the mean square error of a fitted response before the experiment.

    This is Corollary 4 of the paper. For d real values in the FRF,

        E‖G(θ̂) − G(θ₀)‖² ≤ 4·λ_max(Σ) / λ_min(Z)·(d + 2√(2πd) + 4)

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y).
        n_outputs: The number of outputs. It is needed only if several share one number as
            `noise_cov`.

    Returns:
        One number, in the squared units of the response.

    Raises:
        ValueError: If `check_experiment` finds a problem.

    Examples:
        >>> u = ms.Multisine([2.0], 1.0, -np.pi / 2, offset=0.5)  # The paper's case study 3.
        >>> round(float(ms.mean_square_error_bound(u, np.pi / 10, 100, noise_cov=0.25)), 4)
        0.6273
    """
    variance, d = _worst_variance(u, dt, n_samples, noise_cov, n_outputs)
    return to_device(4 * variance * (d + 2 * (2 * np.pi * d) ** 0.5 + 4))


def _worst_variance(
    u: Multisine, dt: Scalar, n_samples: int, noise_cov: ArrayLike, n_outputs: int | None
) -> tuple[Any, int]:
    """The largest eigenvalue of Σ ⊗ Z⁻¹, and the side d of that matrix.

    Σ is `cov`. `blocks` has the eigenvalues of Z⁻¹: it is one matrix a line on whole periods, and a
    single real matrix with leakage.
    """
    require_white(noise_cov, "the paper's bound", "give the spectrum's largest variance instead")
    cov = numeric(noise_cov, "noise_cov")
    n_y = count((cov.shape or (1,))[0] if n_outputs is None else n_outputs, "n_outputs")
    cov, design = noise_covariance(cov, n_y), design_of(u, dt, n_samples)
    dc, n_lines = design.sampling.dc, len(design.omega)
    size = design.mixing.shape[1] * (2 * n_lines - dc)
    copies = np.where(np.arange(n_lines) < dc, 1, 2)[:, None, None]
    if design.coupling is None:
        factor = local(design.right_inverse)
        blocks = dot(factor, adjoint(factor)) * copies
    else:
        noise = Whitener(
            right=design.right, coupling=design.coupling, dc=dc, pattern=design.pattern
        )
        errors = noise.color(np.eye(size, dtype=design.coupling.dtype)[:, None])
        factor = to_reals(errors * np.sqrt(copies)[None], dc).reshape(size, -1)
        blocks = dot(factor, factor.T)
    spectra = [namespace(x).linalg.eigvalsh(x) for x in (cov, blocks)]
    positive = namespace(cov).where(spectra[0][0] > 0, spectra[0][-1], np.nan)
    return positive * spectra[1].max(), n_y * size
