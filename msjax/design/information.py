"""What an experiment will tell about a model's parameters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import matmul
from msjax._pytree import replace
from msjax._types import Scalar
from msjax.design.rig import Excite, Rig, whitener
from msjax.frf.information import Design, design_of
from msjax.frf.noise.spectrum import Noise
from msjax.frf.noise.whitener import Whitener
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.models.jacobian import linearize
from msjax.models.model import Model
from msjax.signals.multisine import Multisine, lines


def fisher_information(
    model: System | Loop,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: Noise,
    *,
    t0: Scalar = 0.0,
    excite: Excite = "reference",
) -> Float[Array, "n_theta n_theta"]:
    """Compute the information that a planned experiment gives about a model's parameters.

    It is Jᴴ (Σ ⊗ Z⁻¹)⁻¹ J, where Σ ⊗ Z⁻¹ is the covariance in Theorem 2 of the paper and J is
    `jacobian`. It is exact with leakage and aliasing. Its inverse is the Cramér-Rao bound.

    With a `NoiseSpectrum` or a `Loop` it is approximate, as `sample_frf` is. In a loop it counts
    only the multisine's lines, and not what the noise excites on its way round.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The system, whose structure defines the parameters: a model, a fit, or a `Loop`
            around either.
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y). Or a `NoiseSpectrum`.
        t0: The time of the first sample in seconds.
        excite: In a loop, whether the multisine is the "reference" or is added to the plant's
            "input".

    Returns:
        (n_theta, n_theta), in the order of `model.theta`. It is singular if the parameters are
        redundant.

    Raises:
        ValueError: If `check_experiment` finds a problem, or the model does not fit the multisine.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> information = ms.fisher_information(plant, u, 0.1, 200, noise_cov=0.01)
        >>> print(np.sqrt(np.diag(np.linalg.inv(information))).round(3))
        [0.037 0.004 0.002]
    """
    rig = Rig.of(model, excite)
    rig.checked(u, dt)
    every = np.arange(len(rig.model.parameter_names))
    return information_about(rig, every, design_of(u, dt, n_samples, t0), noise_cov, dt)


def information_about(rig: Rig, free: np.ndarray, design: Design, noise: Noise, dt: Any) -> Array:
    """The information about the parameters at the indices `free`."""
    slopes = slopes_at(rig.model, design.omega, tuple(free.tolist()))
    response = rig.model.response(design.omega)
    return information_of(slopes, whitener(design, noise, response, rig.drive(design.omega), dt))


def on_first_bins(u: Multisine) -> Design:
    """The design without leakage, whose information is in proportion to its length."""
    n = len(u.omega)
    moved = Multisine(2 * np.pi * np.arange(1, n + 1), u.amplitude, u.phase, u.offset)
    return replace(design_of(moved, 1 / (2 * n + 2), 2 * n + 2), omega=lines(u))


@jax.jit
def information_of(slopes: Array, noise: Whitener) -> Array:
    """JᵀJ, from derivatives of the response of shape (parameters, lines, n_y, n_u)."""
    columns = noise.whiten(slopes).reshape(len(slopes), -1)
    return matmul(columns, columns.T)


@jax.jit(static_argnames="free")
def slopes_at(model: Model, omega: Array, free: tuple[int, ...]) -> Array:
    return linearize(model, omega, np.array(free))[1]
