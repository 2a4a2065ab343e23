"""From sections in normalised units to the public structures in physical units."""

import numpy as np
import scipy.linalg

from msjax.fitting.search.sections import Sections, companion
from msjax.fitting.search.target import Units
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction


def as_state_space(model: Sections, units: Units) -> StateSpace:
    """A block-diagonal realisation, one block a section."""
    A, B, C, D = _physical(model, units)
    return StateSpace(A, B, C, D, _delay(model, units))


def state_space_slopes(model: Sections, units: Units) -> np.ndarray:
    """The derivative of the state space's `theta` by the model's free parameters."""

    def theta(vector: np.ndarray) -> np.ndarray:
        moved = model.with_vector(vector)
        delay = [moved.delay / units.omega] * model.family.delay
        return np.concatenate([*(x.ravel() for x in _physical(moved, units)), delay])

    # The map is affine, so differences are exact.
    unit = np.eye(len(model.vector()))[model.free()]
    return (np.array([theta(row) for row in unit]) - theta(0 * unit[0])).T


def as_modal(model: Sections, units: Units) -> tuple[Modal, list[str]]:
    """A modal model, and its parameters that were held."""
    frequencies, damping = [], []
    shapes: dict[bool, tuple[list, list]] = {False: ([], []), True: ([], [])}
    for section in model.sections:
        (c, _), (_, b) = model.family.factors(section.values)
        a0, a1 = section.values[:2]
        scale = section.scale * units.omega
        if not section.held:
            frequencies.append(scale * np.sqrt(a0))
            damping.append(a1 / (2 * np.sqrt(a0)))
        # The input shape's largest entry is 1, and the output shape carries the gain.
        b = b * units.inputs
        lead = b[np.argmax(np.abs(b))]
        shapes[section.held][0].append(
            c * units.outputs * lead * (scale**2 if section.held else 1 / a0)
        )
        shapes[section.held][1].append(b / lead)
    (n_y, n_u), (left, right), (rigid_left, rigid_right) = model.family.shape, *shapes.values()
    modal = Modal(
        frequencies,
        damping,
        np.reshape(left, (-1, n_y)),
        np.reshape(right, (-1, n_u)),
        rigid_output_shapes=rigid_left or None,
        rigid_input_shapes=rigid_right or None,
        feedthrough=_feedthrough(model, units) if model.family.feedthrough else None,
        delay=_delay(model, units),
    )
    held = [f"input_shapes[{k},{np.argmax(np.abs(b))}]" for k, b in enumerate(right)]
    held += [f"rigid_input_shapes[{k},{np.argmax(np.abs(b))}]" for k, b in enumerate(rigid_right)]
    return modal, held


def as_transfer_function(model: Sections, units: Units) -> tuple[TransferFunction, list[str]]:
    """A transfer function with a monic denominator, and its parameters that were held."""
    den, num = np.ones(1), model.feedthrough[:, None]
    for section in model.sections:
        powers = section.scale ** (section.degree - np.arange(section.degree + 1.0))
        own_den = np.append(section.values[: section.degree], 1.0) * powers
        own_num = np.pad(model.family.numerators(section.values).T, ((0, 0), (0, 1)))
        own_num = own_num[:, : section.degree + 1] * powers
        num = np.array(
            [
                np.convolve(a, own_den) + np.convolve(b, den)
                for a, b in zip(num, own_num, strict=True)
            ]
        )
        den = np.convolve(den, own_den)
    n = model.order
    powers = units.omega ** (n - np.arange(n + 1.0))
    num = (num * powers).reshape(*model.family.shape, -1) * np.outer(units.outputs, units.inputs)[
        ..., None
    ]
    num = num[..., : n + model.family.feedthrough]
    held = [f"den[{n - k}]" for k in range(model.family.fixed_order)]
    return TransferFunction(num[..., ::-1], (den * powers)[::-1], _delay(model, units)), held


def as_matrix_fraction(model: Sections, units: Units) -> tuple[MatrixFraction, list[str]]:
    """The left fraction of degree order / n_y that has the same response."""
    A, B, C, D = _realization(model)
    n_y, degree = len(C), model.order // len(C)
    # Centred on the poles, so that the powers of A stay within range.
    centre = np.exp(np.log(np.abs(np.linalg.eigvals(A))).mean())
    A, B = A / centre, B / centre
    powers = {k: C @ np.linalg.matrix_power(A, k) for k in range(-degree - 1, degree + 1)}
    # Σ D_k C Aᵏ = 0 with D₀ = I makes D(s)·G(s) a polynomial: an equation for each state.
    matrix = np.concatenate([powers[k] for k in range(1, degree + 1)])
    by_state = np.abs(matrix).max(axis=0) + 1e-300
    by_unknown = np.abs(matrix / by_state).max(axis=1) + 1e-300
    balanced = (matrix / by_state).T / by_unknown
    rest = np.linalg.lstsq(balanced, -(C / by_state).T, rcond=1e-15)[0].T / by_unknown
    den = np.array([np.eye(n_y), *np.split(rest, degree, axis=1)])
    num = den @ D
    for j in range(degree):
        # The terms above j add up to minus the others; each state takes the sum that cancels less.
        terms = np.array([den[k] @ powers[k - j - 1] for k in range(degree + 1)])
        low, high = terms[: j + 1], terms[j + 1 :]
        smaller = np.abs(low).max(axis=(0, 1)) < np.abs(high).max(axis=(0, 1))
        num[j] += np.where(smaller, -low.sum(axis=0), high.sum(axis=0)) @ B
    scale = (centre * units.omega) ** -np.arange(degree + 1.0)[:, None, None]
    den = den * scale * np.outer(units.outputs, 1 / units.outputs)
    num = num * scale * np.outer(units.outputs, units.inputs)
    num = num[: degree + model.family.feedthrough]
    return MatrixFraction(den[1:], num, _delay(model, units)), []


def _realization(model: Sections) -> tuple[np.ndarray, ...]:
    rows, columns = [], []
    for section in model.sections:
        c, b = model.family.factors(section.values)
        rows.append(section.scale * b[2 - section.degree :])
        columns.append(c[: section.degree])
    A = scipy.linalg.block_diag(*map(companion, model.sections))
    D = model.feedthrough.reshape(model.family.shape)
    return A, np.concatenate(rows), np.concatenate(columns).T, D


def _physical(model: Sections, units: Units) -> tuple[np.ndarray, ...]:
    A, B, C, _ = _realization(model)
    return (
        A * units.omega,
        B * units.omega * units.inputs,
        C * units.outputs[:, None],
        _feedthrough(model, units),
    )


def _feedthrough(model: Sections, units: Units) -> np.ndarray:
    return model.feedthrough.reshape(model.family.shape) * np.outer(units.outputs, units.inputs)


def _delay(model: Sections, units: Units) -> float | None:
    return model.delay / units.omega if model.family.delay else None
