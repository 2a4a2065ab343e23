"""A model's poles as natural frequencies and damping ratios, with their standard errors."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array

from msjax._arrays import to_host
from msjax._frames import frame
from msjax._types import ArrayLike
from msjax.fitting.errors.spread import Spread
from msjax.fitting.result.shapes import Shapes, shapes_of
from msjax.models.model import Model


class _Table(NamedTuple):
    pole: np.ndarray
    frequency: np.ndarray
    frequency_std: np.ndarray
    damping: np.ndarray
    damping_std: np.ndarray


class Modes(_Table):
    """The modes of a fit: one for each real pole and each complex pair, by ascending frequency.

    It comes from `Fit.modes`, and unpacks as the five attributes below.

    A mode adds residue / (s − pole) to the response, and a complex mode adds the conjugate too. Its
    shapes are the column and the row of the residue through the largest entry, divided by that
    entry. They are complex in general, and NaN for a repeated pole such as a rigid body's.

    Attributes:
        pole: (modes,) in rad/s; the upper one of a pair.
        frequency: (modes,) the natural frequency, which is the pole's modulus, in rad/s.
        frequency_std: (modes,) its standard error in rad/s.
        damping: (modes,) the damping ratio. It is 1 for a stable real pole, negative for an
            unstable pole, and NaN at the origin.
        damping_std: (modes,) its standard error.

    Examples:
        >>> plant = ms.Modal([2.0], 0.05, [[1.0, -0.5]], [[1.0]])
        >>> omega = np.linspace(0.5, 4, 20)
        >>> modes = ms.identify(ms.FRF.from_response(omega, plant.response(omega), 0.01), 2).modes()
        >>> print(modes.damping.round(3), modes.shapes.real.round(3), modes.collinearity.round(3))
        [0.05] [[ 1.  -0.5]] [1.]
    """

    _origin: tuple[Model, Spread]

    def _of(self, model: Model, spread: Spread) -> Self:
        self._origin = model, spread
        return self

    @functools.cached_property
    def _shapes(self) -> Shapes:
        return shapes_of(*self._origin, self.pole)

    @property
    def residues(self) -> np.ndarray:
        """(modes, n_y, n_u) the residues, in the units of the response times rad/s."""
        return self._shapes.residues

    @property
    def output_shapes(self) -> np.ndarray:
        """(modes, n_y): how each mode shows at the outputs."""
        return self._shapes.outputs

    @property
    def input_shapes(self) -> np.ndarray:
        """(modes, n_u): how the inputs drive each mode."""
        return self._shapes.inputs

    @property
    def output_shapes_std(self) -> np.ndarray:
        """(modes, n_y) √E|error|² of `output_shapes`, which is 0 at the entry that is 1."""
        return self._shapes.outputs_std

    @property
    def input_shapes_std(self) -> np.ndarray:
        """(modes, n_u) √E|error|² of `input_shapes`."""
        return self._shapes.inputs_std

    @property
    def shapes(self) -> np.ndarray:
        """(modes, points) the shapes of the outputs or, if there are more inputs, of the inputs.

        A roving hammer gives the latter, which by reciprocity are the same.
        """
        return max(self.output_shapes, self.input_shapes, key=lambda x: x.shape[1])

    @property
    def collinearity(self) -> np.ndarray:
        """(modes,) how real `shapes` are: 1 if all points move in or against phase, down to 0.

        This is the modal phase collinearity of Pappa, Elliott and Schenk (1993), |φᵀφ|² / (φᴴφ)².
        """
        return (np.abs((self.shapes**2).sum(axis=1)) / (np.abs(self.shapes) ** 2).sum(axis=1)) ** 2

    def to_pandas(self) -> Any:
        """Make a frame with a row for each mode.

        This is a workflow: it needs concrete values.

        Returns:
            The five attributes, and `hz` and `hz_std`. With several channels, each of the `shapes`
            has a column too, named as in "shape at tip".

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> fit = ms.fit(ms.sample_frf(0, plant, u, 0.1, 200, 0.01), plant)
            >>> print(fit.modes().to_pandas()["damping"].values.round(2))
            [0.1]
        """
        columns = self._asdict() | {
            "hz": self.frequency / (2 * np.pi),
            "hz_std": self.frequency_std / (2 * np.pi),
        }
        if max(self._origin[0]._shape()) > 1:
            columns |= {
                f"shape at {x}": y for x, y in zip(self._points, self.shapes.T, strict=True)
            }
        return frame(columns).rename_axis("mode")

    @property
    def _points(self) -> list[str]:
        """The names of the channels of `shapes`."""
        model = self._origin[0]
        n_y, n_u = model._shape()
        return model._labels.names("outputs" if n_y >= n_u else "inputs", max(n_y, n_u))


def mac(first: Modes | ArrayLike, second: Modes | ArrayLike | None = None) -> np.ndarray:
    """Compare mode shapes by the modal assurance criterion |aᴴb|² / (aᴴa · bᴴb).

    It is 1 for two shapes that differ only by a factor, and 0 for orthogonal ones. The criterion is
    that of Allemang and Brown (1982).

    This is a workflow: it needs concrete values.

    Args:
        first: `Modes`, or real or complex shapes (modes, points).
        second: `Modes` or shapes (modes, points) on the same points. By default `first` again.

    Returns:
        A matrix with a row for each mode of `first`, and a column for each of `second`.

    Raises:
        ValueError: If the two have different numbers of points.

    Examples:
        >>> print(ms.mac([[1, 0], [1, 1]], [[-3, 0]])[:, 0])
        [1.  0.5]
    """
    a, b = (
        np.atleast_2d(x.shapes if isinstance(x, Modes) else np.asarray(x, complex))
        for x in (first, first if second is None else second)
    )
    if a.ndim != 2 or b.ndim != 2 or a.shape[1] != b.shape[1]:
        raise ValueError(
            f"the shapes are {a.shape} and {b.shape}, but both must be (modes, points) with the "
            "same points; are the axes swapped?"
        )
    sizes = np.outer(*((np.abs(x) ** 2).sum(axis=1) for x in (a, b)))
    return np.abs(a.conj() @ b.T) ** 2 / np.where(sizes > 0, sizes, np.nan)


def modes_of(model: Model, spread: Spread) -> Modes:
    """The modes of a concrete model whose `theta` has this spread."""
    (poles, slopes), spread = pole_slopes(model), to_host(spread)
    frequency, moving = np.abs(poles), poles != 0
    safe = np.where(moving, poles, 1)
    # d log p = d|p|/|p| + i d(angle), and ζ = −cos(angle).
    relative = np.where(moving[:, None], slopes, 0) / safe[:, None]
    return Modes(
        poles,
        frequency,
        frequency * spread.std(relative.real),
        np.where(moving, -safe.real / np.abs(safe), np.nan),
        spread.std(relative.imag * (safe.imag / np.abs(safe))[:, None]),
    )._of(model, spread)


def pole_slopes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The real poles and the upper one of each pair, and their derivatives by `theta`.

    Each derivative comes from the pole's own two eigenvectors. Autodiff inverts the matrix of all
    of them, which one rigid-body mode makes singular.
    """
    A = to_host(_state_matrix(model))
    if not np.isfinite(A).all():
        raise ValueError(
            "the poles are not finite: the fit failed, or the denominator's highest coefficient "
            "is singular"
        )
    poles, left, right = scipy.linalg.eig(A, left=True)
    keep = [i for i in np.argsort(np.abs(poles), kind="stable") if poles[i].imag >= 0]
    left, right = left.T[keep].conj(), right.T[keep]
    # A repeated pole has orthogonal left and right eigenvectors, and no derivative. The floor on
    # their product makes the derivative huge instead, and leaves it 0 for a fixed pole.
    overlap = (left * right).sum(axis=1)
    overlap = np.where(np.abs(overlap) > 1e-100, overlap, 1e-100)
    by_entry = left[:, :, None] * right[:, None, :]
    real, imaginary = to_host(_pull_back(model, np.stack([by_entry.real, by_entry.imag])))
    return poles[keep], (real + 1j * imaginary) / overlap[:, None]


_state_matrix = jax.jit(lambda model: model._state_matrix())


@jax.jit
def _pull_back(model: Model, by_entry: Array) -> Array:
    _, pull = jax.vjp(lambda theta: model.with_theta(theta)._state_matrix(), model.theta)
    return jax.vmap(jax.vmap(pull))(by_entry)[0]
