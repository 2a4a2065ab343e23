"""An FRF in the units and the form in which sections are fitted to it."""

import math
from typing import Any

import jax
import numpy as np

from msjax._arrays import constant, dot, epsilon, host_where_concrete, is_traced, namespace
from msjax._linalg import cholesky, diagonal, inverse
from msjax._pair import Pair
from msjax._pytree import pytree, replace, static
from msjax._types import AnyArray
from msjax.fitting.errors.linearised import Linearised, Maps
from msjax.fitting.sections.functions import Functions
from msjax.frf.frf import FRF
from msjax.frf.noise.weights import Weights, split, unsplit
from msjax.models.sections import Sections

# Two lines coincide if |ω₁ − ω₂| < _SAME_LINE·ω.
# Derived: this is 8ε in float32, so a line still coincides with itself after a change of units.
_SAME_LINE = 1e-6


@pytree
class Units:
    """Physical ω = `omega` × normalised, and G = `outputs` · normalised · diag(`inputs`).

    `outputs` is a vector, or a matrix if it also undoes the correlation of the outputs' noise.
    """

    omega: Any
    outputs: Any
    inputs: Any

    def physical(self, model: Sections) -> Sections:
        """A model in these units, in those of the FRF."""
        return _converted(model, self.omega, self.outputs, self.inputs)

    def normalized(self, model: Sections) -> Sections:
        """The inverse of `physical`."""
        back = 1 / self.outputs if self.outputs.ndim == 1 else inverse(self.outputs)
        return _converted(model, 1 / self.omega, back, 1 / self.inputs)


@pytree
class Target:
    """Data with the top line at ω = 1, and all channels about equally precise.

    Attributes:
        omega: (lines,).
        response: (n_y, n_u, 2·lines), real parts first.
        line_weight: (lines,) the square root of a typical precision, for the linear steps.
        has_dc: how many of the lines are DC.
        n_values: how many real numbers were measured.
        unmixing: undoes a mixing of the outputs that only suits the average line; otherwise None.
        excitation: if given, `response` is not G but the outputs (n_y, 1, 2·lines), and this the
            inputs (1 or n_y, n_u, 2·lines) that caused them. Only the starts take such data.
        extra: with `excitation`, signals (k, 2·lines) that each output may contain as well.
    """

    omega: Any
    response: Any
    weights: Weights
    line_weight: Any
    has_dc: int = static()
    n_values: int = static()
    unmixing: Any = None
    excitation: Any = None
    extra: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        inputs = self.response if self.excitation is None else self.excitation
        return self.response.shape[0], inputs.shape[1]

    @property
    def stride(self) -> int:
        """How many lines apart the measurements of one entry typically are."""
        return round((2 * len(self.omega) - self.has_dc) * math.prod(self.shape) / self.n_values)

    @property
    def lowest(self) -> Any:
        """The lowest frequency above DC."""
        return self.omega[int(self.has_dc)]

    def scaled(self, factor: Any) -> "Target":
        """The target with the weights times a factor for each line."""
        weights, line_weight = self.weights.scaled(factor), self.line_weight * factor**0.5
        return replace(self, weights=weights, line_weight=line_weight)

    def squares(self) -> Any:
        """The cost of the zero model, which sets the rounding error of any other."""
        return (self.response * self.weights.weigh(self.response)).sum()

    def spacing(self, omega: Any) -> Any:
        """The distance between the lines near each frequency."""
        lines = self.omega
        xp, last = namespace(lines), len(lines) - 1
        # Joined FRFs may have lines in common, so each line looks for the next different ones.
        before = lines[xp.maximum(xp.searchsorted(lines, lines * (1 - _SAME_LINE)) - 1, 0)]
        after = lines[xp.minimum(xp.searchsorted(lines, lines * (1 + _SAME_LINE), "right"), last)]
        sides = (before < lines * (1 - _SAME_LINE)) * 1 + (after > lines * (1 + _SAME_LINE))
        gaps = xp.where(sides > 0, (after - before) / xp.maximum(sides, 1), lines).astype(
            lines.dtype
        )
        return namespace(lines, omega).interp(omega, lines, gaps)

    def undelayed(self, delay: Any) -> "Target":
        """The target with a delay (1 or n_y, 1 or n_u) taken out of the data."""
        if delay is None:
            return self
        xp = namespace(self.omega, delay)
        angle = delay[:, :, None] * self.omega[None, None]
        cos, sin = xp.cos(angle), xp.sin(angle)
        response = unsplit(split(self.response) * Pair(cos, sin))
        return replace(self, response=response, weights=self.weights.delayed(Pair(cos, -sin)))

    def delayed_entries(self, channels: np.ndarray) -> np.ndarray:
        """(k, n_y, n_u): the entries that each of the delays (k, 1 or n_y, 1 or n_u) acts on."""
        return np.broadcast_to(channels, (len(channels), *self.shape))

    @property
    def has_many_lines(self) -> bool:
        """Whether the lines are all those of a DFT, and not a chosen few."""
        return False

    @property
    def has_steps(self) -> bool:
        """Whether a concrete record's input ends far from where it began."""
        return False

    def with_delay(self, delay: Any) -> "Target":
        """The target for models that leave out a delay which is known."""
        return self.undelayed(delay)

    def prepared(self, model: Sections) -> "Target":
        """The target for a descent from this model."""
        return self

    def functions(self, model: Sections, levels: int) -> Functions:
        return Functions.of(model, self, levels)

    def fitted(self, model: Sections) -> Any:
        """A model's response with its delay, as a signal that `weigh` takes."""
        xp, angle = namespace(model, self), model.delay[:, :, None] * self.omega[None, None]
        rational = model.rational(model.functions(self.omega)).reshape(self.response.shape)
        return unsplit(split(rational) * Pair(xp.cos(angle), -xp.sin(angle)))

    def weigh(self, signal: Any) -> Any:
        return self.weights.weigh(signal)

    def linearised(self, model: Sections, functions: Any, maps: Maps) -> Linearised:
        fitted = functions.fitted(model)
        error = functions.data.response - fitted
        return Linearised(self.omega, functions.weights, error, fitted, maps)

    def counted(self, model: Sections, n_linear: Any) -> Any:
        """The number of values that count towards the degrees of freedom.

        An all-zero output has no noise, so neither its values nor its own parameters do.
        """
        silent = (self.response == 0).all(axis=(1, 2)).sum() * (self.shape[0] > 1)
        return self.n_values - silent * (self.n_values - n_linear) // self.shape[0]

    def residual(self, model: Sections) -> tuple[Any, Any]:
        """A model's residual E with its delay taken out, and W·E for the weights W."""
        data = self.undelayed(model.delay)
        fitted = model.rational(model.functions(self.omega))
        error = data.response - fitted.reshape(self.response.shape)
        return error, data.weights.weigh(error)

    def cost(self, model: Sections) -> Any:
        error, weighed = self.residual(model)
        return (error * weighed).sum()

    def unmixed(self) -> "Target":
        """The data for linear steps, which take the outputs as they were measured."""
        if self.unmixing is None:
            return self
        response = dot(self.unmixing, self.response.reshape(self.shape[0], -1))
        return replace(self, response=response.reshape(self.response.shape), unmixing=None)

    def simplified(self, tolerance: float) -> "Target":
        """The target with independent lines, and the cheapest weights within a relative error."""
        weights = replace(self.weights, coupled=None).simplified(tolerance)
        return replace(self, weights=weights)

    def thinned(self, n_lines: int) -> "Target":
        """The target on about `n_lines` lines, dense at the low end, where modes are narrow."""
        total = len(self.omega)
        if total <= n_lines:
            return self
        index = np.arange(total)
        share = 0.8 * index / (total - 1) + 0.2 * np.log1p(index) / np.log(total)
        # Each chosen line is kept with its next neighbours, `stride` lines in all. With zippered
        # inputs, single lines could miss one input altogether.
        starts = np.round(np.interp(np.linspace(0, 1, n_lines), share, index)).astype(int)
        return self.at(np.unique(np.minimum(starts[:, None] + np.arange(self.stride), total - 1)))

    def distinct(self) -> "Target":
        """The first of any lines that coincide. The frequencies must be concrete."""
        return self.at(np.flatnonzero(np.diff(self.omega, prepend=-1) > _SAME_LINE * self.omega))

    def at(self, keep: np.ndarray) -> "Target":
        """The target on the lines `keep`, which include the first, taken as independent."""
        response = self.response[..., np.concatenate([keep, len(self.omega) + keep])]
        has_dc = int((keep < self.has_dc).sum())
        return replace(
            self,
            line_weight=self.line_weight[keep],
            omega=self.omega[keep],
            response=response,
            weights=self.weights.at(keep),
            has_dc=has_dc,
            n_values=self.n_values
            * (2 * len(keep) - has_dc)
            // (2 * len(self.omega) - self.has_dc),
        )


def line_costs(error: AnyArray, weighed: AnyArray) -> Any:
    """Each line's part of the cost, from what `Target.residual` gives."""
    return (error * weighed).sum(axis=(0, 1)).reshape(2, -1).sum(axis=0)


def as_complex(signal: AnyArray) -> Any:
    """A signal as complex numbers (entries, lines)."""
    values = split(signal.reshape(-1, signal.shape[-1]))
    return values.real + 1j * values.imag


def target_of(frf: FRF, *, mixed: bool) -> tuple[Target, Units]:
    """Normalise an FRF. The result does not depend on the units of frequency or of any channel.

    If `mixed`, outputs whose noise has one covariance at all lines are replaced by combinations
    with independent noise, so that each can be fitted apart. Delays by output do not allow that.
    """
    tolerance = 256 * epsilon()
    frf = host_where_concrete(frf.with_response(frf.response))
    mixed = mixed and (frf.mask is None or frf.mask.shape[1] == 1)
    back, unmixing, factor = None, None, frf.output_factor
    if mixed and factor is not None:
        back = inverse(factor)
        frf = frf.with_output_factor(None).with_response(dot(factor[None], frf.response))
    elif mixed and (varying := frf.weights().outputs) is not None and not is_traced(varying):
        # The noise covariance varies by line, so the outputs are decorrelated by its average, with
        # each line scaled to the same size. If it varies mostly in size, the search can then take
        # the outputs as independent.
        typical = np.moveaxis(varying.real, -1, 0)
        typical = typical / np.exp(np.log(diagonal(typical)).mean(axis=1))[:, None, None]
        typical = typical.mean(axis=0)
        back = inverse(cholesky(typical).T)
        unmixing = np.sqrt(diagonal(typical))[:, None] * back
        frf = frf.in_units(1, back, np.ones(frf.response.shape[2], back.dtype))
    weights = frf.weights()
    xp, n_y, n_u = namespace(weights.precision()), *frf.response.shape[1:]
    logs = weights.mean_log(2) / 2
    rows = xp.broadcast_to(xp.exp(-logs.mean(axis=1)), (n_y,))
    columns = xp.broadcast_to(xp.exp(logs.mean() - logs.mean(axis=0)), (n_u,))
    if back is not None:
        rows, columns = xp.ones_like(rows), columns * xp.exp(xp.log(rows).mean())
    top = constant(frf.omega[-1])
    frf = frf.in_units(top, rows, columns)
    weights = frf.weights().simplified(tolerance)
    typical = xp.exp(weights.mean_log((0, 1)) / 2)
    response = unsplit(Pair.lines_last(frf.response))
    target = Target(frf.omega, response, weights, typical, frf.has_dc, frf.n_values, unmixing)
    return target, Units(top, rows if back is None else back, columns)


def _converted(model: Sections, omega: Any, outputs: Any, inputs: Any) -> Sections:
    n_y, n_u, v = len(outputs), len(inputs), model.inputs.shape[2]

    def mixed(values: Any) -> Any:
        """`outputs` applied to values (..., n_y, n)."""
        outer = outputs[(None,) * (values.ndim - 2)]
        return outer[..., None] * values if outputs.ndim == 1 else dot(outer, values)

    gains, own = mixed(model.gains.reshape(len(model.gains), 2, n_y, n_u // v)), model.inputs
    if v == n_u:
        own = own * inputs[None, None]
    else:
        gains = gains * inputs[None, None, None]
    direct = mixed(model.direct.reshape(n_y, n_u)) * inputs[None]
    return replace(
        model,
        scale=model.scale * omega,
        inputs=own,
        gains=gains.reshape(model.gains.shape) / omega**model.derivative,
        direct=direct.reshape(model.direct.shape),
        delay=jax.tree.map(lambda delay: delay / omega, model.delay),
    )
