"""What the rest of msjax asks of an FRF. None of it is public."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, local, namespace
from msjax._labels import Labels
from msjax._linalg import inverse, small_product
from msjax._pair import Pair
from msjax._pytree import replace
from msjax._types import AnyArray, Scalar
from msjax.frf.measurement import Measurement
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.separable import Separable, separable
from msjax.frf.noise.weights import Weights
from msjax.frf.noise.whitener import Whitener
from msjax.signals.pattern import masked

_NO_ORIGIN = {"measurement": None, "_notes": (), **vars(Labels())}


class Internal:
    """The members of `FRF` that are for msjax's own use, and may change in any release."""

    omega: Array
    response: Array
    measurement: Measurement | None
    _noise: Whitener
    _level: NoiseLevel

    @property
    def has_dc(self) -> bool:
        """Whether the first line is DC, whose response is real; if joined, how many lines are."""
        return self._noise.dc

    @property
    def n_values(self) -> int:
        """How many real numbers were measured: d = n_u·n_y·(2M + 1), or with 2M if no DC."""
        return self._noise.n_values(*self.response.shape[-3:])

    @property
    def mask(self) -> Any:
        """`measured` as (lines, 1 or n_y, n_u), or None if every entry was."""
        return self._noise.mask

    @property
    def _measured(self) -> np.ndarray:
        return np.broadcast_to(True if self.mask is None else self.mask, self.response.shape[-3:])

    @property
    def _n_normals(self) -> int:
        """The length of each output's whitened error."""
        return self._noise.rank * (2 * len(self.omega) - self.has_dc)

    def filled(self) -> Self:
        """A copy with zeros for the NaN of unmeasured entries, as every sum over them needs."""
        if self.mask is None:
            return self
        response = local(self.response)
        xp, mask = namespace(response, self.mask), self.mask[(None,) * (response.ndim - 3)]
        return replace(self, response=xp.where(mask | ~xp.isnan(response), response, 0))

    @property
    def noise_level(self) -> NoiseLevel:
        """The law of a sum of whitened squares, with its quantiles and tests."""
        return self._level

    def whiten(self, error: AnyArray) -> Any:
        """An error (..., lines, n_y, n_u) as independent unit normals (..., n_y, reals)."""
        return self._noise.whiten(error)

    def whiten_parts(self, error: Pair) -> tuple[Any, ...]:
        """The values of `whiten` in separate blocks, from an error with the lines last."""
        return self._noise.whiten_parts(error)

    def weigh(self, error: AnyArray) -> Any:
        """W·E, such that the cost of an error E is Re Σ conj(E)·weigh(E), with leakage too.

        Summed over one line, Re conj(∂G)·weigh(E) is that line's score.
        """
        return self._noise.weigh(error)

    def rounding_variance(self) -> Any:
        """The variance of a whitened error that a fit's rounding alone may leave."""
        return epsilon() ** 1.4 * (self.whiten(self.response) ** 2).mean()

    def weights(self) -> Weights:
        """W as a weight for each line on its own, which is exact unless they are `coupled`."""
        return self._noise.weights()

    @property
    def is_coupled(self) -> bool:
        """Whether leakage correlates the lines."""
        return self._noise.is_coupled

    def separable_weights(self) -> Separable | None:
        """W as a number for each line times one constant matrix, if it is known to be that."""
        if self.is_coupled:
            return None
        return separable(self.weights(), self.output_factor is not None)

    def error_moments(self) -> tuple[Any, Any]:
        """E|e|² and E e² of each entry, both (lines, n_y, n_u)."""
        return self._noise.moments()

    def draw_error(self, key: Array) -> Array:
        """A random error with this covariance, (lines, n_y, n_u)."""
        n_y = self.response.shape[1]
        white = jax.random.normal(key, (n_y, self._n_normals), self.omega.dtype)
        return self._noise.color(white)

    @property
    def output_factor(self) -> Any:
        """The real matrix that whitens the outputs, if one serves all lines; otherwise None."""
        left = self._noise.left
        return (
            local(left)[0]
            if left is not None and len(left) == 1 and left.dtype.kind == "f"
            else None
        )

    def with_output_factor(self, factor: AnyArray | None) -> Self:
        """The same data with another `output_factor`. None leaves the outputs as they are."""
        left = None if factor is None else factor[None]
        return replace(self, _noise=replace(self._noise, left=left))

    def with_response(self, response: AnyArray) -> Self:
        """Other data with the same law of error, and no record of where they came from."""
        return replace(self, response=response, **_NO_ORIGIN)

    def bare(self) -> Self:
        """The data and their weights alone, so that no kernel is compiled again for the rest."""
        noise = self._noise.with_one_left() if isinstance(self._noise, Whitener) else self._noise
        return replace(self, _noise=noise, _level=NoiseLevel(), exact=True, **_NO_ORIGIN)

    def scatter_ratio(self) -> Any:
        """(lines,) the variance between realisations over the one stated; None if unmeasured."""
        found = self.measurement
        if found is None or found.distortion_std is None:
            return None
        noise, distortion = local(found.noise_std), local(found.distortion_std)
        stated = self.error_moments()[0] ** 0.5
        ratio = masked((noise / stated) ** 2 + (distortion / stated) ** 2, self.mask, 0)
        return ratio.sum(axis=(1, 2)) / self._measured.sum(axis=(1, 2))

    def in_units(self, omega: Scalar, outputs: AnyArray, inputs: AnyArray) -> Self:
        """The FRF of G' over ω', where ω = `omega` · ω' and G = `outputs` · G' · diag(`inputs`).

        `outputs` is a vector or, but for Bode data, may be a real matrix.
        """
        response = self.response / inputs[None, None]
        if outputs.ndim == 1:
            response = response / outputs[None, :, None]
        else:
            response = small_product(inverse(outputs), response)
        noise = self._noise.in_units(outputs, inputs)
        return replace(self.with_response(response), omega=self.omega / omega, _noise=noise)
