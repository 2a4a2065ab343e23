"""Some of an FRF's lines and channels, with their marginal covariance."""

from typing import Any, TypeVar

import numpy as np

from msjax._arrays import dot, host_where_concrete, is_traced, namespace, numeric
from msjax._labels import Channels, Labels, indices_of
from msjax._linalg import adjoint, cholesky, inverse, small_product
from msjax._pytree import replace
from msjax._types import AnyArray, ArrayLike
from msjax.frf.measurement import Measurement
from msjax.frf.noise.whitener import Whitener, right_inverse, to_reals
from msjax.signals.pattern import Pattern

Response = TypeVar("Response", bound=Any)
# The relative widening of a band, so that an end given in Hz times 2π includes its line.
# Derived: it is 8 ε in float32, which covers the rounding of both.
_BAND_TOLERANCE = 1e-6


def selected(
    frf: Response,
    band: ArrayLike | None,
    outputs: Channels | None,
    inputs: Channels | None,
    kept: np.ndarray | bool = True,
) -> Response:
    """`FRF.select` among the lines flagged as `kept`, with concrete leaves on the host."""
    frf, (n_lines, n_y, n_u) = host_where_concrete(frf), frf.response.shape
    rows = indices_of(outputs, frf.outputs, n_y, "outputs")
    columns = indices_of(inputs, frf.inputs, n_u, "inputs")
    low, high = _ends(band, frf.omega)
    inside = np.ones(n_lines, bool) if band is None else (frf.omega >= low) & (frf.omega <= high)
    mask = frf.measured[:, rows][:, :, columns]
    lines = np.flatnonzero(inside & kept & mask.any(axis=(1, 2)))
    if not len(lines):
        ends = np.asarray(frf.omega)[[0, -1]]
        raise ValueError(
            f"no line lies in the band: they reach from {ends[0]:.6g} to {ends[1]:.6g} rad/s, "
            f"which is {ends[0] / (2 * np.pi):.6g} to {ends[1] / (2 * np.pi):.6g} Hz"
        )
    if not all(mask[lines].any(axis=axes).all() for axes in ((0, 1), (0, 2))):
        raise ValueError("some channel was measured at none of these lines: leave it out")
    entries = np.ix_(lines, rows, columns)
    level = frf.noise_level
    if level.varies_by_line:
        level = replace(
            level, n_estimates=max(1.0, round(level.n_estimates * len(lines) / n_lines, 1))
        )
    found = frf.measurement
    return replace(
        frf,
        omega=frf.omega[lines],
        response=frf.response[entries],
        _noise=_marginal(frf._noise, lines, rows, columns, Pattern.of(mask[lines])),
        _level=level,
        measurement=found and _measurement(found, entries, None if band is None else (low, high)),
        **vars(Labels.of(frf).picked(rows, columns)),
    )


def _ends(band: ArrayLike | None, omega: AnyArray) -> tuple[float, float]:
    if band is None:
        return 0.0, np.inf
    ends = numeric(band, "band", finite=False)
    if is_traced(ends, omega) or ends.shape != (2,) or not ends[0] <= ends[1]:
        raise ValueError("band must be (lowest, highest) in rad/s, and it and the lines concrete")
    return ends[0] * (1 - _BAND_TOLERANCE), ends[1] * (1 + _BAND_TOLERANCE)


def _marginal(
    noise: Whitener,
    lines: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    pattern: Pattern | None,
) -> Whitener:
    """The factors of the part of the covariance that belongs to these entries."""
    new = replace(noise, dc=bool(noise.dc and lines[0] == 0), pattern=pattern)
    if noise.right is None:
        return replace(new, weight=noise.weight[np.ix_(lines, rows, columns)])
    factor = inverse(noise.left if len(noise.left) == 1 else noise.left[lines])[:, rows]
    new = replace(new, left=inverse(cholesky(small_product(factor, adjoint(factor)))))
    # If the inputs are only reordered, or are zippered, it is enough to pick their rows of `right`.
    # Any other subset of the inputs needs a new factor.
    new = replace(new, right=noise.right[lines][:, columns])
    mixed = noise.pattern is None and len(columns) < noise.rank
    if mixed:
        back = right_inverse(noise.right[lines], None)[:, :, columns]
        new = replace(new, right=adjoint(inverse(cholesky(small_product(adjoint(back), back)))))
    if noise.coupling is None or (len(lines) == len(noise.right) and not mixed):
        return new
    # With leakage, compute `coupling` anew from the correlation between the selected lines that
    # remains once each line has been whitened on its own.
    size, reals = len(noise.coupling), 2 * len(noise.right) - noise.dc
    if size == reals and not mixed:
        before = Whitener(
            right=np.ones((len(noise.right), 1, 1), complex), coupling=noise.coupling, dc=noise.dc
        )
        errors = before.color(np.eye(size, dtype=noise.coupling.dtype)[:, None])[:, lines]
    else:
        unit = np.eye(noise.rank * reals, dtype=noise.coupling.dtype)[:, None]
        errors = replace(noise, left=None).color(unit)[:, lines][..., columns]
        errors = small_product(errors, new.right)
    factor = to_reals(errors, new.dc).reshape(len(errors), -1)
    return replace(new, coupling=cholesky(inverse(dot(factor.T, factor))))


def _measurement(found: Measurement, entries: Any, ends: tuple[float, float] | None) -> Measurement:
    """The part of a `Measurement` that belongs to `entries`, and to the band between `ends`."""
    lines, rows, columns = (x.ravel() for x in entries)
    omega = namespace(found.detection_omega).asarray(found.detection_omega)
    between = np.arange(len(omega))
    if ends is not None:
        between = between[(omega >= ends[0]) & (omega <= ends[1])]

    def part(values: Any, index: Any) -> Any:
        return None if values is None else values[index]

    return replace(
        found,
        input_amplitude=found.input_amplitude[np.ix_(lines, columns)],
        noise_std=found.noise_std[entries],
        distortion_std=part(found.distortion_std, entries),
        detection_omega=omega[between],
        detection_odd=found.detection_odd[between],
        detection_amplitude=found.detection_amplitude[np.ix_(between, rows)],
        detection_noise=part(found.detection_noise, np.ix_(between, rows)),
    )
