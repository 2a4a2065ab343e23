"""The FRF between two measured signals that a known multisine drives, and noise at each line."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, einsum
from msjax._linalg import adjoint, cholesky, inverse, small_product
from msjax.frf.information import Design
from msjax.frf.measurement import Measurement
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.spectrum import pooled
from msjax.frf.noise.whitener import right_inverse
from msjax.transforms.compiling import kernel

# Each line's covariance is pooled with its neighbours' until it has _DOF complex degrees of freedom
# beyond the number of outputs. Derived: such weights raise a fit's variance by 1/_DOF = 4 %.
_DOF = 24


@kernel("n_y")
def ratio(design: Design, both: Array, n_y: int) -> tuple[Array, Array]:
    """G and the factor `right`, from the response of the outputs and the inputs to the multisine.

    The multisine is the instrument, so noise that a loop feeds back causes no bias.
    """
    scaled = small_product(both, design.right)
    outputs, inputs = scaled[:, :n_y], scaled[:, n_y:]
    if design.pattern is None and inputs.shape[2] > inputs.shape[1]:
        right = cholesky(small_product(inputs, adjoint(inputs)))
        outputs = small_product(outputs, adjoint(small_product(inverse(right), inputs)))
        inputs = right
    return small_product(outputs, right_inverse(inputs, design.pattern)), inputs


def level_by_line(design: Design, n_y: int) -> tuple[NoiseLevel, int]:
    """How well the scatter between periods gives the noise, and how many lines share it."""
    grid, (n_lines, _, m) = design.sampling, design.mixing.shape
    each = 0 if grid.period is None else m * (grid.n_samples // grid.period - 1)
    width = min(-(-(_DOF + n_y) // max(each, 1)), n_lines)
    if each * width < n_y + 2:
        raise ValueError(
            "the noise at each line is found from the scatter between whole periods, of which "
            "there are too few: record more, or give noise_cov. Under jit, dt and the frequencies "
            "must be concrete"
        )
    return NoiseLevel("per_line", each * width, n_lines / width), width


@kernel("width")
def between_periods(design: Design, signals: Array, response: Array, width: int) -> Array:
    """(lines, n_y, n_y): the covariance of Y − G·U, from the outputs and any inputs after them."""
    grid, (m, n, channels), n_y = design.sampling, signals.shape, response.shape[1]
    period: Any = grid.period
    periods = signals.swapaxes(1, 2).reshape(m, channels, -1, period)
    mirrored = 2 * grid.bins > period
    lines = jnp.fft.rfft(periods)[..., jnp.where(mirrored, period - grid.bins, grid.bins)]
    lines = lines - lines.mean(axis=2, keepdims=True)
    lines = jnp.where(mirrored[None, None, None], lines.conj(), lines)
    errors = lines[:, :n_y]
    if channels > n_y:
        errors = errors - einsum("lyu,mupl->mypl", response, lines[:, n_y:])
    each = einsum("mapl,mbpl->lab", errors, errors.conj()) / (m * (n - period))
    cov = pooled(design.omega, each, width)
    return jnp.where((design.omega == 0)[:, None, None], cov.real, cov)


def held_record(
    design: Design, dt: float, right: Any, std: Any, noise: str, looped: bool
) -> Measurement:
    """What tells a fit that a hold was divided out."""
    grid, m, n_y = design.sampling, design.mixing.shape[2], std.shape[1]
    period = grid.period or grid.n_samples
    amplitude = 2 * jnp.sqrt((abs(constant(right)) ** 2).sum(axis=2) / (2 * m * grid.n_samples))
    none: Any = np.zeros(0), np.zeros(0, bool), np.zeros((0, n_y))
    return Measurement(
        dt, period, (grid.n_samples // period,) * m, 0, noise,
        "instrumental_variables" if looped else "least_squares", "none", (), amplitude,
        constant(std), None, none[0], none[1], none[2], None,
        float(period), hold=True,
    )  # fmt: skip
