"""Modal models of mechanical systems."""

import re
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import constant, dot, einsum, is_traced, local, namespace, numeric
from msjax._labels import Labels
from msjax._pair import Pair, reciprocal
from msjax._pytree import pytree, replace, set_fields, static
from msjax._types import ArrayLike
from msjax.models.constraints import Constraints, constraints_field
from msjax.models.model import Model, Separated, lag, pinned_if_zero, shown
from msjax.models.sections import LEAST_COEFFICIENT, differentiated
from msjax.models.state_space import StateSpace, as_feedthrough


@pytree
class Modal(Model):
    """A sum of modes with real shapes, as lightly damped mechanics have.

        G(s) = Σ φ_l φ_rᵀ / (s²/ω² + 2ζ s/ω + 1) + Σ ψ_l ψ_rᵀ / s² + feedthrough

    This is the paper's modal model, with a₂ = 1/ω² and a₁ = 2ζ/ω. Only the product of a mode's two
    shapes is determined. For complex shapes use a `StateSpace`. `theta` lists the arrays that were
    given, in their order. The arguments become attributes.

    Args:
        frequencies: (modes,) natural frequencies ω in rad/s.
        damping: (modes,) damping ratios ζ, or one number for all. 0.02 is 2 %.
        output_shapes: (modes, n_y) the vectors φ_l.
        input_shapes: (modes, n_u) the vectors φ_r.
        rigid_output_shapes: (rigid, n_y) the vectors ψ_l of any rigid-body modes.
        rigid_input_shapes: (rigid, n_u) their vectors ψ_r.
        feedthrough: (n_y, n_u) a constant term, if there is one.
        delay: A delay in seconds: one number, (n_y, 1) for one on each output, or (1, n_u) for one
            on each input. By default there is none.
        derivative: 1 if the outputs are velocities, and 2 if they are accelerations. That power of
            s multiplies both sums, so the shapes stay those of the displacement.

    Raises:
        ValueError: If a frequency is not positive, or the shapes do not agree.

    Examples:
        >>> model = ms.Modal([30, 80], 0.02, [[1, 0.5], [-0.4, 0.9]], [[1], [0.5]])
        >>> print(model.n_outputs, model.n_inputs, abs(model.poles()).round(1))
        2 1 [30. 30. 80. 80.]
    """

    frequencies: Float[Array, " modes"]
    damping: Float[Array, " modes"]
    output_shapes: Float[Array, "modes n_y"]
    input_shapes: Float[Array, "modes n_u"]
    rigid_output_shapes: Float[Array, "rigid n_y"] | None
    rigid_input_shapes: Float[Array, "rigid n_u"] | None
    feedthrough: Float[Array, "n_y n_u"] | None
    delay: Float[Array, "..."] | None
    _constraints: Constraints | None = constraints_field()
    derivative: int = static(default=0)
    _labels: Labels = static(default=Labels())
    _runs_on_host = True

    def __init__(
        self,
        frequencies: ArrayLike,
        damping: ArrayLike,
        output_shapes: ArrayLike,
        input_shapes: ArrayLike,
        *,
        rigid_output_shapes: ArrayLike | None = None,
        rigid_input_shapes: ArrayLike | None = None,
        feedthrough: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        derivative: int = 0,
    ) -> None:
        set_fields(self, derivative=derivative_of(derivative))
        omega = numeric(frequencies, "frequencies").reshape(-1)
        zeta, n = numeric(damping, "damping"), len(omega)
        if not is_traced(omega) and (omega <= 0).any():
            raise ValueError("frequencies must be positive; give rigid-body modes by their shapes")
        if zeta.shape not in [(), (n,)]:
            raise ValueError(f"damping has shape {zeta.shape}, but there are {n} modes")
        left = _shapes(output_shapes, "output_shapes", n, None)
        right = _shapes(input_shapes, "input_shapes", n, None)
        shape = (left.shape[1], right.shape[1])
        if (rigid_output_shapes is None) != (rigid_input_shapes is None):
            raise ValueError("give both rigid_output_shapes and rigid_input_shapes, or neither")
        if rigid_output_shapes is not None and rigid_input_shapes is not None:
            rigid_output_shapes = _shapes(
                rigid_output_shapes, "rigid_output_shapes", None, shape[0]
            )
            rigid_input_shapes = _shapes(
                rigid_input_shapes, "rigid_input_shapes", len(rigid_output_shapes), shape[1]
            )
        if feedthrough is not None:
            feedthrough = as_feedthrough(numeric(feedthrough, "feedthrough"), "feedthrough", shape)
        self._store(
            delay,
            frequencies=omega,
            damping=namespace(zeta).broadcast_to(zeta, (n,)),
            output_shapes=left,
            input_shapes=right,
            rigid_output_shapes=rigid_output_shapes,
            rigid_input_shapes=rigid_input_shapes,
            feedthrough=feedthrough,
        )

    @property
    def _depth(self) -> int:
        return self.frequencies.ndim - 1

    def _shape(self) -> tuple[int, ...]:
        return self.output_shapes.shape[-1], self.input_shapes.shape[-1]

    def _gains(self, omega: Array) -> Pair:
        """(terms, lines): a row for each mode, then for the rigid body and the feedthrough."""
        xp = namespace(omega)
        gains = self._resonances(omega)
        if self.rigid_output_shapes is not None:
            gains = _with_row(gains, -1 / omega**2)
        gains = differentiated(gains, omega[None], self.derivative)
        return gains if self.feedthrough is None else _with_row(gains, xp.ones_like(omega))

    def _resonances(self, omega: Array) -> Pair:
        x = omega[None] * (1 / self.frequencies[:, None])
        return reciprocal(Pair(1 - x * x, 2 * self.damping[:, None] * x))

    def _residues(self) -> Array:
        """(terms, n_y, n_u), to go with `_gains`."""
        xp = namespace(self)
        terms = [_outer(self.output_shapes, self.input_shapes)]
        if self.rigid_output_shapes is not None:
            rigid = _outer(self.rigid_output_shapes, self.rigid_input_shapes)
            terms.append(rigid.sum(axis=0, keepdims=True))
        return xp.concatenate(
            terms + ([] if self.feedthrough is None else [self.feedthrough[None]])
        )

    def _at(self, omega: Array) -> Pair:
        return self._gains(omega).map(lambda part: einsum("kij,kl->ijl", self._residues(), part))

    def _separated_slopes(self, omega: Array) -> Separated | None:
        xp = namespace(self, omega)
        if self.delay is not None and self.delay.ndim:
            return None
        n, gains, residues = len(self.frequencies), self._gains(omega), self._residues()
        own, rate = gains.map(lambda part: part[:n]), 1 / self.frequencies[:, None]
        x = omega[None] * rate
        squared = own * self._resonances(omega)
        by_frequency = squared * Pair(-x, self.damping[:, None] + 0 * x) * (2 * x * rate)
        by_damping = squared * Pair(0 * x, -2 * x)
        parts, terms = [gains, by_frequency, by_damping], len(residues)
        which = [terms + np.arange(2 * n)]
        matrices = [residues[:n], residues[:n]]
        units = [np.eye(size, dtype=omega.dtype) for size in residues.shape[1:]]
        shapes: list[Any] = [(np.arange(n), self.output_shapes, self.input_shapes)]
        if self.rigid_output_shapes is not None:
            rigid = np.full(len(self.rigid_output_shapes), n)
            shapes.append((rigid, self.rigid_output_shapes, self.rigid_input_shapes))
        for rows, left, right in shapes:
            which += [np.repeat(rows, len(unit)) for unit in units]
            matrices.append(units[0][None, :, :, None] * right[:, None, None, :])
            matrices.append(left[:, None, :, None] * units[1][None, :, None, :])
        if self.feedthrough is not None:
            which.append(np.full(self.feedthrough.size, terms - 1))
            matrices.append(xp.eye(self.feedthrough.size, dtype=omega.dtype))
        if self.delay is not None:
            parts.append(Pair(gains.imag, -gains.real) * omega[None])
            which.append(terms + 2 * n + np.arange(terms))
            matrices.append(residues)
        functions = jax.tree.map(lambda *rows: xp.concatenate(rows), *parts)
        if self.delay is not None:
            functions = functions * lag(omega[None] * self.delay)
        stacked = xp.concatenate([x.reshape(-1, *residues.shape[1:]) for x in matrices])
        return Separated(functions, np.concatenate(which), stacked)

    def _slopes(self, omega: Array) -> Pair:
        functions, which, matrices = replace(self, delay=None)._separated_slopes(omega)  # type: ignore[misc]
        return functions.map(lambda x: x[which][:, None, None] * matrices[..., None])

    def _redundancy(self, free: np.ndarray) -> int:
        fixed = np.delete(np.array(self.parameter_names), free)
        touched = {re.sub(r"(in|out)put|,.*", "", name) for name in fixed if "shapes" in name}
        rigid = 0 if self.rigid_output_shapes is None else len(self.rigid_output_shapes)
        # Each mode can trade a factor between its two shapes, unless an entry of them is fixed. The
        # rigid-body modes can also be mixed with each other, which makes rigid² directions.
        return max(len(self.damping) + rigid**2 - len(touched), 0)

    def _own_entries(self) -> list[Array]:
        shapes = [x.T for x in (self.output_shapes, self.rigid_output_shapes) if x is not None]
        return shapes + ([] if self.feedthrough is None else [self.feedthrough])

    def _constraint_limits(self) -> tuple[Self, Self]:
        assert self._constraints is not None
        (low, high), xp = super()._constraint_limits(), namespace(self)
        least = local(self._constraints.least_width)[: len(low.damping)] / (
            2 * local(self.frequencies)
        )
        least = xp.where(
            least > 0,
            constant(least),
            LEAST_COEFFICIENT / 2 if self._constraints.stable else -np.inf,
        )
        low = replace(low, damping=least)
        if self.feedthrough is None:
            return low, high
        direct = pinned_if_zero(low.feedthrough, high.feedthrough, local(self.feedthrough))
        return replace(low, feedthrough=direct[0]), replace(high, feedthrough=direct[1])

    def _poles(self) -> Array:
        xp = namespace(self)
        root = xp.sqrt(self.damping**2 - 1 + 0j)
        rigid = 0 if self.rigid_output_shapes is None else 2 * len(self.rigid_output_shapes)
        pairs = [self.frequencies * (sign * root - self.damping) for sign in (-1, 1)]
        return xp.concatenate([xp.zeros(rigid), *pairs])

    def _realize(self) -> StateSpace:
        xp = namespace(self)
        omega, left, right = map(
            xp.asarray, (self.frequencies, self.output_shapes, self.input_shapes)
        )
        rate, stiffness, friction = omega, omega, 2 * xp.asarray(self.damping) * omega
        if self.rigid_output_shapes is not None:
            ones = xp.ones(len(self.rigid_output_shapes), omega.dtype)
            rate = xp.concatenate([rate, ones])
            stiffness, friction = (xp.concatenate([x, 0 * ones]) for x in (stiffness, friction))
            left = xp.concatenate([left, self.rigid_output_shapes])
            right = xp.concatenate([right, self.rigid_input_shapes])
        blocks = [(rate, [[0, 1], [0, 0]]), (stiffness, [[0, 0], [-1, 0]])]
        blocks.append((friction, [[0, 0], [0, -1]]))
        A: Any = sum(xp.kron(xp.diag(values), np.array(place)) for values, place in blocks)
        B = xp.kron(rate[:, None] * right, np.array([[0], [1]]))
        C = xp.kron(left.T, np.array([[1, 0]]))
        D: Any = 0 if self.feedthrough is None else self.feedthrough
        for k in range(self.derivative):
            # Differentiate the outputs. Only the second derivative adds C·B to D, since a force
            # changes the acceleration at once, but not the velocity.
            C, D = dot(C, A), D + dot(C, B) if k else D
        # The constraints are dropped if rigid-body modes are measured as velocities or
        # accelerations, since a state space's constraints describe such modes only as
        # displacements.
        lost = self.derivative and self.rigid_output_shapes is not None
        return replace(
            StateSpace(A, B, C, D, self.delay), _constraints=None if lost else self._constraints
        )

    def _describe(self) -> str:
        rigid = self.rigid_output_shapes
        return (
            f"frequencies={shown(self.frequencies)}, damping={shown(self.damping)}, "
            f"outputs={self.output_shapes.shape[-1]}, inputs={self.input_shapes.shape[-1]}"
            + ("" if rigid is None else f", rigid_body_modes={rigid.shape[-2]}")
            + f", derivative={self.derivative}" * bool(self.derivative)
        )


def derivative_of(value: object) -> int:
    """The option `derivative`, checked."""
    if not isinstance(value, int | np.integer) or value not in (0, 1, 2):
        raise ValueError(
            f"derivative is 0 for displacement, 1 for velocity or 2 for acceleration, not {value!r}"
        )
    return int(value)


def _with_row(rows: Pair, real: Array) -> Pair:
    xp = namespace(rows, real)
    return Pair(xp.vstack([rows.real, real]), xp.pad(rows.imag, ((0, 1), (0, 0))))


def _outer(left: Array, right: Any) -> Array:
    return left[:, :, None] * right[:, None, :]


def _shapes(values: ArrayLike, name: str, modes: int | None, channels: int | None) -> Any:
    array = numeric(values, name)
    if array.ndim < 2:
        one_mode = modes == 1 or (modes is None and channels != 1)
        array = array.reshape((1, -1) if one_mode else (-1, 1))
    if array.ndim != 2 or modes not in (None, len(array)) or channels not in (None, array.shape[1]):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be ({modes or 'modes'}, "
            f"{channels or 'channels'}), one row a mode"
        )
    return array
