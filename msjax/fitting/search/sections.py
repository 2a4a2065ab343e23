"""Rational models as sums of first- and second-order sections.

A section is (N₀ + N₁x) / (a₂x² + a₁x + a₀) in x = s / scale, where a₂ is 1, or 0 with a₁ = 1 for
one real pole. Unlike poles and residues, this form passes smoothly through a double pole, so a pair
can turn from real to complex, and it is stable exactly when a₀ and a₁ are positive.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from msjax.fitting.search.target import Target

# In a section's own units: a damping ratio of 5e-8.
_LEAST_COEFFICIENT = 1e-7
# Beyond this multiple of the top line a pole is no different from a constant.
FARTHEST = 1e3


@dataclass(frozen=True)
class Family:
    """Which models the search may use.

    `numerator` is "states" for C (xI − A)⁻¹ B with A = [[0, 1], [−a₀, −a₁]], "modal" for a constant
    of rank one, and "full" for any matrices.
    """

    shape: tuple[int, int]
    numerator: Literal["states", "modal", "full"]
    stable: bool
    delay: bool
    feedthrough: bool
    rigid_body: int
    integrators: int

    @property
    def fixed_order(self) -> int:
        """The number of poles held at the origin."""
        return 2 * self.rigid_body + self.integrators

    def n_parameters(self, order: int) -> int:
        """The independent parameters of a model of this order."""
        n_y, n_u = self.shape
        gains = n_y * n_u if self.numerator == "full" else n_y + n_u - 1
        moving = order - self.fixed_order
        count = moving + gains * (moving // 2 if self.numerator == "modal" else moving)
        held = gains * (self.rigid_body + self.integrators)
        return count + held + self.feedthrough * n_y * n_u + self.delay

    def numerators(self, values: np.ndarray) -> np.ndarray:
        """[N₀, N₁] as (..., 2, entries), from rows [a₀, a₁, then c₁, c₂, b₁, b₂ or N₀, N₁]."""
        if self.numerator == "full":
            return values[..., 2:].reshape(*values.shape[:-1], 2, np.prod(self.shape))
        c, b = self.factors(values)
        a0, a1 = values[..., 0, None, None], values[..., 1, None, None]
        c1, c2, b1, b2 = c[..., 0, :, None], c[..., 1, :, None], b[..., :1, :], b[..., 1:, :]
        both = np.stack([c1 * (a1 * b1 + b2) - a0 * c2 * b1, c1 * b1 + c2 * b2], axis=-3)
        return both.reshape(*both.shape[:-2], np.prod(self.shape))

    def factors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cᵀ and B of each row, as (..., 2, n_y) and (..., 2, n_u)."""
        (n_y, n_u), batch = self.shape, values.shape[:-1]
        c, b = values[..., 2 : 2 + 2 * n_y], values[..., 2 + 2 * n_y :]
        return c.reshape(*batch, 2, n_y), b.reshape(*batch, 2, n_u)

    @cached_property
    def roles(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks on a row: what N₁ alone needs, and what the section is linear in."""
        n_y, n_u = self.shape
        if self.numerator == "full":
            sizes = [2, n_y * n_u, n_y * n_u]
            return np.repeat([False, False, True], sizes), np.repeat([False, True, True], sizes)
        part = np.repeat(np.arange(5), [2, n_y, n_y, n_u, n_u])
        return np.isin(part, (2, 3)), np.isin(part, (1, 2))


@dataclass(frozen=True)
class Section:
    """One real pole or one pair, with its numerator."""

    degree: int
    scale: float
    values: np.ndarray  # see Family.numerators
    held: bool = False  # at the origin
    least_width: float = 0.0  # a lower bound on a₁ beyond what stability asks

    def poles(self) -> np.ndarray:
        return self.scale * np.roots([1.0, self.values[1], self.values[0]][2 - self.degree :])


@dataclass(frozen=True)
class Sections:
    """A model, and its cost on the target that it was last fitted to."""

    family: Family
    sections: tuple[Section, ...]
    feedthrough: np.ndarray  # (entries,)
    delay: float
    cost: float = np.inf

    @property
    def order(self) -> int:
        return sum(section.degree for section in self.sections)

    def ascending(self) -> "Sections":
        """The same model, with its sections in order of frequency."""
        ordered = sorted(self.sections, key=lambda section: np.abs(section.poles()).mean())
        return replace(self, sections=tuple(ordered))

    def vector(self) -> np.ndarray:
        """Every number in the model, free or not."""
        return np.concatenate([*(s.values for s in self.sections), self.feedthrough, [self.delay]])

    def rows(self, vector: np.ndarray) -> np.ndarray:
        """The sections' part of such a vector, one row each."""
        width = len(self.family.roles[0])
        return vector[: len(self.sections) * width].reshape(-1, width)

    def with_vector(self, vector: np.ndarray, cost: float = np.inf) -> "Sections":
        rows = self.rows(vector)
        sections = tuple(replace(s, values=r) for s, r in zip(self.sections, rows, strict=True))
        return Sections(self.family, sections, vector[rows.size : -1], float(vector[-1]), cost)

    def free(self) -> np.ndarray:
        """Which entries of `vector` are parameters."""
        family, masks = self.family, []
        slope, _ = family.roles
        for section in self.sections:
            constant = section.degree == 1 or section.held or family.numerator == "modal"
            mask = ~(slope & constant)
            mask[:2] = [not section.held, not section.held and section.degree == 2]
            masks.append(mask)
        rest = np.repeat([family.feedthrough, family.delay], [len(self.feedthrough), 1])
        return np.concatenate([*masks, rest])

    def linear(self) -> np.ndarray:
        """Which of those the response is linear in: the output gains and the feedthrough."""
        mask = self.free()
        self.rows(mask)[:] &= self.family.roles[1]
        mask[-1] = False
        return mask

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Limits on `vector` that keep the poles finite, and stable if that is asked."""
        upper = np.full(len(self.vector()), np.inf)
        lower = -upper
        lower[-1] = 0.0
        for section, low, high in zip(
            self.sections, self.rows(lower), self.rows(upper), strict=True
        ):
            reach = FARTHEST / section.scale
            high[:2] = reach**section.degree, 2 * reach
            low[:2] = _LEAST_COEFFICIENT if self.family.stable else -high[:2]
            if self.family.numerator == "modal":
                low[0] = _LEAST_COEFFICIENT
            if section.least_width:
                low[1] = section.least_width
        return lower, upper

    def error(self, target: Target) -> np.ndarray:
        """The target's response, with the model's delay taken out, less the rational part."""
        basis = basis_of(self.sections, self.rows(self.vector()), target.s)[0]
        return undelayed(target, self.delay) - rational_part(self, self.vector(), basis)


def undelayed(target: Target, delay: float) -> np.ndarray:
    """The target's response with a delay taken out."""
    return target.response * np.exp(target.s * delay)[:, None, None] if delay else target.response


def basis_of(
    sections: tuple[Section, ...], rows: np.ndarray, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[1/d, x/d] as (sections, 2, lines), and x."""
    x = s * np.array([1 / section.scale for section in sections]).reshape(-1, 1)
    second = np.array([section.degree == 2 for section in sections]).reshape(-1, 1)
    basis = np.empty((len(x), 2, len(s)), complex)
    np.reciprocal((second * x + rows[:, 1:2]) * x + rows[:, :1], out=basis[:, 0])
    np.multiply(basis[:, 0], x, out=basis[:, 1])
    return basis, x


def rational_part(model: Sections, vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The response without its delay, (lines, n_y, n_u)."""
    rows, n_entries = model.rows(vector), len(model.feedthrough)
    numerators = model.family.numerators(rows).reshape(-1, n_entries)
    flat = basis.reshape(-1, basis.shape[-1]).T @ numerators + vector[rows.size : -1]
    return flat.reshape(-1, *model.family.shape)


def section_at(poles: np.ndarray, floor: float) -> Section:
    """A section with one pole or a pair, and no numerator yet. `floor` is the least scale."""
    scale = max(float(np.abs(poles).prod() ** (1 / len(poles))), floor)
    coefficients = np.poly(poles / scale).real[::-1]
    return Section(len(poles), scale, coefficients[:2])


def with_numerator(family: Family, section: Section, numerator: np.ndarray) -> Section:
    """The section whose numerator is nearest to [N₀, N₁], (2, n_y, n_u), of those allowed."""
    denominator, (n_y, n_u) = section.values[:2], family.shape
    constant = section.degree == 1 or section.held or family.numerator == "modal"
    if family.numerator == "full":
        rest = (numerator * np.array([1, not constant])[:, None, None]).ravel()
        return replace(section, values=np.concatenate([denominator, rest]))
    c, b = np.zeros((2, n_y)), np.zeros((2, n_u))
    if constant:
        c[0], b[1] = rank_one(numerator[0])
    else:
        # At a pole p the numerator is C·[1, p]ᵀ · [p + a₁, 1]·B, of rank one.
        poles = np.roots([1.0, denominator[1], denominator[0]]).astype(complex)
        if abs(poles[0] - poles[1]) < 1e-4:
            poles = poles.mean().real + np.array([1e-4, -1e-4], complex)
        first = rank_one(numerator[0] + poles[0] * numerator[1])
        second = rank_one(numerator[0] + poles[1] * numerator[1]) if not poles[0].imag else None
        if second is None:
            second = first[0].conj(), first[1].conj()
        elif np.vdot(first[0], second[0]).real < 0:
            second = -second[0], -second[1]
        ones = np.ones(2)
        c = np.linalg.solve(np.stack([ones, poles], 1), np.stack([first[0], second[0]])).real
        rows = np.stack([poles + denominator[1], ones], 1)
        b = np.linalg.solve(rows, np.stack([first[1], second[1]])).real
    return replace(section, values=np.concatenate([denominator, c.ravel(), b.ravel()]))


def rank_one(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and the unit row whose product is nearest to `matrix`."""
    u, sizes, vh = np.linalg.svd(matrix if np.iscomplex(matrix).any() else matrix.real)
    return u[:, 0] * sizes[0], vh[0]


def companion(section: Section) -> np.ndarray:
    """The section's A, whose input enters the last state."""
    a0, a1 = section.values[:2]
    return section.scale * np.array([[0, 1], [-a0, -a1]] if section.degree == 2 else [[-a0]])
