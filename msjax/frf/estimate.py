"""The least-squares FRF estimate from a known multisine: Theorems 1 to 3 of the paper.

The paper solves for FIR taps and evaluates them at the lines. Solving for the values at the lines
gives the same estimate, with Z as the normal matrix. Here Z is in `design`, as factors (see
`information`), Σ is `cov`, and `scaled` is the estimate Ĝ times `design.right`.
"""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import (
    einsum,
    epsilon,
    is_traced,
    local,
    measured,
    namespace,
    real_dtype,
    require_finite,
    to_device,
)
from msjax._batched import scattered
from msjax._frames import channels_of
from msjax._linalg import adjoint, diagonal, noise_covariance, small_product, solve_lower
from msjax._pytree import replace
from msjax._types import AnyArray, ArrayLike, Scalar
from msjax.frf.fold import fold
from msjax.frf.frf import FRF
from msjax.frf.information import Design, design_of, pooled_level, sinusoid_energy
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.spectrum import Noise, NoiseSpectrum, at_lines
from msjax.frf.noise.whitener import from_reals, to_reals
from msjax.frf.two_channels import between_periods, held_record, level_by_line, ratio
from msjax.models.sampled.hold import hold_gain
from msjax.signals.multisine import Multisine, require_multisine
from msjax.signals.pattern import masked
from msjax.signals.sampling import expand, project, sum_over_spans
from msjax.transforms.compiling import kernel


def estimate_frf(
    u: Multisine,
    y: ArrayLike,
    dt: Scalar,
    *,
    t0: Scalar = 0.0,
    noise_cov: Noise | Literal["colored"] | None = None,
    inputs: ArrayLike | None = None,
    hold: bool = False,
) -> FRF:
    """Estimate the FRF from the outputs for a known multisine, with its exact covariance.

    The least-squares estimate is unbiased by Theorem 1 of the paper, and has the covariance Σ ⊗ Z⁻¹
    by Theorem 2. On whole periods it equals the empirical transfer function estimate, by Theorem 3.
    A zippered multisine measures one column at each line, and the other entries are NaN.

    Any frequencies will do, with leakage and above the Nyquist frequency, as long as they do not
    overlap after aliasing. Whole periods take one FFT, and anything else takes a dense
    factorisation. For transients, distortion or an unknown input, use `measure_frf`.

    With coloured noise, measured `inputs` or a hold, the covariance is approximate, and `exact` is
    false.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        u: The multisine that was applied.
        y: (m, n_samples, n_y) outputs in steady state, with sample k taken at `t0 + k·dt`.
        dt: The sampling period in seconds.
        t0: The time of the first sample in seconds.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y). Or a `NoiseSpectrum`. By default Σ is estimated without bias from
            the residuals. "colored" estimates it at each line from the scatter between whole
            periods, and is the default with `inputs`.
        inputs: (m, n_samples, n_u) the plant's inputs, if they were measured and differ from `u`,
            as in a closed loop. The result is then the FRF from them to `y`, with `u` as the
            instrument, so that neither feedback nor their noise biases it.
        hold: Whether each sample of the input was held until the next. That hold is divided out,
            and fits allow for its images. It needs a concrete `dt`.

    Returns:
        The FRF at the lines of `u`.

    Raises:
        ValueError: If `check_experiment` finds a problem, `y` has the wrong shape or is not finite,
            or there are too many lines for a record that leaks.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> y = ms.simulate(plant, u, 0.1, 200, noise_cov=0.01, key=0)
        >>> frf = ms.estimate_frf(u, y, 0.1)
        >>> print(abs(frf.response[:, 0, 0]).round(1))
        [1.3 5.  0.8 0.3]
    """
    names, units = channels_of(y, "y")
    y = as_records(y, u)
    design = design_of(u, dt, y.shape[1], t0)
    if isinstance(noise_cov, str) and noise_cov != "colored":
        raise ValueError(f'noise_cov may be "colored", but is {noise_cov!r}')
    if inputs is None and not isinstance(noise_cov, str | NoiseSpectrum):
        frf = _least_squares(design, y, noise_cov)
    else:
        frf = _line_by_line(
            design, y, None if inputs is None else as_records(inputs, u), noise_cov, dt
        )
    if hold:
        frf = _without_hold(frf, design, dt, inputs is not None)
    return replace(frf, outputs=names, output_units=units)


def _least_squares(design: Design, y: Any, noise_cov: Any) -> FRF:
    """The estimate under white noise."""
    if noise_cov is None:
        cov, level = None, pooled_level(design, y.shape[2])
    else:
        cov, level = to_device(noise_covariance(noise_cov, y.shape[2])), NoiseLevel()
    if design.sampling.period is None:
        frf = _from_leaky(design, y, cov, level)
    else:
        frf = _from_folded(design, *fold(y, design.sampling.period, cov is None), cov, level)
    if not is_traced(frf.response) and not frf.valid:
        require_finite(y, "y")
        raise ValueError("y is too large or small to square in this precision: change its units")
    # Put back the frequencies and the factors of Z from `design`. They do not depend on y, so they
    # can stay concrete under a trace, and a fit can then simplify its weights.
    noise = replace(frf._noise, right=design.right, coupling=design.coupling)
    return replace(frf, omega=design.omega, _noise=noise)


def _line_by_line(design: Design, y: Any, inputs: Any, noise_cov: Any, dt: Scalar) -> FRF:
    """The estimate with a covariance for each line, and from measured inputs if there are any."""
    n_y, signals, channels = y.shape[2], y, design.right.shape[1]
    if inputs is not None:
        if not is_traced(inputs):
            require_finite(inputs, "inputs")
        more = channels > inputs.shape[2] and design.coupling is None and design.pattern is None
        if inputs.shape[1] != y.shape[1] or not (more or channels == inputs.shape[2]):
            raise ValueError(
                f"inputs has shape {inputs.shape}, but needs the {y.shape[1]} samples of y, and a "
                f"channel for each of the multisine's {channels}; whole periods allow fewer"
            )
        signals = namespace(y, inputs).concatenate([y, inputs], axis=2)
    response, right = _least_squares(design, signals, 1.0).filled().response, design.right
    if inputs is not None:
        response, right = ratio(design, response, n_y)
    if noise_cov is None or isinstance(noise_cov, str):
        level, width = level_by_line(design, n_y)
        cov = between_periods(design, signals, response, width)
        cov = floor_covariance(cov, jax.lax.stop_gradient((y**2).mean(axis=(0, 1))))
    else:
        cov, level = (
            at_lines(noise_cov, response, design.omega, dt, inputs is not None),
            NoiseLevel(),
        )
    noise = to_device(replace(design.noise(cov), right=right))
    if not is_traced(response) and not np.isfinite(np.asarray(response)).all():
        raise ValueError("the multisine does not reach every input: are they the right channels?")
    return FRF(design.omega, masked(response, noise.mask, np.nan), noise, level, False)


def _without_hold(frf: FRF, design: Design, dt: Scalar, looped: bool) -> FRF:
    if is_traced(dt) or (not is_traced(frf.omega) and np.asarray(frf.omega)[-1] * dt >= np.pi):
        raise ValueError("hold=True needs a concrete dt, and lines below the Nyquist frequency")
    gain = hold_gain(local(frf.omega)[:, None, None] * float(dt) / (2 * np.pi))
    noise = replace(frf._noise, right=to_device(local(frf._noise.right) * gain))
    frf = replace(frf, response=frf.response / gain, _noise=noise, exact=False)
    kind = "white" if frf.output_factor is not None else "colored"
    return replace(
        frf, measurement=held_record(design, float(dt), noise.right, frf.std, kind, looped)
    )


def as_records(y: ArrayLike, u: Multisine) -> Any:
    """The outputs as (m, samples, n_y). NaN is left to be found from the result, at no cost."""
    require_multisine(u)
    # Records that are on a device already stay there.
    ready = isinstance(y, jax.Array) and y.dtype == real_dtype()
    records: Any = y if ready else measured(y, "y", finite=False)
    given, m = records.shape, u.n_experiments
    if records.ndim == 1 and m == 1:
        records = records[None, :, None]
    elif records.ndim == 2:
        records = records[:, :, None] if len(records) == m else records[None]
    if records.ndim != 3 or len(records) != m or not records.size:
        raise ValueError(
            f"y has shape {given}, but its axes must be (experiments, samples, outputs) with "
            f"{m} experiments, as in u; are the axes swapped?"
        )
    if records.shape[2] > records.shape[1] and records.shape[2] > 8:
        raise ValueError(
            f"y of shape {given} has more outputs than samples: its axes must be (experiments, "
            "samples, outputs); are the axes swapped?"
        )
    return records


def floor_covariance(cov: AnyArray, power: AnyArray) -> Any:
    """Keep (..., n_y, n_y) positive definite for noise-free, repeated or all-zero outputs.

    The floor is the rounding error of outputs whose mean square is `power`, (n_y,).
    """
    xp, eps = namespace(cov, power), epsilon()
    largest = xp.where(power.max() > 0, power.max(), 1.0)
    rounding = (32 * eps) ** 2 * xp.where(power > 0, power, largest)
    rounding = xp.maximum(rounding, float(np.finfo(power.dtype).tiny))
    floor = rounding.reshape((1,) * (cov.ndim - 2) + (-1,)) + 32 * eps * diagonal(cov).real
    return cov + floor[..., None] * np.eye(len(power), dtype=bool)[(None,) * (cov.ndim - 2)]


def _assemble(
    design: Design, scaled: Array, scatter: Array, cov: Array | None, level: NoiseLevel
) -> FRF:
    """The FRF from G·right and the sum of the residuals' outer products."""
    if cov is None:
        n_vectors = design.mixing.shape[2] * design.sampling.n_samples
        power = (scaled * scaled.conj()).real.sum(axis=(0, 2)) / n_vectors
        cov = floor_covariance(scatter / level.dof, jax.lax.stop_gradient(power))
    noise = design.noise(cov)
    response = small_product(scaled, design.right_inverse)
    sound = jnp.isfinite(noise.left).all() & jnp.isfinite(response).all()
    response = masked(response * jnp.where(sound, 1, jnp.nan), noise.mask, np.nan)
    return FRF(design.omega, response, noise, level)


def _scatter(residual: Array) -> Array:
    """Σ r rᵀ over every axis but the last."""
    rows = residual.reshape(-1, residual.shape[-1])
    return einsum("ka,kb->ab", rows, rows.conj()).real


@kernel("level")
def _from_folded(
    design: Design, mean: Array, between: Array, cov: Array | None, level: NoiseLevel
) -> FRF:
    """The FRF from the mean period and the scatter about it, by one FFT, as in Theorem 3.

    The residual is summed from its parts. Subtracting the fitted power from the total would lose
    noise below 1e-8 of the signal.
    """
    grid, n, period = design.sampling, design.sampling.n_samples, mean.shape[1]
    spectrum = jnp.fft.rfft(mean.swapaxes(1, 2)).transpose(2, 0, 1)
    mirrored = 2 * grid.bins > period
    bins = jnp.where(mirrored, period - grid.bins, grid.bins)
    # Scaled so that the squared moduli add up to the energy of the whole record.
    real_bin = 2 * np.arange(len(spectrum)) % period == 0
    spectrum = spectrum * np.sqrt(np.where(real_bin, n, 2 * n) / period**2)[:, None, None]
    outputs = spectrum[bins].swapaxes(1, 2)
    outputs = jnp.where(mirrored[:, None, None], outputs.conj(), outputs)
    scaled = small_product(outputs, adjoint(design.mixing))
    misfit = (outputs - small_product(scaled, design.mixing)).swapaxes(1, 2)
    return _assemble(
        design, scaled, between + _scatter(scattered(spectrum, bins, misfit)), cov, level
    )


@kernel("level")
def _from_leaky(design: Design, y: Array, cov: Array | None, level: NoiseLevel) -> FRF:
    """The FRF of a record with leakage, by the normal equations, a span of samples at a time."""
    grid, factor = design.sampling, design.coupling
    assert factor is not None
    middle = grid.n_samples - 1
    unit = sinusoid_energy(len(design.omega), grid.n_samples, grid.dc) ** -0.5
    sums = sum_over_spans(lambda span, k: project(grid, span, 2 * k - middle), grid, y)
    rhs = to_reals(small_product(sums * unit, adjoint(design.mixing)), grid.dc)
    half = solve_lower(factor, rhs.reshape(-1, len(factor)).T)
    scaled = from_reals(solve_lower(factor, half, transposed=True).T.reshape(rhs.shape), grid.dc)
    fitted = small_product(scaled, design.mixing) * unit

    def residual_scatter(span: Array, k: AnyArray) -> Array:
        return _scatter(span - expand(grid, fitted, 2 * k - middle, span.shape[1]))

    return _assemble(design, scaled, sum_over_spans(residual_scatter, grid, y), cov, level)
