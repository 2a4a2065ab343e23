"""Between sections and the public structures, in physical units.

These functions also take complex parameters, by which the host differentiates them.
"""

from typing import Any

import numpy as np

from msjax._arrays import constant, dot, namespace
from msjax._pytree import built, pytree, replace, static
from msjax._types import AnyArray
from msjax.models.blocks import matrices_of, sections_of, transformed
from msjax.models.constraints import Constraints
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal
from msjax.models.model import Model
from msjax.models.sections import Sections
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction


@pytree
class Form:
    """The public model that aligned sections stand for.

    Attributes:
        constraints: what the model is to carry, but for its least widths; None for a user's own.
        basis: T and T⁻¹ if a state space is wanted for the states T·x.
        given: the fields that were fixed, which the model is to have unchanged.
        direct: whether the structure has a place for a feedthrough.
    """

    constraints: Constraints | None
    basis: Any
    given: dict[str, Any]
    structure: type = static()
    shape: tuple[int, int] = static()
    order: int = static()
    direct: bool = static()

    def public(self, model: Sections) -> Model:
        model = plant_of(model, self.shape)
        leaves = _BUILDERS[self.structure](model, self)
        delay, constraints = model.delay, self.constraints
        if constraints is not None and self.structure in (StateSpace, Modal):
            constraints = replace(constraints, least_width=model.least_width * model.scale)
        delay = delay.reshape(()) if delay is not None and delay.size == 1 else delay
        return built(
            self.structure, **leaves | {"delay": delay} | self.given, _constraints=constraints
        )


def plant_of(model: Sections, shape: tuple[int, int]) -> Sections:
    """The sections without the last inputs, which stand for the initial states of records."""
    (n_y, n_u), n = shape, len(model.den)
    if model.direct.size == n_y * n_u:
        return model
    if model.inputs.shape[2] > 1:
        return replace(model, inputs=model.inputs[..., :n_u], direct=model.direct[:, :n_u])
    gains = model.gains.reshape(n, 2, n_y, -1)[..., :n_u].reshape(n, 2, -1)
    return replace(model, gains=gains, direct=model.direct.reshape(n_y, -1)[:, :n_u].reshape(-1, 1))


def aligned(model: Sections, states: np.ndarray, rigid_body: int, integrators: int) -> Sections:
    """Sections in the layout of `Constraints`, from ones that end with the poles at zero.

    Args:
        states: the moving states in their order, counting two for each section.
    """
    first = 2 * (len(model.den) - rigid_body - integrators)
    even, first_integrator = len(states) // 2 * 2, first + 2 * rigid_body
    parts = [
        states[:even],
        np.arange(first, first_integrator),
        states[even:],
        first_integrator + 2 * np.arange(integrators),
    ]
    order = np.concatenate(parts).astype(int)
    found = sections_of(*matrices_of(model, order), model.direct, rigid_body, integrators)
    xp, owner = namespace(model), order[::2] // 2
    # A pair keeps its own flags for the columns of C, so that a mode of a modal model still has a
    # constant numerator.
    used = xp.where(found.paired[:, None], xp.asarray(model.used)[owner], found.used)
    least = xp.asarray(model.least_width)[owner]
    return replace(
        found, used=used, least_width=least, has_direct=model.has_direct, delay=model.delay,
        derivative=model.derivative,
    )  # fmt: skip


def from_public(model: StateSpace | Modal, basis: Any) -> Sections:
    """The inverse of `Form.public`, for the structures that are made of sections."""
    constraints = model._constraints
    at_zero = (0, 0) if constraints is None else (constraints.rigid_body, constraints.integrators)
    system = (replace(model, derivative=0) if isinstance(model, Modal) else model).to_state_space()
    matrices = system.A, system.B, system.C
    if basis is not None:
        matrices = transformed(*matrices, *basis[::-1])
    found = sections_of(*matrices, system.D, *at_zero)
    if isinstance(model, Modal):
        found = replace(
            found, used=found.used & np.array([[True, False]]), derivative=model.derivative
        )
    if constraints is not None:
        found = replace(found, least_width=constraints.least_width / found.scale)
    delay = model.delay
    return replace(found, delay=delay if delay is None or delay.ndim else delay.reshape(1, 1))


def _state_space(model: Sections, form: Form) -> dict[str, Any]:
    matrices = matrices_of(model, np.arange(form.order))
    if form.basis is not None:
        matrices = transformed(*matrices, *form.basis)
    return dict(zip("ABCD", (*matrices, model.direct), strict=True))


def _modal(model: Sections, form: Form) -> dict[str, Any]:
    assert form.constraints is not None
    xp, n = namespace(model), len(model.den) - form.constraints.rigid_body
    root, inputs = xp.sqrt(model.den[:n, 0]), model.inputs[:, 1]
    # The input shape's largest entry is 1, and the output shape carries the gain.
    largest = np.arange(inputs.shape[1])[None] == xp.abs(inputs.real).argmax(axis=1)[:, None]
    lead = (inputs * largest).sum(axis=1, keepdims=True)
    left, right = model.gains[:, 0] * lead, xp.where(largest, 1, inputs / lead)
    rigid = n < len(model.den)
    return {
        "frequencies": model.scale[:n] * root,
        "damping": model.den[:n, 1] / (2 * root),
        "output_shapes": left[:n] / model.den[:n, :1],
        "input_shapes": right[:n],
        "rigid_output_shapes": left[n:] * model.scale[n:, None] ** 2 if rigid else None,
        "rigid_input_shapes": right[n:] if rigid else None,
        "feedthrough": model.direct if form.direct else None,
        "derivative": model.derivative,
    }


def _transfer_function(model: Sections, form: Form) -> dict[str, Any]:
    xp, n = namespace(model), form.order

    def times(polynomial: AnyArray, factor: list[Any]) -> Any:
        """The product, as rows of ascending coefficients that are cut off after degree n."""
        shifted = [xp.pad(polynomial, ((0, 0), (k, 0)))[:, : n + 1] for k in range(len(factor))]
        return sum(part * x.reshape(-1, 1) for part, x in zip(shifted, factor, strict=True))

    den = np.eye(1, n + 1, dtype=model.scale.dtype)
    num, numerators = model.direct * den, model.numerators()[..., 0]
    for k, (scale, paired) in enumerate(zip(model.scale, model.paired, strict=True)):
        (p, q), (first, second) = model.den[k] * scale, numerators[k] * scale
        if 2 * k + 1 == n:
            above, below = [first], [p, 1 + 0 * p]
        else:
            above = [
                xp.where(paired, first * scale, first * q + second * p),
                second + ~paired * first,
            ]
            below = [p * xp.where(paired, scale, q), q + ~paired * p, 1 + 0 * p]
        num, den = times(num, below) + times(den, above), times(den, below)
    return {"num": num[:, : n + form.direct][:, ::-1].reshape(*form.shape, -1), "den": den[0, ::-1]}


def _matrix_fraction(model: Sections, form: Form) -> dict[str, Any]:
    """The left fraction of degree order / n_y that has the same response."""
    xp, n_y, degree = namespace(model), form.shape[0], form.order // form.shape[0]
    A, B, C = matrices_of(model, np.arange(form.order))
    # A and B are divided by the geometric mean of the poles' moduli, so that the powers of A
    # neither overflow nor underflow.
    centre = constant(xp.exp(xp.log(xp.abs(model.poles())).mean()))
    A, B, powers = A / centre, B / centre, {0: C}
    back = _solve(A, np.eye(len(A), dtype=A.dtype))
    for k in range(degree + 1):
        powers[k + 1], powers[-k - 1] = dot(powers[k], A), dot(powers[-k], back)
    # Σ D_k C Aᵏ = 0 with D₀ = I makes D(s)·G(s) a polynomial: an equation for each state.
    matrix = xp.concatenate([powers[k] for k in range(1, degree + 1)])
    outputs = constant(xp.tile(xp.abs(C).max(axis=1, keepdims=True), (degree, 1))) + 1e-37
    by_state = constant(xp.abs(matrix / outputs).max(axis=0, keepdims=True)) + 1e-37
    by_unknown = constant(xp.abs(matrix / by_state).max(axis=1, keepdims=True)) + 1e-37
    rest = _solve((matrix / by_state / by_unknown).T, -(C / by_state).T) / by_unknown
    den = [np.eye(n_y, dtype=A.dtype), *xp.split(rest.T, degree, axis=1)]
    num = [dot(coefficient, model.direct) for coefficient in den]
    for j in range(degree):
        # The terms D_k·C·A^(k−j−1) sum to zero, so the sum over k > j is minus that over k ≤ j. For
        # each state, use the sum with the smaller terms, which loses fewer digits.
        terms = xp.stack([dot(den[k], powers[k - j - 1]) for k in range(degree + 1)])
        low, high = terms[: j + 1], terms[j + 1 :]
        sizes = [xp.abs(x / outputs[None, :n_y]).max(axis=(0, 1))[None] for x in (low, high)]
        num[j] = num[j] + dot(xp.where(sizes[0] < sizes[1], -low.sum(axis=0), high.sum(axis=0)), B)
    scale = (1 / centre) ** np.arange(degree + 1)[:, None, None]
    return {
        "den": (xp.stack(den) * scale)[1:],
        "num": (xp.stack(num) * scale)[: degree + form.direct],
    }


def _solve(matrix: AnyArray, rhs: AnyArray) -> Any:
    try:
        return namespace(matrix, rhs).linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.full(rhs.shape, np.nan)


_BUILDERS = {
    StateSpace: _state_space,
    Modal: _modal,
    TransferFunction: _transfer_function,
    MatrixFraction: _matrix_fraction,
}
