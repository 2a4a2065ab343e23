"""A model with a set of plants around it."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msjax._arrays import dot, frequencies, is_traced, local, namespace, to_device, to_host
from msjax._labels import Labelled, Labels
from msjax._linalg import adjoint, solve_stack
from msjax._pytree import pytree, replace, static
from msjax._types import ArrayLike
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF, require_complete
from msjax.models.model import HasModel, Model, model_of, response_of
from msjax.uncertainty.misfit import interpolated


@pytree
class Cover(Labelled):
    """A fit with a set of plants around it, from `cover`. Print it for its size and assumptions.

    The set has every plant G + L·Δ·R, where G is the model, L and R are its `weights`, and Δ is any
    stable system whose largest singular value is at most 1. `Loop` and `tune` take the whole set,
    and the plots draw it. Anywhere else a cover stands for its model.

    Attributes:
        fit: The fit or the model, as it was given.
        level: The confidence that the set holds the plant.
        band: The lowest and the highest measured line, in rad/s.
        notes: What was assumed, and what was set aside, in plain words.

    Examples:
        >>> omega = np.geomspace(0.1, 30, 200)
        >>> plant = ms.TransferFunction([1], [0.05, 1.05, 1])
        >>> frf = ms.FRF.from_response(omega, plant.response(omega), std=1e-3)
        >>> cover = ms.cover(ms.identify(frf, 1), frf)  # The model lacks a pole.
        >>> print(cover.contains(plant, omega).all())
        True
    """

    fit: Fit | Model
    _omega: Float[Array, " nodes"]
    # The logarithms of the diagonals of L and of R at `_omega`, side by side.
    _logs: Float[Array, "nodes channels"]
    level: float = static()
    band: tuple[float, float] = static()
    notes: tuple[str, ...] = static()

    @property
    def model(self) -> Model:
        """The model at the centre of the set."""
        return self.fit.model if isinstance(self.fit, Fit) else self.fit

    @property
    def _labels(self) -> Labels:  # type: ignore[override]
        return self.fit._labels

    def _shape(self) -> tuple[int, ...]:
        return self.fit._shape()

    def _labelled(self, labels: Labels) -> "Cover":
        return replace(self, fit=self.fit._labelled(labels))

    def radius(self, omega: ArrayLike) -> Float[Array, " lines"]:
        """Give the largest singular value of the error of any plant in the set.

        Channels with smaller errors get less than this; see `weights`.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s, within the measured band or outside it.

        Returns:
            (lines,) the radius, in the units of the response.

        Raises:
            ValueError: If `omega` is not a vector of finite real numbers.

        Examples:
            >>> omega = np.geomspace(0.1, 10, 50)
            >>> model = ms.TransferFunction([1], [1, 1])
            >>> frf = ms.FRF.from_response(omega, model.response(omega) + 0.1, std=1e-6)
            >>> print(ms.cover(model, frf).radius([1.0]).round(2))
            [0.1]
        """
        left, right = sides_of(self, abs(frequencies(omega)))
        xp = namespace(left, right)
        return to_device(xp.linalg.norm(left, 2, axis=(1, 2)) * right.real.max(axis=(1, 2)))

    def weights(
        self, omega: ArrayLike
    ) -> tuple[Complex[Array, "lines n_y n_y"], Complex[Array, "lines n_u n_u"]]:
        """Give L and R, for which the plants are G + L·Δ·R with ‖Δ‖ ≤ 1.

        They are diagonal and real, except for L below the measured band.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s.

        Returns:
            L as (lines, n_y, n_y), and R as (lines, n_u, n_u).

        Raises:
            ValueError: If `omega` is not a vector of finite real numbers.

        Examples:
            >>> omega = np.geomspace(0.1, 10, 50)
            >>> model = ms.TransferFunction([1], [1, 1])
            >>> frf = ms.FRF.from_response(omega, model.response(omega) + 0.1, std=1e-6)
            >>> left, right = ms.cover(model, frf).weights([1.0])
            >>> print(abs(left @ right).round(2))
            [[[0.1]]]
        """
        return to_device(sides_of(self, abs(frequencies(omega))))

    def contains(
        self, plant: Model | HasModel | FRF, omega: ArrayLike | None = None
    ) -> Bool[Array, " lines"]:
        """Test at which frequencies a plant lies in the set.

        The set holds the plant behind an FRF, and not the noise of each line.

        This is a kernel: it works under `jit` and `vmap`.

        Args:
            plant: A model, a fit or an FRF.
            omega: For a model, (lines,) frequencies in rad/s. An FRF is tested at its own lines.

        Returns:
            (lines,) flags.

        Raises:
            ValueError: If the channels differ, or `omega` is missing for a model or given for an
                FRF.

        Examples:
            >>> omega = np.geomspace(0.1, 10, 50)
            >>> model = ms.TransferFunction([1], [1, 1])
            >>> frf = ms.FRF.from_response(omega, model.response(omega) + 0.1, std=1e-6)
            >>> print(ms.cover(model, frf).contains(1.5 * model, [0.2, 8.0]))
            [False  True]
        """
        if isinstance(plant, FRF) != (omega is None):
            raise ValueError("give omega for a model, and none for an FRF, which has its own lines")
        if isinstance(plant, FRF):
            require_complete(plant, "contains")
            lines, response = local(plant.omega), local(plant.response)
        else:
            lines = abs(frequencies(omega))  # type: ignore[arg-type]
            response = local(model_of(plant).response(lines))
        if response.shape[1:] != self._shape():
            raise ValueError(
                f"the plant has (outputs, inputs) = {response.shape[1:]}, but the cover has "
                f"{self._shape()}: pick the same channels"
            )
        (left, right), error = sides_of(self, lines), response - local(self.model.response(lines))
        delta = solve_stack(right, adjoint(solve_stack(left, error)))
        return to_device(namespace(delta).linalg.norm(delta, 2, axis=(1, 2)) <= 1)

    def __repr__(self) -> str:
        return f"Cover({self.model!r}, level={self.level:g})"

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return "\n".join([repr(self), size_in_words(self), *self.notes])


def size_in_words(cover: Cover) -> str:
    """The radius within the band relative to the model's gain, in units that suit the channels."""
    omega = to_host(cover._omega)
    omega = omega[omega <= cover.band[1]]
    left, right = diagonals_of(to_host(cover), omega)
    scaled = to_host(cover.model.response(omega)) / (left[:, :, None] * right[:, None])
    share = 100 / np.maximum(np.linalg.norm(scaled, 2, axis=(1, 2)), 1e-30)
    return (
        f"The radius is {np.median(share):.3g} % of the gain in the median, and at most "
        f"{share.max():.3g} %, at {omega[share.argmax()] / (2 * np.pi):.4g} Hz."
    )


def diagonals_of(cover: Cover, omega: Any) -> tuple[Any, Any]:
    """(lines, n_y) and (lines, n_u): L and R, which below the band are those of its lowest line."""
    logs = interpolated(omega, local(cover._omega), local(cover._logs), onwards=True)
    values, n_y = namespace(logs).exp(logs), cover._shape()[0]
    return values[:, :n_y], values[:, n_y:]


def sides_of(cover: Cover, omega: Any) -> tuple[Any, Any]:
    """L and R at frequencies that are not negative."""
    xp, (n_y, n_u), lowest = namespace(cover, omega), cover._shape(), local(cover._omega)[:1]
    left, right = diagonals_of(cover, omega)
    left, right = (
        x[:, :, None] * np.eye(n, dtype=np.complex64)[None] for x, n in [(left, n_y), (right, n_u)]
    )
    if xp is np and (omega >= lowest).all():
        return left, right
    # Below the band the error keeps its ratio to the model, G(ω)·G(ω₁)⁻¹·L, which lets it grow only
    # along the directions that integrate. The inverse leaves out any direction in which the model
    # is smaller than the error at the lowest line ω₁.
    values = response_of(cover.model, xp.concatenate([lowest, xp.minimum(omega, lowest)]))
    rows, columns = diagonals_of(cover, lowest)
    first = values[0] / (rows.T * columns)
    inverted = adjoint(solve_stack(dot(first, adjoint(first)) + np.eye(n_y, dtype=bool), first))
    return left + dot((values[1:] - values[:1]) / columns[None], inverted[None]), right
