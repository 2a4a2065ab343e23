"""The costs that a model is fitted by, and the data that define them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from msjax._arrays import frequencies, is_traced, require_finite, to_device
from msjax._linalg import cholesky, inverse, noise_covariance, small_product
from msjax._pair import Pair
from msjax._pytree import pytree, replace
from msjax._types import ArrayLike, Scalar
from msjax.frf.estimate import as_records
from msjax.frf.frf import FRF, stack
from msjax.frf.joint import FRFs, joined
from msjax.frf.noise.spectrum import require_white
from msjax.models.jacobian import linearize
from msjax.models.model import Model, require_model
from msjax.signals.multisine import Multisine, lines, phasors, sampling
from msjax.signals.sampling import Sampling, synthesize


@pytree
class Samples:
    """Output records, to be compared with a model's steady state sample by sample."""

    omega: Array
    sampling: Sampling
    inputs: Array  # the complex amplitudes of the inputs at each line
    outputs: Array
    output_factor: Array  # the matrix that whitens the outputs of one sample

    def with_output_factor(self, factor: Array) -> "Samples":
        return replace(self, output_factor=factor)


Data = FRF | Samples


def residual(data: Data, response: Array) -> Float[Array, "n_y rows"]:
    """The whitened difference between the data and a response at `data.omega`."""
    if isinstance(data, FRF):
        return data.whiten(data.response - response)
    error = data.outputs - synthesize(data.sampling, small_product(response, data.inputs))
    return small_product(data.output_factor, error.reshape(-1, error.shape[-1]).T)


def residual_parts(data: Data, response: Pair) -> tuple[Array, ...]:
    """The whitened residual in blocks (n_y, ·, ·), from a response with the lines last."""
    if isinstance(data, FRF):
        return data.whiten_parts(Pair.lines_last(data.response) - response)
    return (residual(data, response.lines_first())[:, None],)


def residual_slopes(data: Data, response: Pair, slopes: Pair) -> tuple[Array, ...]:
    """The derivatives of `residual_parts`, from those of the response on a first axis."""
    if isinstance(data, FRF):
        return data.whiten_parts(slopes * -1)
    return jax.vmap(jax.linearize(lambda g: residual_parts(data, g), response)[1])(slopes)


def channels(data: Any) -> tuple[int, int]:
    """(n_y, n_u) of `Data`, or of a `Collection`."""
    if isinstance(data, FRF):
        return data.response.shape[1], data.response.shape[2]
    return (
        (data.outputs.shape[2], data.inputs.shape[1]) if isinstance(data, Samples) else data.shape
    )


def require_match(data: Any, model: Model) -> None:
    """Raise unless `model` is a model with the data's outputs and inputs."""
    require_model(model)
    shape = model._shape()
    if shape != channels(data):
        raise ValueError(
            f"the model has (outputs, inputs) = {shape}, but the data have {channels(data)}"
        )


def samples_of(
    u: Multisine, y: ArrayLike, dt: Scalar, t0: Scalar, noise_cov: ArrayLike | None
) -> Samples:
    """The checked records as `Samples`. Without Σ each output is only scaled to unit size."""
    require_white(noise_cov, "a cost of the samples", "give it to estimate_frf, and fit that FRF")
    y = as_records(y, u)
    if not is_traced(y):
        require_finite(y, "y")
    if noise_cov is None:
        power = jax.lax.stop_gradient((y**2).mean(axis=(0, 1)))
        noise_cov = jnp.where(power > 0, power, 1.0)
    left = inverse(cholesky(noise_covariance(noise_cov, y.shape[2])))
    return to_device(Samples(lines(u), sampling(u, dt, y.shape[1], t0), phasors(u), y, left))


def ml_cost(frf: FRFs, model: Model) -> Float[Array, ""]:
    """Compute the cost that `fit` minimises: ‖vec(Ĝ − G(θ))‖², weighted by the inverse covariance.

    This is the two-step cost in Corollary 2 of the paper, with no factor ½. At the true model, with
    a known noise covariance, it is χ² with one degree of freedom for each real value in the FRF.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        frf: One FRF, or a list of independent ones with the same channels.
        model: The model to compare with it.

    Returns:
        One number; for a list, the sum of the costs.

    Raises:
        ValueError: If the model and the FRF differ in their channels.

    Examples:
        >>> frf = ms.FRF.from_response([1.0], [1.1], std=0.1)
        >>> print(ms.ml_cost(frf, ms.TransferFunction([1], [1])).round(3))
        2.0
    """
    frf = joined(frf)
    require_match(frf, model)
    return _cost(frf.bare(), model)


def prediction_error(
    model: Model,
    u: Multisine,
    y: ArrayLike,
    dt: Scalar,
    noise_cov: ArrayLike,
    *,
    t0: Scalar = 0.0,
) -> Float[Array, ""]:
    """Compute the sum over all samples of ‖y − steady state of the model‖², weighted by Σ⁻¹.

    This is V(θ) in Corollary 2 of the paper. It differs from `ml_cost` by a constant that does not
    depend on the model, because the FRF is a sufficient statistic (Theorem 4).

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The model to compare with the samples.
        u: The multisine that was applied.
        y: (m, n_samples, n_y) outputs in steady state, with sample k taken at `t0 + k·dt`.
        dt: The sampling period in seconds.
        noise_cov: The covariance Σ of the output noise, in squared output units: one number, (n_y,)
            or (n_y, n_y). Give 1 for plain squares.
        t0: The time of the first sample in seconds.

    Returns:
        One number.

    Raises:
        ValueError: If the model, the multisine and `y` do not match.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> y = ms.simulate(plant, u, 0.1, 200) + 0.5
        >>> print(ms.prediction_error(plant, u, y, 0.1, noise_cov=1).round(3))
        50.0
    """
    if noise_cov is None:
        raise ValueError("prediction_error needs noise_cov; give 1 for plain squares")
    samples = samples_of(u, y, dt, t0, noise_cov)
    require_match(samples, model)
    return _cost(samples, model)


def jacobian(model: Model, omega: ArrayLike | FRF | Multisine) -> Complex[Array, "d n_theta"]:
    """Differentiate the stacked response of a model by its parameters.

    This is J(θ) in Theorem 5 and Lemma 3 of the paper. It is not weighted by the noise.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The model, at whose parameters the derivative is taken.
        omega: (lines,) frequencies in rad/s, with any 0 first; or an `FRF` or a `Multisine`, for
            its lines. Traced frequencies cannot show a DC line and give NaN if there is one, so
            pass one of those two instead.

    Returns:
        A complex matrix (d, n_theta), whose rows follow the vec of `FRF.stacked`. They are those of
        DC, and for each positive frequency those of −iω and of +iω.

    Raises:
        ValueError: If a frequency is negative, or 0 does not come first.

    Examples:
        >>> print(ms.jacobian(ms.TransferFunction([2], [1, 1]), [0.0]).real)
        [[ 1. -2.]]
    """
    require_model(model)
    if isinstance(omega, FRF):
        return _jacobian(model, omega.omega, omega.has_dc)
    if isinstance(omega, Multisine):
        return _jacobian(model, lines(omega), omega.offset is not None)
    omega = frequencies(omega)
    if is_traced(omega):
        return _jacobian(model, omega, False) * jnp.where((omega > 0).all(), 1, jnp.nan)
    if omega[0] < 0 or (omega[1:] <= 0).any():
        raise ValueError("omega must be positive, but for a 0 in the first place for DC")
    return _jacobian(model, omega, bool(omega[0] == 0))


@jax.jit(static_argnames="dc")
def _jacobian(model: Model, omega: Array, dc: bool) -> Array:
    slopes = stack(linearize(model, omega)[1], dc)
    return slopes.swapaxes(1, 2).reshape(len(slopes), -1).T


@jax.jit
def _cost(data: Data, model: Model) -> Array:
    return (residual(data, model.response(data.omega)) ** 2).sum()
