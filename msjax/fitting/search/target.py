"""An FRF in the units and the form that the search works with."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msjax._arrays import to_host
from msjax._linalg import diagonal
from msjax.frf.frf import FRF


@dataclass(frozen=True)
class Units:
    """Physical = normalised × these."""

    omega: float
    outputs: np.ndarray
    inputs: np.ndarray


@dataclass(frozen=True)
class Target:
    """Data at s = iω, with the top line at ω = 1 and all channels about equally precise.

    The cost of an error E is Σ tr(Eᴴ · outputs · E · inputs) over the lines, or Σ entries·|E|².
    Under leakage that ignores the correlation between lines, and `coupled` has the exact weights.
    """

    s: np.ndarray  # (L,)
    response: np.ndarray  # (L, n_y, n_u)
    outputs: np.ndarray | None  # (L, n_y, n_y)
    inputs: np.ndarray | None  # (L, n_u, n_u)
    entries: np.ndarray | None  # (L, n_y, n_u)
    units: Units
    noise_known: bool
    coupled: FRF | None = None
    # Weights this far off in JᵀJ move no optimum, since the gradient is exact; they only slow it.
    tolerance: float = 0.05
    use_coupling: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.response.shape[1], self.response.shape[2]

    @property
    def n_reals(self) -> int:
        return (2 * len(self.s) - int(self.s[0] == 0)) * self.response[0].size

    @cached_property
    def lowest(self) -> float:
        """The lowest frequency above DC."""
        return float(self.s.imag[self.s.imag > 0][0])

    @cached_property
    def precision(self) -> np.ndarray:
        """The weight of each entry alone, (L, n_y, n_u)."""
        if self.entries is not None:
            return self.entries
        return diagonal(self.outputs).real[:, :, None] * diagonal(self.inputs).real[:, None, :]

    @cached_property
    def line_weight(self) -> np.ndarray:
        """One weight a line, for the linear steps: the square root of a typical precision."""
        return np.exp(np.log(self.precision).mean(axis=(1, 2)) / 2)

    @cached_property
    def data_squares(self) -> float:
        return float(self.line_costs(self.response).sum())

    def spacing(self, omega: np.ndarray) -> np.ndarray:
        """The distance between the lines near each frequency."""
        lines = self.s.imag
        return np.interp(omega, lines, np.gradient(lines) if len(lines) > 1 else lines)

    @cached_property
    def variance(self) -> float:
        """What noise adds to the cost for each real value.

        Noise-free data are matched to eleven digits, and not to their stated rounding error.
        """
        return max(float(self.noise_known), 1e-22 * self.data_squares / self.n_reals, 1e-300)

    def price(self, cost: float) -> float:
        """The gain that justifies one more parameter, for a model that leaves this cost."""
        return np.log(self.n_reals + 1) * max(self.variance, cost / self.n_reals)

    def weigh(self, error: np.ndarray) -> np.ndarray:
        """W·E at each line, so that the cost is Re Σ conj(E)·weigh(E)."""
        if self.entries is not None:
            return self.entries * error
        return self.outputs @ error @ self.inputs

    def weigh_by_terms(self, error: np.ndarray) -> np.ndarray:
        """The same with the weights that `terms` add up to."""
        return (self._term_sum @ error.reshape(len(error), -1, 1)).reshape(error.shape)

    @cached_property
    def _term_sum(self) -> np.ndarray:
        return np.tensordot(self.terms[0].T, self.terms[1], 1)

    def line_costs(self, error: np.ndarray) -> np.ndarray:
        return (error.conj() * self.weigh(error)).real.sum(axis=(1, 2))

    @cached_property
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights as Σ_r scales[r, line] · matrices[r], on row-major entries.

        Each matrix is purely real or purely imaginary. White noise and orthogonal experiments need
        one term, whatever the number of channels.
        """
        tolerance = self.tolerance
        size = self.response[0].size
        if self.entries is not None:
            return _expansion(self.entries.reshape(-1, 1, size) * np.eye(size), tolerance)
        assert self.outputs is not None and self.inputs is not None
        a, left = _expansion(self.outputs, tolerance)
        b, right = _expansion(self.inputs, tolerance)
        matrices = np.einsum("rik,qlj->rqijkl", left, right).reshape(-1, size, size)
        return (a[:, None] * b).reshape(-1, len(self.s)), matrices

    def thinned(self, n_lines: int) -> "Target":
        """About so many of the lines, dense at the low end, where modes are narrow."""
        total = len(self.s)
        if total <= n_lines:
            return self
        wanted = np.linspace(0, 1, n_lines)
        index = np.arange(total)
        share = 0.8 * index / (total - 1) + 0.2 * np.log1p(index) / np.log(total)
        keep = np.unique(np.round(np.interp(wanted, share, index)).astype(int))
        return replace(
            self,
            s=self.s[keep],
            response=self.response[keep],
            outputs=None if self.outputs is None else self.outputs[keep],
            inputs=None if self.inputs is None else self.inputs[keep],
            entries=None if self.entries is None else self.entries[keep],
            coupled=None,
        )


def target_of(frf: FRF) -> Target:
    """Normalise an FRF. The result does not depend on the units of frequency or of any channel."""
    frf = to_host(frf.with_response(frf.response))
    omega, response = np.asarray(frf.omega), np.asarray(frf.response)
    outputs, inputs, entries, is_coupled = frf.line_weights()
    if outputs is not None:
        outputs = np.broadcast_to(outputs, (len(omega), *outputs.shape[1:]))
    unit = Units(float(omega[-1]), np.ones(1), np.ones(1))
    raw = Target(1j * omega / omega[-1], response, outputs, inputs, entries, unit, False)
    logs = np.log(raw.precision).mean(axis=0) / 2
    rows, columns = np.exp(-logs.mean(axis=1)), np.exp(logs.mean() - logs.mean(axis=0))
    rows = rows * (np.sqrt(np.mean(np.abs(response / np.outer(rows, columns)) ** 2)) or 1.0)
    sizes = np.outer(rows, columns)
    return Target(
        raw.s,
        response / sizes,
        None if outputs is None else outputs * np.outer(rows, rows),
        None if inputs is None else inputs * np.outer(columns, columns),
        None if entries is None else entries * sizes**2,
        Units(unit.omega, rows, columns),
        frf.noise_level.has_scale,
        frf.in_units(unit.omega, rows, columns) if is_coupled else None,
    )


def _expansion(matrices: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest Σ_r scales[r, line] · basis[r] within a relative error in every direction."""
    n_lines, n, _ = matrices.shape
    size = diagonal(matrices).real.sum(axis=1)
    flat = (matrices.astype(complex) / size[:, None, None]).reshape(n_lines, -1).view(float)
    found = []
    for part in (0, 1):
        used = np.flatnonzero(np.abs(flat).max(axis=0) * (np.arange(2 * n * n) % 2 == part))
        if len(used):
            found.append(np.zeros((min(len(used), n_lines), flat.shape[1])))
            found[-1][:, used] = np.linalg.svd(flat[:, used], full_matrices=False)[2]
    directions = np.concatenate(found)
    directions = directions[np.argsort(-np.linalg.norm(flat @ directions.T, axis=0))]
    scales = flat @ directions.T
    # What the terms from each one on add up to, against the weight's smallest eigenvalue.
    rest = np.sqrt(np.cumsum(scales[:, ::-1] ** 2, axis=1)[:, ::-1])
    least = np.linalg.eigvalsh(matrices)[:, 0] / size
    rank = max(1, int((rest > np.maximum(tolerance * least, 1e-14)[:, None]).any(axis=0).sum()))
    return scales[:, :rank].T * size, directions[:rank].view(complex).reshape(rank, n, n)
