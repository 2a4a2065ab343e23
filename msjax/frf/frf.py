"""An estimated frequency response with its covariance."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msjax._arrays import (
    ArrayLike,
    band_of,
    dot,
    frequencies,
    is_traced,
    measured,
    namespace,
    numeric,
    to_device,
)
from msjax._linalg import adjoint, inverse, small_product
from msjax._pytree import over_stack, pytree, static
from msjax.frf.level import NoiseLevel
from msjax.frf.noise import Noise

# A dense complex covariance of this side takes 1 GB.
_MAX_DENSE_COVARIANCE = 8192


@pytree
class FRF:
    """An estimate of the frequency response at the excited lines, and the law of its error.

    It comes from `estimate_frf`, `measure_frf`, `sample_frf` or `FRF.from_response`.

    Attributes:
        omega: (lines,) in rad/s, with 0 first if DC was excited.
        response: (lines, n_y, n_u).
        exact: whether the covariance is exact at this record length under the noise model (up to
            the estimate of Σ), as opposed to an approximation.
        measurement: what `measure_frf` found in the records; otherwise None.
    """

    omega: Float[Array, " lines"]
    response: Complex[Array, "lines n_y n_u"]
    _noise: Noise
    _level: NoiseLevel = static(default=NoiseLevel())
    exact: bool = static(default=True)
    measurement: Any = None

    @staticmethod
    def from_response(omega: ArrayLike, response: ArrayLike, std: ArrayLike | None = None) -> "FRF":
        """Kernel. An FRF from Bode data, with errors taken as independent and circular.

        Args:
            omega: (lines,) ascending, in rad/s. A DC line, first, must be concrete to be seen;
                only its real part counts.
            response: complex (lines, n_y, n_u); (lines, n_y) for one input; (lines,) for SISO.
            std: √E|error|² of each entry: one number, one a line, or the shape of `response`.
                Without it all lines weigh the same, channels are scaled to a common size, and a
                fit takes the noise level from its own residual.
        """
        omega = frequencies(omega)
        given = measured(response, "response", dtype=complex)
        if given.ndim > 3 or (given.shape or (1,))[0] != len(omega):
            raise ValueError(
                f"response has shape {given.shape}, but its axes must be (lines, outputs, inputs) "
                f"with {len(omega)} lines; are they swapped?"
            )
        values = given.reshape(given.shape + (1,) * (3 - given.ndim))
        dc = False
        if not is_traced(omega):
            if omega[0] < 0 or (np.diff(omega) <= 0).any():
                raise ValueError(
                    "omega must be non-negative and strictly ascending: sort the lines"
                )
            dc = bool(omega[0] == 0)
        if dc:
            values = namespace(values).concatenate([values[:1].real, values[1:]])
        if std is None:
            spread, level = _channel_sizes(values), NoiseLevel("unknown")
        else:
            spread, level = numeric(std, "std"), NoiseLevel()
            if spread.shape not in [
                (),
                (len(omega),),
                (len(omega), 1, 1),
                given.shape,
                values.shape,
            ]:
                raise ValueError(
                    f"std has shape {spread.shape}: give one number, one a line, or {given.shape}"
                )
            if not is_traced(spread) and (spread <= 0).any():
                raise ValueError("std must be positive everywhere; leave it out if it is unknown")
            spread = spread.reshape(spread.shape + (1,) * (3 - spread.ndim))
        parts = np.where(np.arange(len(omega)) < dc, 1.0, 2.0)[:, None, None]
        weight = namespace(spread).broadcast_to(np.sqrt(parts) / spread, values.shape)
        return to_device(FRF(omega, values, Noise(weight=weight, dc=dc), level, exact=False))

    @property
    def std(self) -> Float[Array, "lines n_y n_u"]:
        """√E|error|² of each entry; NaN for Bode data that came without one."""
        variance, _ = over_stack(Noise.moments, self._noise, self.response.ndim - 3)
        scale = np.nan if self._level.source == "unknown" else 1.0
        return to_device(scale * namespace(variance).sqrt(variance))

    @property
    def noise_cov(self) -> Array | None:
        """Σ, given or estimated: (n_y, n_y), or (lines, n_y, n_y) if it varies by line.

        None for Bode data.
        """
        if self._noise.left is None:
            return None
        factor = inverse(self._noise.left)
        cov = small_product(factor, adjoint(factor))
        return to_device(cov if self._level.source == "per_line" else cov[..., 0, :, :])

    @property
    def noise_dof(self) -> float:
        """The degrees of freedom of `noise_cov`: infinite if given, complex ones if coloured."""
        return self._level.dof

    @property
    def valid(self) -> Bool[Array, ""]:
        """False in a traced lane whose input was bad, where `response` is NaN."""
        xp = namespace(self.response)
        return to_device(xp.isfinite(xp.asarray(self.response)).all(axis=(-3, -2, -1)))

    def stacked(self) -> Complex[Array, "rows n_y"]:
        """Kernel. The paper's stacking [G(0), G(−iω₁), G(iω₁), …]ᵀ, without G(0) if no DC."""
        return to_device(stack(self.response, self._noise.dc))

    def covariance(self) -> Complex[Array, "d d"]:
        """Kernel. The covariance of the column-major vec of `stacked()`: Σ ⊗ Z⁻¹ if white."""
        if self.response.ndim > 3:
            return over_stack(FRF.covariance, self, self.response.ndim - 3)
        size, n_y = n_reals(self), self.response.shape[1]
        if size > _MAX_DENSE_COVARIANCE:
            raise ValueError(
                f"the covariance would be {size}×{size}, above the limit of "
                f"{_MAX_DENSE_COVARIANCE}: use frf.std, or ml_cost to weigh a residual"
            )
        unit = namespace(self._noise).eye(size, dtype=self.omega.dtype)
        errors = self._noise.color(unit.reshape(size, n_y, -1))
        columns = stack(errors, self._noise.dc).swapaxes(1, 2).reshape(size, size)
        scale = np.nan if self._level.source == "unknown" else 1.0
        return to_device(scale * dot(columns.T, columns.conj()))

    def __repr__(self) -> str:
        if getattr(self.response, "ndim", 0) < 3:
            return "FRF(...)"
        n_lines, n_y, n_u = self.response.shape[-3:]
        noise = {"known": "given", "pooled": "white, estimated", "per_line": "estimated per line"}
        return (
            f"FRF(lines={n_lines}{band_of(self.omega)}, outputs={n_y}, inputs={n_u}, noise "
            f"{noise.get(self._level.source, 'unknown')}, "
            f"{'exact' if self.exact else 'approximate'} covariance)"
        )


def require_frf(frf: Any) -> None:
    """Raise unless `frf` is an FRF, and a finite one if it is concrete."""
    if not isinstance(frf, FRF):
        raise ValueError(
            f"expected an FRF, but got a {type(frf).__name__}: make one with estimate_frf, "
            "measure_frf or FRF.from_response"
        )
    if frf.response.ndim != 3:
        raise ValueError("this FRF is a stack of several: use jax.vmap, or pick one of them")
    if not is_traced(frf.response) and not frf.valid:
        raise ValueError("the FRF holds NaN: estimate it outside jit to see the cause")


def n_reals(frf: FRF) -> int:
    """d, the number of real values in the estimate."""
    n_lines, n_y, n_u = frf.response.shape[-3:]
    return n_y * n_u * (2 * n_lines - frf._noise.dc)


def stack(response: Any, dc: bool) -> Any:
    """(..., lines, n_y, n_u) → (..., n_u (2M + dc), n_y), in the paper's order."""
    xp = namespace(response)
    blocks = xp.asarray(response).swapaxes(-1, -2)
    *batch, _, n_u, n_y = blocks.shape
    both = xp.stack([blocks.conj(), blocks], axis=-3).reshape(*batch, -1, n_y)
    return both[..., n_u * dc :, :]


def _channel_sizes(response: Any) -> Any:
    """A size for each output times one for each input, as (1, n_y, n_u)."""
    xp = namespace(response)
    power = (xp.abs(jax.lax.stop_gradient(response) if xp is not np else response) ** 2).mean(
        axis=0
    )
    sizes = xp.ones_like(power)
    for axis in (1, 0):
        mean = (power / sizes).mean(axis=axis, keepdims=True)
        sizes = sizes * xp.where(mean > 0, mean, 1.0)
    return xp.sqrt(sizes)[None]
