"""A measured FRF as a plant, with what must be assumed between and beyond its lines."""

import numpy as np
from jaxtyping import Array

from msjax._arrays import constant, einsum, local, namespace, to_device, to_host
from msjax._pair import Pair
from msjax._pytree import pytree, static
from msjax.frf.frf import FRF
from msjax.models.model import Model

# d log |G| / d log ω < _INTEGRATOR_SLOPE at the lowest lines suggests a pole at zero, and causes a
# warning. Tried: at half this value, a lag whose corner is at twice the lowest frequency is wrongly
# warned of; at twice this value, a true integrator gets no warning.
_INTEGRATOR_SLOPE = -0.6


@pytree
class Measured(Model):
    """An FRF as a model: linear between its lines, an asymptote below them, and 1/ω² above.

    The strongest directions of the lowest line belong to the poles at zero. If those are more than
    the directions, they start again at the strongest.
    """

    lines: Array  # the frequencies in rad/s, without DC
    values: Array
    unstable_poles: int = static()
    rigid_body: int = static()
    integrators: int = static()
    delay: None = None
    _runs_on_host = True

    @staticmethod
    def of(frf: FRF, unstable_poles: int, rigid_body: int, integrators: int) -> "Measured":
        dc = int(frf.has_dc)
        if frf.omega.shape[-1] - dc < 2:
            raise ValueError("a loop on a measured FRF needs at least two lines: fit a model to it")
        lines, values = local(frf.omega)[..., dc:], local(frf.response)[..., dc:, :, :]
        return to_device(Measured(lines, values, unstable_poles, rigid_body, integrators))

    @property
    def _depth(self) -> int:
        return self.lines.ndim - 1

    def _shape(self) -> tuple[int, ...]:
        return self.values.shape[-2:]

    def _is_rational(self) -> bool:
        return False

    def _poles(self) -> Array:
        return namespace(self).zeros(2 * self.rigid_body + self.integrators, self.values.dtype)

    def _at(self, omega: Array) -> Pair:
        xp = namespace(self, omega)
        lines, values = self.lines, self.values
        k = xp.clip(xp.searchsorted(lines, omega), 1, len(lines) - 1)
        share = xp.clip((omega - lines[k - 1]) / (lines[k] - lines[k - 1]), 0, 1)[:, None, None]
        within = values[k - 1] * (1 - share) + values[k] * share
        above = xp.minimum(lines[-1] / omega, 1)[:, None, None] ** 2
        x = xp.minimum(omega / lines[0], 1)[:, None, None]
        below = sum(
            ((term * 1j**order).real[None] + 1j * x * (term * 1j**order).imag[None])
            / (1j * x) ** order
            for order, term in self._asymptotes()
        )
        return Pair.lines_last(xp.where(x < 1, below, within * above))

    def _asymptotes(self) -> list[tuple[int, Array]]:
        """The lowest line as a sum of terms, each with its number of poles at zero."""
        xp = namespace(self)
        lowest = constant(self.values[0])
        each = np.repeat([2, 1], [self.rigid_body, self.integrators])
        if not len(each):
            return [(0, lowest)]
        orders = np.bincount(np.arange(len(each)) % min(self._shape()), each).astype(int)
        left, sizes, right = xp.linalg.svd(lowest, full_matrices=False)
        terms, found = einsum("ik,k,kj->kij", left, sizes, right), []
        for order, term in zip(orders.tolist(), terms, strict=False):
            # Keep the nearest real matrix of rank one, as the residue of a pole at zero must be.
            left, sizes, right = xp.linalg.svd((term * 1j**order).real, full_matrices=False)
            found.append((order, sizes[0] * xp.outer(left[:, 0], right[0]) / 1j**order))
        return [*found, (0, lowest - sum(term for _, term in found))]

    def _describe(self) -> str:
        return f"lines={self.lines.shape[-1]}"

    def blind_spots(self) -> str:
        """What the lines cannot show, in words."""
        hz = to_host(self.lines) / (2 * np.pi)
        damping = np.diff(hz) / (hz[1:] + hz[:-1])
        return (
            f"The plant is known at {len(hz)} lines from {hz[0]:.4g} to {hz[-1]:.4g} Hz. Peaks are "
            "those at the lines, noise included. Crossovers are interpolated between the lines, "
            "extrapolated below them, and missed above them. A resonance can hide between two "
            f"lines if its damping is below {100 * damping[0]:.2g} % at the lowest or "
            f"{100 * damping[-1]:.2g} % at the highest. Stability assumes "
            f"unstable_poles={self.unstable_poles}, rigid_body={self.rigid_body}, "
            f"integrators={self.integrators}, and no resonance outside the band."
        )

    def doubts(self, loop: np.ndarray, lacks_alias: bool) -> list[str]:
        """Warnings that the assumptions in `blind_spots` fail, given L at the first lines.

        `lacks_alias` says that the loop is sampled behind a hold, with no lines above its band.
        """
        (lines, values), found = (x[: len(loop)] for x in to_host((self.lines, self.values))), []
        difference = np.linalg.det(np.eye(loop.shape[1])[None] + loop)
        turns = np.abs(np.angle(difference[1:] * difference[:-1].conj()))
        if turns.max() > np.pi / 2:
            found.append(
                f"det(I + L) turns by {np.degrees(turns.max()):.0f}° between two lines near "
                f"{lines[turns.argmax()] / (2 * np.pi):.4g} Hz, so the peak there may be higher "
                "and the verdict on stability wrong. Measure more lines, or use a fitted model."
            )
        if (last := np.abs(np.linalg.eigvals(loop[-1])).max()) >= 1:
            found.append(
                "The loop's gain is above one at the highest line, so its stability is decided "
                "where nothing was measured. Measure a wider band, or lower the gain."
            )
        # If the plant falls as 1/ω, all aliases make the gain at the Nyquist frequency π²/4 times
        # as large.
        elif lacks_alias and last * np.pi**2 / 4 >= 1:
            found.append(
                f"The loop's gain is {last:.2g} at the highest line, and aliases that were not "
                "measured can more than double it, so the loop may be unstable. Measure above the "
                "Nyquist frequency too, or use a fitted model."
            )
        # The slope is fitted up to three times the lowest frequency, on at most a quarter of the
        # lines.
        few = max(2, min(len(lines) // 4, int(np.searchsorted(lines, 3 * lines[0]))))
        sizes = np.linalg.norm(values[:few], axis=(1, 2)) + np.finfo(float).tiny
        falling = np.polyfit(np.log(lines[:few]), np.log(sizes), 1)[0] < _INTEGRATOR_SLOPE
        if falling and not self.rigid_body + self.integrators:
            found.append(
                "The plant's gain is still falling at the lowest lines. If it has poles at zero, "
                "give rigid_body or integrators; otherwise measure lower lines."
            )
        return found
