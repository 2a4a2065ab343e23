"""An estimated frequency response with its covariance."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msjax._arrays import (
    band_of,
    dot,
    is_traced,
    namespace,
    to_device,
    to_host,
)
from msjax._frames import frame
from msjax._labels import Channels, Labels, Nameable
from msjax._linalg import adjoint, inverse, small_product
from msjax._pytree import over_stack, pytree, replace, static
from msjax._types import AnyArray, ArrayLike
from msjax.frf.bode_data import bode_data
from msjax.frf.internal import Internal
from msjax.frf.measurement import Measurement
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.whitener import Whitener
from msjax.frf.selection import selected
from msjax.signals.pattern import masked

# Convention: a limit on memory. A complex covariance with 8192 rows takes 1 GB.
_MAX_DENSE_COVARIANCE = 8192


@pytree
class FRF(Internal, Nameable):
    """An estimate of the frequency response at the excited lines, with the law of its error.

    It comes from `estimate_frf`, `measure_frf`, `read_frf`, `sample_frf` or `FRF.from_response`.
    Under white Gaussian noise of known covariance Σ, the least-squares estimate contains all that
    the samples say about any model (Theorem 4 of the paper), so a fit needs nothing else.

    Attributes:
        omega: (lines,) in rad/s, with 0 first if DC was excited.
        response: (lines, n_y, n_u) complex values, and NaN at any entries that were not `measured`.
        exact: Whether the covariance is exact at this record length under the noise model, up to
            the estimate of Σ. Otherwise it is an approximation.
        measurement: What `measure_frf` found in the records, as a `Measurement`; otherwise None.
        inputs: The names of the inputs, from a file, a frame or `with_names`; otherwise None.
        outputs: The names of the outputs, likewise.
        input_units: The units of the inputs, likewise.
        output_units: The units of the outputs, likewise.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> print(frf.response.shape, frf.std[:, 0, 0].round(3))
        (4, 1, 1) [0.02 0.02 0.02 0.02]
    """

    omega: Float[Array, " lines"]
    response: Complex[Array, "lines n_y n_u"]
    _noise: Whitener
    _level: NoiseLevel = static(default=NoiseLevel())
    exact: bool = static(default=True)
    measurement: Measurement | None = None
    inputs: tuple[str, ...] | None = static(default=None)
    outputs: tuple[str, ...] | None = static(default=None)
    _notes: tuple[str, ...] = static(default=())
    input_units: tuple[str, ...] | None = static(default=None)
    output_units: tuple[str, ...] | None = static(default=None)

    @staticmethod
    def from_response(
        omega: ArrayLike,
        response: ArrayLike,
        std: ArrayLike | None = None,
        *,
        weight: Literal["absolute", "relative", "auto"] | None = None,
        measured: ArrayLike | None = None,
        coherence: ArrayLike | None = None,
    ) -> "FRF":
        """Make an FRF from Bode data, whose errors are taken as independent and circular.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) ascending frequencies in rad/s. A DC line comes first, and must be
                concrete to be seen. Only its real part counts.
            response: Complex values, (lines, n_y, n_u); or (lines, n_y) for one input; or (lines,)
                for one input and one output.
            std: √E|error|² in the units of the response: one number, (lines,), or the shape of
                `response`. Without it, a fit takes the noise level from its own residual.
            weight: How the errors vary, if there is no `std`. "absolute", the default, weighs all
                lines alike, with the channels scaled to a common size. "relative" takes the errors
                as proportional to the response. "auto" estimates a mixture of the two from the
                scatter between neighbouring lines.
            measured: Concrete flags in the shape of `response`, if only some entries were measured.
                The others are ignored, and may be NaN.
            coherence: γ² between 0 and 1 in the shape of `response`, for `weight="auto"`. Lines
                where it is low then weigh less.

        Returns:
            The FRF.

        Raises:
            ValueError: If the shapes do not agree, the frequencies do not ascend, a measured value
                is not finite, or both `std` and `weight` are given.

        Examples:
            >>> omega = np.array([0.5, 1.0, 2.0])
            >>> frf = ms.FRF.from_response(omega, 2 / (1j * omega + 1), std=0.01)
            >>> frf.response.shape
            (3, 1, 1)
        """
        data = bode_data(omega, response, std, weight, measured, coherence)
        return to_device(FRF(*data[:4], exact=False))

    def select(
        self,
        band: ArrayLike | None = None,
        outputs: Channels | None = None,
        inputs: Channels | None = None,
    ) -> "FRF":
        """Pick some of the lines and channels, with the covariance that they have on their own.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            band: (lowest, highest) in rad/s, ends included. The FRF's frequencies must then be
                concrete.
            outputs: Indices from 0, or names, in the order wanted. By default all.
            inputs: Indices or names of the inputs, as for `outputs`.

        Returns:
            The smaller FRF.

        Raises:
            ValueError: If no line lies in the band, or a channel is unknown or named twice.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
            >>> print(frf.select(band=(1.5, 3)).omega)
            [2. 3.]
        """
        require_frf(self)
        return to_device(selected(self, band, outputs, inputs))

    def to_pandas(self) -> Any:
        """Make a frame with a row for each measured entry at each line.

        This is a workflow: it needs concrete values.

        Returns:
            The columns `omega` in rad/s, `hz`, `output`, `input`, `response`, `std` and `unit`.

        Examples:
            >>> print(ms.FRF.from_response([1.0, 2.0], [1, 2j]).to_pandas()["response"].values)
            [1.+0.j 0.+2.j]
        """
        require_frf(self)
        (line, i, j), labels, (n_y, n_u) = np.nonzero(self.measured), Labels.of(self), self._shape()
        omega, response, std = to_host((self.omega, self.response, self.std))
        outputs = np.array(labels.names("outputs", n_y))
        inputs = np.array(labels.names("inputs", n_u))
        columns = {
            "omega": omega[line],
            "hz": omega[line] / (2 * np.pi),
            "output": outputs[i],
            "input": inputs[j],
        }
        columns |= {"response": response[line, i, j], "std": std[line, i, j]}
        return frame(columns | {"unit": [*map(labels.unit_of, i.tolist(), j.tolist())]})

    def _shape(self) -> tuple[int, ...]:
        return self.response.shape[-2:]

    def _labelled(self, labels: Labels) -> "FRF":
        return replace(self, **vars(labels))

    @property
    def _sampling(self) -> np.ndarray | None:
        """The period of the records, and 1 if their hold was divided out; None without records."""
        found = self.measurement
        return None if found is None else np.array([found.dt, found.hold], float)

    @property
    def notes(self) -> tuple[str, ...]:
        """What `read_frf` or `measure_frf` found and chose, in plain words."""
        return self._notes + (() if self.measurement is None else self.measurement.notes)

    @property
    def measured(self) -> np.ndarray:
        """(lines, n_y, n_u) flags for the entries that were measured.

        They are all true unless the inputs were zippered, or Bode data came with gaps.
        """
        return self._measured

    @property
    def std(self) -> Float[Array, "lines n_y n_u"]:
        """(lines, n_y, n_u) the standard error √E|error|² of each entry.

        It is NaN where nothing was measured, and for Bode data that came without one.
        """
        variance, _ = over_stack(Whitener.moments, self._noise, self.response.ndim - 3)
        scale = 1.0 if self._level.has_scale else np.nan
        return to_device(scale * namespace(variance).sqrt(variance))

    @property
    def noise_cov(self) -> Array | None:
        """The noise covariance Σ, given or estimated; None for Bode data.

        Its shape is (n_y, n_y), or (lines, n_y, n_y) if it varies from line to line.
        """
        if self._noise.left is None:
            return None
        factor = inverse(self._noise.left)
        cov = small_product(factor, adjoint(factor))
        varies = self._level.varies_by_line or cov.dtype.kind == "c"
        return to_device(cov if varies else cov[..., 0, :, :])

    @property
    def noise_dof(self) -> float:
        """The degrees of freedom of `noise_cov`: infinite if given, complex ones if coloured."""
        return self._level.dof

    @property
    def valid(self) -> Bool[Array, ""]:
        """False in a traced lane whose input was bad, where `response` is NaN."""
        xp = namespace(self.response)
        return to_device(xp.isfinite(xp.asarray(self.filled().response)).all(axis=(-3, -2, -1)))

    def stacked(self) -> Complex[Array, "rows n_y"]:
        """Stack the response as the paper does: [G(0), G(−iω₁), G(iω₁), …]ᵀ.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            A complex matrix (n_u·(2·lines − 1), n_y) if the first line is DC, and otherwise
            (n_u·2·lines, n_y), without G(0).

        Examples:
            >>> print(ms.FRF.from_response([1.0], [1 - 2j]).stacked()[:, 0])
            [1.+2.j 1.-2.j]
        """
        return to_device(stack(self.response, self._noise.dc))

    @property
    def cov(self) -> Complex[Array, "d d"]:
        """(d, d) the full covariance of the estimate, which `covariance()` forms and describes."""
        return self.covariance()

    def covariance(self) -> Complex[Array, "d d"]:
        """Form the full covariance of the estimate. The attribute `cov` gives the same.

        For white noise this is Σ ⊗ Z⁻¹ by Theorem 2 of the paper, where Σ is `noise_cov` and Z is
        set by the input alone.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            The complex covariance (d, d) of the column-major vec of `stacked()`. The rows and
            columns of entries that were not measured are NaN.

        Raises:
            ValueError: If d exceeds 8192. Use `std` or `ml_cost` there.

        Examples:
            >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
            >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
            >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
            >>> frf.cov.shape
            (8, 8)
        """
        if self.response.ndim > 3:
            return over_stack(FRF.covariance, self, self.response.ndim - 3)
        n_lines, n_y, n_u = self.response.shape
        size = n_y * n_u * (2 * n_lines - self.has_dc)
        if size > _MAX_DENSE_COVARIANCE:
            raise ValueError(
                f"the covariance would be {size}×{size}, above the limit of "
                f"{_MAX_DENSE_COVARIANCE}: use frf.std, or ml_cost to weigh a residual"
            )
        unit = namespace(self._noise).eye(n_y * self._n_normals, dtype=self.omega.dtype)
        errors = masked(self._noise.color(unit.reshape(len(unit), n_y, -1)), self.mask, np.nan)
        columns = stack(errors, self._noise.dc).swapaxes(1, 2).reshape(len(unit), size)
        scale = 1.0 if self._level.has_scale else np.nan
        return to_device(scale * dot(columns.T, columns.conj()))

    def __repr__(self) -> str:
        if getattr(self.response, "ndim", 0) < 3:
            return "FRF(...)"
        n_lines, n_y, n_u = self.response.shape[-3:]
        share = "" if self.mask is None else f"{100 * self.measured.mean():.0f} % measured, "
        return (
            f"FRF(lines={n_lines}{band_of(self.omega)}, outputs={n_y}, inputs={n_u}, {share}noise "
            f"{self._level.describe(briefly=True)}, "
            f"{'exact' if self.exact else 'approximate'} covariance)"
        )


def require_frf(frf: object) -> None:
    """Raise unless `frf` is an FRF, and a finite one if it is concrete."""
    if not isinstance(frf, FRF):
        raise ValueError(
            f"expected an FRF, but got a {type(frf).__name__}: make one with estimate_frf, "
            "measure_frf or FRF.from_response"
        )
    if frf.response.ndim != 3:
        raise ValueError("this FRF is a stack of several: use jax.vmap, or pick one of them")
    if not is_traced(frf.response) and not np.isfinite(np.asarray(frf.filled().response)).all():
        raise ValueError("the FRF holds NaN: estimate it outside jit to see the cause")


def require_complete(frf: FRF, purpose: str, *, stacks: bool = False) -> None:
    """Raise as `require_frf` does, and also if the FRF has gaps. `stacks` allows a stack."""
    if not stacks or frf.response.ndim == 3:
        require_frf(frf)
    if frf.mask is not None:
        raise ValueError(
            f"{purpose} needs every entry at every line, but this FRF has gaps, as zippered inputs "
            "leave them: get a model from identify or fit, and use that"
        )


def whitener_of(frf: FRF) -> Whitener:
    """The factors of the covariance, to be saved or handed to a peer; see `from_parts`."""
    return frf._noise


def from_parts(
    omega: Array,
    response: Array,
    whitener: Whitener,
    noise_level: NoiseLevel,
    exact: bool,
    measurement: Measurement | None = None,
    inputs: tuple[str, ...] | None = None,
    outputs: tuple[str, ...] | None = None,
    _notes: tuple[str, ...] | None = None,
    **units: tuple[str, ...] | None,
) -> FRF:
    """The FRF of parts that were read from a file, if they belong together."""
    frf = FRF(
        omega,
        response,
        whitener,
        noise_level,
        exact,
        measurement,
        inputs,
        outputs,
        _notes or (),
        **units,
    )
    n_lines, n_y, n_u = response.shape
    Labels.of(frf).checked((n_y, n_u))
    by_entry = whitener.weight is not None
    if not response.size or by_entry in (whitener.left is not None, whitener.right is not None):
        raise ValueError("there must be a response, and either a weight or both factors")
    if not by_entry and len(whitener.left) not in (1, n_lines):
        raise ValueError(f"output_factor must have 1 or {n_lines} matrices")
    mask, zippered = whitener.mask, not by_entry and whitener.pattern is not None
    if mask is not None and mask.shape[1] not in (1, n_y):
        raise ValueError(f"measured must have 1 or {n_y} outputs")
    if zippered and (mask is None or (mask.sum(axis=(1, 2)) != 1).any()):
        raise ValueError("with an input_factor, measured must give each line to one input")
    if whitener.rank != (rank := 1 if zippered else n_u):
        raise ValueError(f"input_factor must have {rank} columns")
    rows = frf._n_normals
    if whitener.coupling is not None and len(whitener.coupling) not in (rows, rows // rank):
        raise ValueError(f"coupling must have {rows // rank} or {rows} rows")
    return frf


def stack(response: AnyArray, dc: bool) -> Any:
    """(..., lines, n_y, n_u) → (..., n_u (2M + dc), n_y), in the paper's order."""
    xp = namespace(response)
    blocks = xp.asarray(response).swapaxes(-1, -2)
    *batch, _, n_u, n_y = blocks.shape
    both = xp.stack([blocks.conj(), blocks], axis=-3).reshape(*batch, -1, n_y)
    return both[..., n_u * dc :, :]
