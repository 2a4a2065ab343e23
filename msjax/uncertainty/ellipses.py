"""Where the true response lies: around the FRF, and around a model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msjax._arrays import confidence_level, epsilon, local, namespace, numeric, to_device
from msjax._pytree import pytree, static
from msjax._types import AnyArray, ArrayLike
from msjax.fitting.cost import ml_cost
from msjax.frf.frf import FRF, require_frf
from msjax.models.model import Model, shown


@pytree
class Ellipses:
    """A confidence ellipse in the complex plane for each entry of an FRF.

    Attributes:
        center: the estimate.
        major, minor: the semi-axes. They are equal over whole periods, and `minor` is 0 at DC.
        angle: of the major axis to the real axis, in radians.
        exact: whether the level is guaranteed at this record length.
    """

    center: Complex[Array, "lines n_y n_u"]
    major: Float[Array, "lines n_y n_u"]
    minor: Float[Array, "lines n_y n_u"]
    angle: Float[Array, "lines n_y n_u"]
    exact: bool = static()

    def contains(self, response: ArrayLike) -> Bool[Array, "lines n_y n_u"]:
        """Kernel. Whether each entry of a response at the FRF's lines lies in its ellipse."""
        response = numeric(response, "response", dtype=complex)
        center, major, minor, angle = map(local, jax.tree.leaves(self))
        if response.shape + (1,) * (3 - response.ndim) != center.shape:
            raise ValueError(f"response has shape {response.shape}, but the FRF {center.shape}")
        xp = namespace(self, response)
        error = (response.reshape(center.shape) - center) * xp.exp(-1j * angle)
        # At DC the ellipse is a segment, which needs a width for rounding errors.
        minor = xp.maximum(minor, epsilon() ** 0.5 * major + 8 * epsilon() * xp.abs(center))
        return to_device((error.real / major) ** 2 + (error.imag / minor) ** 2 <= 1)

    def __repr__(self) -> str:
        return f"Ellipses(shape={getattr(self.center, 'shape', ())}, exact={self.exact})"


@pytree
class ModelErrorBound:
    """Bounds on the difference between a model and the true response at the excited lines.

    Attributes:
        weighted: on its norm weighted by the FRF's inverse covariance, as in √`ml_cost`.
        entrywise: on the modulus of every entry at once.
        exact: whether the level is guaranteed at this record length.
    """

    weighted: Float[Array, ""]
    entrywise: Float[Array, "lines n_y n_u"]
    exact: bool = static()

    def __repr__(self) -> str:
        weighted, entrywise = jax.tree.map(shown, (self.weighted, self.entrywise))
        return f"ModelErrorBound(weighted={weighted}, entrywise={entrywise}, exact={self.exact})"


def frf_ellipses(frf: FRF, level: float = 0.95, *, simultaneous: bool = False) -> Ellipses:
    """Kernel. Ellipses that hold the true response with probability `level`.

    Args:
        simultaneous: hold all entries at once with at least that probability, in place of each
            entry on its own with exactly that.
    """
    require_frf(frf)
    frf.noise_level.require_scale("a confidence ellipse")
    parts = np.where(np.arange(len(frf.omega)) < frf.has_dc, 1, 2)[:, None, None]
    at_once = int(frf.measured.sum()) if simultaneous else 1
    squared_radius = frf.noise_level.entry_quantile(parts, confidence_level(level), at_once)
    major, minor, angle = _axes(frf, squared_radius)
    return to_device(Ellipses(frf.response, major, minor, angle, _is_exact(frf)))


def model_error_bound(frf: FRF, model: Model, level: float = 0.95) -> ModelErrorBound:
    """Kernel. How far `model` can be from the true response, with probability at least `level`.

    The weighted bound is √quantile + √`ml_cost`, by the triangle inequality through the estimate.
    It holds for any model: one fitted to these data, at a local minimum, or of a wrong structure.
    """
    cost = local(ml_cost(frf, model))
    frf.noise_level.require_scale("a bound on the model error")
    n_y = frf.response.shape[1]
    quantile = frf.noise_level.error_quantile(frf.n_values, n_y, confidence_level(level))
    misfit = abs(local(frf.response) - local(model.response(frf.omega)))
    weighted, entrywise = quantile**0.5 + cost**0.5, misfit + _axes(frf, quantile)[0]
    return to_device(ModelErrorBound(weighted, entrywise, _is_exact(frf)))


def _is_exact(frf: FRF) -> bool:
    return frf.exact and frf.noise_level.has_exact_law


def _axes(frf: FRF, squared_radius: float | AnyArray) -> tuple[Any, Any, Any]:
    """The semi-axes and angle of the shadow that a ball of whitened errors casts on each entry."""
    variance, pseudo = frf.error_moments()
    xp = namespace(variance, pseudo)
    # Substituted before the modulus and the roots, which have no derivative at zero.
    circular = pseudo == 0
    pseudo = xp.where(circular, 1, pseudo)
    excess = xp.where(circular, 0, xp.abs(pseudo))
    flat = variance - excess <= 8 * epsilon() * variance
    minor = xp.sqrt(squared_radius * xp.where(flat, 1, variance - excess) / 2) * ~flat
    return xp.sqrt(squared_radius * (variance + excess) / 2), minor, xp.angle(pseudo) / 2
