"""Noise whose covariance varies with frequency."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Complex, Float

from msjax._arrays import (
    band_of,
    count,
    epsilon,
    frequencies,
    is_traced,
    local,
    namespace,
    numeric,
    scalar,
    to_device,
    to_host,
)
from msjax._linalg import adjoint, diagonal, noise_covariance, small_product
from msjax._pytree import built, pytree, set_fields
from msjax._types import ArrayLike, Scalar
from msjax.frf.frf import FRF, require_frf
from msjax.models.algebra.operations import System, system_of
from msjax.models.sampled.system import DiscreteSystem, period_of

# Convention: a filter is tabulated from _LOWEST times the Nyquist frequency, which is the first
# line of a record of two million samples.
_LOWEST = 1e-6


@pytree
class NoiseSpectrum:
    """Stationary Gaussian noise of any colour. It is accepted wherever `noise_cov` is.

    White noise whose samples have the covariance Σ has Σ at every frequency. So the covariance of
    the samples is the mean of the spectrum up to the Nyquist frequency, and a spectrum belongs to
    one sampling rate. A line above the Nyquist frequency meets the noise at its alias.

    Between the given frequencies, variances are interpolated on logarithmic axes, and correlations
    linearly in log ω. Beyond them the nearest value holds.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        omega: (lines,) ascending frequencies in rad/s.
        covariance: The outputs' noise at each, in squared units: (lines,) for every output alike,
            (lines, n_y), or Hermitian matrices (lines, n_y, n_y).
        inputs: The noise on the inputs, likewise, or one number. It is what differs between an
            input as it is known and as it acts, and is independent of the outputs' noise. Through
            a plant G it adds G·`inputs`·Gᴴ to theirs.

    Attributes:
        omega: (lines,) in rad/s.
        covariance: (lines, n, n), where n is 1 if every output is alike.
        inputs: (lines, n, n) for the inputs, or None.

    Raises:
        ValueError: If the frequencies do not ascend, or a covariance has the wrong shape or is not
            positive definite.

    Examples:
        >>> noise = ms.NoiseSpectrum([1.0, 100.0], [1e-2, 1e-6])
        >>> print(*(f"{x:.2g}" for x in noise.at([0.1, 10.0]).real.ravel()))
        0.01 0.0001
    """

    omega: Float[Array, " lines"]
    covariance: Complex[Array, "lines n n"]
    inputs: Complex[Array, "lines n n"] | None

    def __init__(
        self, omega: ArrayLike, covariance: ArrayLike, *, inputs: ArrayLike | None = None
    ) -> None:
        omega = frequencies(omega)
        if not is_traced(omega) and (omega[0] < 0 or (np.diff(omega) <= 0).any()):
            raise ValueError("omega must ascend from 0 or above, with no frequency twice: sort it")
        own = None if inputs is None else _matrices(inputs, len(omega), "inputs", zero=True)
        covariance = _matrices(covariance, len(omega), "covariance")
        set_fields(self, omega=omega, covariance=covariance, inputs=own)

    @staticmethod
    def of(frf: FRF, dt: Scalar | None = None, *, smooth: int = 1) -> "NoiseSpectrum":
        """Take the noise that an FRF was measured with, which is its `noise_cov`.

        That is all of Y − G·U, so it includes what noise on the inputs caused. With
        `noise="total"` it includes the distortion too, which longer records will not reduce.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            frf: An FRF from records. Pass `noise="auto"` to `measure_frf`, or it is white.
            dt: The sampling period in seconds. It is needed only for lines above the Nyquist
                frequency, in an FRF that did not come from `measure_frf`.
            smooth: The number of neighbouring lines to pool. An estimate scatters from line to
                line, and a design would seek out its dips and promise too much. About 9 prevents
                that, but also flattens any narrow peak of the noise.

        Returns:
            The spectrum at the FRF's lines, or at their aliases.

        Raises:
            ValueError: For Bode data, which do not say what the input was.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> frf = ms.sample_frf(0, plant, ms.design_multisine([1.0, 2.0]), 0.1, 200, 0.01)
            >>> print(ms.NoiseSpectrum.of(frf).at(1.5).real.round(3))
            [[[0.01]]]
        """
        require_frf(frf)
        if (found := frf.noise_cov) is None:
            raise ValueError(
                "these data have standard errors, but not the input that would turn those into "
                "noise: use an FRF from measure_frf, or give NoiseSpectrum a table"
            )
        omega, cov = local(frf.omega), local(found) + 0j
        xp = namespace(omega, cov)
        cov = xp.broadcast_to(cov, (len(omega), *cov.shape[-2:]))
        dt = getattr(frf.measurement, "dt", None) if dt is None else scalar(dt, "dt", positive=True)
        if dt is not None:
            omega, mirrored = folded(omega, dt)
            order = namespace(omega).argsort(omega)
            omega, cov = omega[order], xp.where(mirrored[:, None, None], cov.conj(), cov)[order]
        cov = pooled(omega, cov, min(count(smooth, "smooth"), len(omega)))
        return built(NoiseSpectrum, omega=omega, covariance=cov, inputs=None)

    @staticmethod
    def from_filter(
        system: System | DiscreteSystem,
        dt: Scalar,
        noise_cov: ArrayLike = 1.0,
        *,
        inputs: ArrayLike | None = None,
        n_lines: int = 4096,
    ) -> "NoiseSpectrum":
        """Tabulate white noise behind a filter H, as H·Σ·Hᴴ up to the Nyquist frequency.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            system: The filter. If it has one output, each of the plant's gets such noise. What a
                continuous one passes above the Nyquist frequency is left out.
            dt: The sampling period in seconds.
            noise_cov: The covariance Σ of the white samples that drive it: one number, (n,) or
                (n, n). H·Σ·Hᴴ is in squared output units.
            inputs: The variance of white noise on the plant's inputs: one number or (n_u,).
            n_lines: The size of the table. The default resolves a damping ratio of 0.01.

        Returns:
            The spectrum.

        Raises:
            ValueError: If the filter has fewer inputs than outputs, which leaves some combination
                of those without noise.

        Examples:
            >>> noise = ms.NoiseSpectrum.from_filter(ms.TransferFunction([1], [1, 1]), 0.1, 0.02)
            >>> print(noise.at(1.0).real.round(4))
            [[[0.01]]]
        """
        model, dt = system_of(system), scalar(dt, "dt", positive=True)
        (n_y, n_u), n = model._shape(), count(n_lines, "n_lines", minimum=2)
        own = period_of(model)
        if own is not None and not is_traced(own, dt) and not np.allclose(own, dt, 1e-6, 0):
            raise ValueError(f"dt is {dt:g} s, but the filter runs at {own:g} s: pass that")
        if n_u < n_y:
            raise ValueError(f"a filter with {n_y} outputs needs {n_y} inputs, but it has {n_u}")
        # The lines are spaced by ratio, more closely where a long record has most of its own.
        omega = np.pi / dt * _LOWEST ** (np.linspace(1, 0, n) ** 1.5)
        gains = local(model.response(omega))
        cov = small_product(small_product(gains, noise_covariance(noise_cov, n_u)), adjoint(gains))
        # A zero on the imaginary axis would leave no noise at all.
        floor = (
            epsilon() * diagonal(cov).real.max(axis=0)[None, None] * np.eye(n_y, dtype=bool)[None]
        )
        if inputs is not None:
            inputs = numeric(inputs, "inputs").reshape(1, -1) * np.ones((n, 1), bool)
        return NoiseSpectrum(omega, cov + floor, inputs=inputs)

    def at(self, omega: ArrayLike) -> Complex[Array, "lines n n"]:
        """Evaluate the spectrum of the outputs' noise.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s.

        Returns:
            The covariances (lines, n, n), where n is 1 if every output is alike.

        Raises:
            ValueError: If `omega` is not a finite vector.

        Examples:
            >>> print(ms.NoiseSpectrum([1.0, 4.0], [[1, 2], [1, 8]]).at(2.0).real.round(1))
            [[[1. 0.]
              [0. 4.]]]
        """
        return to_device(_interpolated(self.omega, self.covariance, abs(frequencies(omega))))

    def __repr__(self) -> str:
        if getattr(self.covariance, "ndim", 0) != 3:
            return "NoiseSpectrum(...)"
        text = f"lines={len(self.omega)}{band_of(self.omega)}"
        if not is_traced(self.covariance):
            variances = diagonal(to_host(self.covariance)).real
            text += f", variances {variances.min():.3g} to {variances.max():.3g}"
        return f"NoiseSpectrum({text}{', with input noise' * (self.inputs is not None)})"


# What `noise_cov` may be.
Noise: TypeAlias = ArrayLike | NoiseSpectrum


def folded(omega: Any, dt: Any) -> tuple[Any, Any]:
    """The aliases below the Nyquist frequency, and which of them are mirrored."""
    rate = 2 * np.pi / dt
    signed = omega - rate * namespace(omega, dt).round(omega / rate)
    return abs(signed), signed < 0


def sampled(noise: NoiseSpectrum, side: str, n: int, omega: Any, dt: Any) -> Any:
    """(lines, n, n): the noise that lines meet, on the "outputs" or the "inputs"."""
    table = local(getattr(noise, "covariance" if side == "outputs" else "inputs"))
    if table.ndim != 3 or table.shape[1] not in (1, n):
        raise ValueError(
            f"the noise spectrum has the shape {table.shape} for the {side}, but there are {n}"
        )
    alias, mirrored = folded(local(omega), dt)
    cov = _interpolated(local(noise.omega), table, alias)
    xp = namespace(cov, mirrored)
    cov = xp.where(mirrored[:, None, None], cov.conj(), cov)
    cov = xp.where((alias == 0)[:, None, None], cov.real, cov)
    return cov if cov.shape[1] == n else cov * np.eye(n, dtype=bool)[None]


def at_lines(noise: Noise, response: Any, omega: Any, dt: Any, measured: bool = False) -> Any:
    """The covariance of Y − G·U for a response (lines, n_y, n_u): one matrix, if it is white.

    With `measured`, the noise on the inputs is known to be a sensor's.
    """
    _, n_y, n_u = response.shape
    if not isinstance(noise, NoiseSpectrum):
        return noise_covariance(noise, n_y)
    cov = sampled(noise, "outputs", n_y, omega, dt)
    if noise.inputs is None:
        return cov
    if not (measured or is_traced(omega, dt)) and np.max(local(omega)) * dt > np.pi * (1 + 1e-6):
        raise ValueError(
            "above the Nyquist frequency, noise on the inputs has one effect if it drives the "
            "plant and another if it is a sensor's: add its effect to that of the outputs"
        )
    gains = local(response)
    inputs = sampled(noise, "inputs", n_u, omega, dt)
    return cov + small_product(small_product(gains, inputs), adjoint(gains))


def require_white(noise: object, what: str, remedy: str) -> None:
    if isinstance(noise, NoiseSpectrum):
        raise ValueError(f"{what} needs white noise, and not a NoiseSpectrum: {remedy}")


def _matrices(values: ArrayLike, n: int, name: str, *, zero: bool = False) -> Any:
    """(n, k, k), checked. With `zero` a channel may be free of noise."""
    table = numeric(values, name, dtype=complex)
    given = table.shape
    table = table * np.ones(n, bool) if not table.ndim else table
    if table.ndim < 3:
        table = table.reshape(len(table), 1, -1)
        table = table * np.eye(table.shape[2], dtype=bool)[None]
    if table.ndim != 3 or len(table) != n or table.shape[1] != table.shape[2]:
        raise ValueError(
            f"{name} has shape {given}, but must be ({n},), ({n}, channels) or ({n}, channels, "
            "channels), for as many frequencies"
        )
    if not is_traced(table):
        size = np.sqrt(abs(diagonal(table)))
        scaled = (
            table / np.where(size > 0, size, 1)[:, None] / np.where(size > 0, size, 1)[..., None]
        )
        least = np.linalg.eigvalsh(scaled)[:, 0] + (1e-9 if zero else 0)
        if (bad := (abs(scaled - adjoint(scaled)).max(axis=(1, 2)) > 1e-6) | (least <= 0)).any():
            raise ValueError(
                f"{name} is not Hermitian and positive definite at line {bad.argmax()}: give "
                "variances above 0, however small, and not decibels"
            )
    return table


def _interpolated(lines: Any, table: Any, omega: Any) -> Any:
    xp = namespace(lines, table, omega)
    if len(lines) == 1:
        return xp.broadcast_to(table, (len(omega), *table.shape[1:]))
    lines, table = xp.asarray(lines), xp.asarray(table)
    above = xp.clip(xp.searchsorted(lines, omega), 1, len(lines) - 1)
    low, high = lines[above - 1], lines[above]
    omega, safe = xp.clip(omega, low, high), xp.where(low > 0, low, high / 2)
    # A logarithmic axis has no place for DC, so the interval next to it is linear in ω.
    share = xp.log(xp.maximum(omega, safe) / safe) / xp.log(high / safe)
    share = xp.where(low > 0, share, omega / high)[:, None, None]
    variances = diagonal(table).real
    size = xp.where(variances > 0, variances, 1) ** 0.5
    sizes = size[:, None] * size[..., None]
    correlation = (1 - share) * (table / sizes)[above - 1] + share * (table / sizes)[above]
    return correlation * sizes[above - 1] ** (1 - share) * sizes[above] ** share


def pooled(omega: Any, cov: Any, width: int) -> Any:
    """The mean over neighbouring lines, less the power law that fits twice as many of them."""
    xp, n = namespace(omega, cov), len(omega)
    if width == 1:
        return cov
    near, far = (
        np.clip(np.arange(n) - k // 2, 0, n - k)[:, None] + np.arange(k)[None]
        for k in (width, min(2 * width + 1, n))
    )
    place = xp.log(xp.maximum(omega, omega[1] / 2))[..., None]
    centred = place[far] - place[far].mean(axis=1, keepdims=True)
    logs = xp.log(diagonal(cov).real + np.finfo(np.float32).tiny)
    slope = (centred * logs[far]).sum(axis=1) / (centred**2).sum(axis=1)
    size = xp.exp(slope[:, None] * (place[near] - place[:, None]) / 2)
    return (cov[near] / (size[:, :, None] * size[..., None])).mean(axis=1)
