"""The normal equations of a ratio of polynomials, from moments of frequency.

Each slope of G = num/den is a power of s times 1/den or −G/den, and a delay's is −s·G. Since
s̄ᵏ = (−1)ᵏsᵏ on the imaginary axis, every entry of JᵀJ is then a moment Re Σ c·sʲ of one of a few
functions c, and so is every entry of the exact Hessian. One product with a table of the powers of s
gives them all.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import dot, einsum, namespace, real_dtype
from msjax._pair import Pair, polynomial
from msjax._pytree import pytree
from msjax.fitting.cost import Data
from msjax.fitting.dense.normal import Normal
from msjax.fitting.dense.problem import DenseProblem
from msjax.fitting.task import Task
from msjax.frf.frf import FRF
from msjax.frf.noise.separable import Separable
from msjax.models.model import Model, delay_factor, numbered

# The route by moments takes polynomials up to the degree n = _HIGHEST_DEGREE.
# Derived: the moments contain ω²ⁿ, and |den|⁻² falls as ω⁻²ⁿ. For n ≤ 12 both stay within float64's
# range of 10³⁰⁸ for ω up to 10¹² rad/s.
_HIGHEST_DEGREE = 12


@pytree
class MomentProblem(DenseProblem):
    """A dense problem whose normal equations and exact Hessian come from moments."""

    name = "moments"
    merit = "the model is a ratio of polynomials and the weights are separable"

    @classmethod
    def is_for(cls, model: Model) -> bool:
        return numbered(model)._ratio() is not None

    @classmethod
    def obstacle(cls, task: Task) -> str | None:
        model: Any = numbered(task.model)
        num, den = model._ratio()
        if varying := task.varying_weights():
            return varying
        if real_dtype() != np.float64:
            return "the precision is float32"
        if model.delay is not None and model.delay.ndim:
            return "the channels have their own delays"
        if max(num.shape[2], len(den)) > _HIGHEST_DEGREE + 1:
            return f"the degree is above {_HIGHEST_DEGREE}"
        if task.separable is not None:
            return None
        if isinstance(task.data, FRF) and task.data.is_coupled:
            return "leakage couples the lines"
        return "the weights are traced or not separable"

    def normal(self, data: Data, x: Array) -> Normal:
        assert isinstance(data, FRF) and self.separable is not None
        found = _from_moments(data, self.separable, self.model_at(x), np.array(self.free))
        return found.scaled(self.scale)


def _from_moments(frf: FRF, weights: Separable, model: Any, free: np.ndarray) -> Normal:
    """JᵀJ, Jᵀe, eᵀe, and what the exact Hessian has beyond JᵀJ, by `theta[free]`."""
    xp = namespace(frf, model)
    (num, den), omega, w = model._ratio(), frf.omega, weights.lines[None]
    entries, metric = num[..., 0].size, weights.metric

    def rows(values: Pair) -> Pair:
        return values.map(lambda x: x.reshape(-1, len(omega)))

    def weighed(values: Pair) -> Pair:
        return values.map(lambda x: x * metric if entries == 1 else einsum("ab,bl->al", metric, x))

    def inner(a: Pair, b: Pair) -> Pair:
        return (a.conjugate() * b).map(lambda x: x.sum(axis=0, keepdims=True))

    below, data = rows(polynomial(den[::-1, None, None], omega)), Pair.lines_last(frf.response)
    # Divide by |den|² instead of multiplying by its reciprocal. XLA stores the result of a
    # division, whereas it would compute a product again at each of its uses.
    modulus = below.real**2 + below.imag**2
    over = below.conjugate().map(lambda x: x / modulus)
    fitted = rows(polynomial(num.transpose(2, 0, 1)[::-1], omega)) * below.conjugate()
    fitted, size = fitted.map(lambda x: x / modulus), over.real**2 + over.imag**2
    if model.delay is not None:
        data = data * delay_factor(model, omega).conjugate()
    error = rows(data) - fitted
    response, misfit = weighed(fitted), weighed(error).conjugate()
    power, pull = inner(fitted, response).real, inner(misfit.conjugate(), fitted)
    squares = (misfit * error).real.sum(axis=0, keepdims=True)
    once, twice, zero = over * w, over * over * w, 0 * w
    # The two letters of a key name the factors of a product: n, d and t for the derivatives of G by
    # the numerator, the denominator and the delay, and e for the residual. The "curved" keys are
    # products of the residual with second derivatives.
    functions = {
        "nn": Pair(w * size, zero),
        "nd": response * (w * size),
        "dd": Pair(w * size * power, zero),
        "ne": misfit * once,
        "de": pull * once,
        "ee": Pair(w * squares, zero),
        "nd curved": misfit * twice,
        "dd curved": pull * twice,
    }
    if model.delay is not None:
        functions |= {"nt": response * once.conjugate(), "dt": once.conjugate() * power}
        functions |= {"tt": Pair(w * power, zero), "te": pull * w}
    count = 2 * max(num.shape[2], len(den), 2) - 1
    # Re c·sʲ takes the real part of c for an even j, and the imaginary part for an odd one.
    powers = [(-1) ** ((j + 1) // 2) * omega**j for j in range(count)]
    tables, start = [xp.stack(powers[odd::2], axis=1) for odd in (0, 1)], {}
    sums: list[Array] = []
    for name, function in functions.items():
        for odd, part in enumerate((function.real, function.imag)):
            if part is not zero:
                start[name, odd] = sum(x.size for x in sums)
                sums.append(dot(part, tables[odd]).ravel())
    moments = xp.concatenate([*sums, xp.zeros(1, omega.dtype)])
    roles = tuple(zip(*(x[free].tolist() for x in _roles(model)), strict=True))
    at = _places(roles, tuple(start.items()), count)
    mixing = metric if entries == 1 else metric[at.entry][:, at.entry]
    hessian, gradient, curvature = (moments[places] * factor for places, factor in at[:3])
    hessian = hessian * xp.where(at.of_numerator, mixing, 1)
    return Normal(hessian, gradient, moments[start["ee", 0]], curvature)


class _Places(NamedTuple):
    """For each entry of the normal equations, the index of its moment and the factor on that."""

    hessian: tuple[np.ndarray, np.ndarray]
    gradient: tuple[np.ndarray, np.ndarray]
    curvature: tuple[np.ndarray, np.ndarray]
    entry: np.ndarray  # each parameter's entry of the numerator
    of_numerator: np.ndarray  # whether both parameters of a pair are the numerator's


@functools.lru_cache(64)
def _places(roles: tuple, starts: tuple, count: int) -> _Places:
    """The table for parameters with these `_roles`, and `count` moments of each function.

    `starts` says where the even and the odd moments of each function begin.
    """
    start, (kind, entry, degree) = dict(starts), np.array(roles).T

    @np.vectorize
    def place(name: str, entry: int, power: int) -> int:
        odd = power % 2
        if (name, odd) not in start:
            return -1  # The last moment is zero.
        return start[name, odd] + entry * ((count + 1 - odd) // 2) + power // 2

    first, second = kind[:, None], kind[None]
    # Each entry of JᵀJ is one derivative's conjugate times another. The conjugated one is that
    # whose kind comes first in the order numerator, denominator, delay.
    names = np.array(["nn", "nd", "nt", "", "dd", "dt", "", "", "tt"])
    pair = names[3 * np.minimum(first, second) + np.maximum(first, second)]
    of_entry = np.where(pair == "nn", 0, entry[:, None] + entry[None])
    power = degree[:, None] + degree[None]
    sign = (-1.0) ** np.where(first <= second, degree[:, None], degree[None])
    sign = np.where((first == 0) == (second == 0), sign, -sign)
    curved = {"nd": "nd curved", "dd": "dd curved", "nt": "ne", "dt": "de", "tt": "te"}
    factors = {"nd": 1.0, "dd": -2.0, "nt": 1.0, "dt": -1.0, "tt": -1.0}
    return _Places(
        (place(pair, of_entry, power), sign),
        (place(np.array(["ne", "de", "te"])[kind], entry, degree), np.where(kind == 0, -1.0, 1.0)),
        (
            place(np.vectorize(lambda name: curved.get(name, "none"))(pair), of_entry, power),
            np.vectorize(lambda name: factors.get(name, 0.0))(pair),
        ),
        entry,
        pair == "nn",
    )


def _roles(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each parameter: 0, 1 or 2 for num, den or the delay; its entry of num; its power of s."""
    size = sum(leaf.size for leaf in jax.tree.leaves(numbered(model)))
    # The parameters are numbered from 2, so that none is mistaken for the constant 1 that a
    # structure may put into its denominator.
    num, den = jax.tree.map(lambda x: x + 2, numbered(model))._ratio()
    kind, entry, degree = np.full(size + 2, 2), np.zeros(size + 2, int), np.ones(size + 2, int)
    num = num.reshape(-1, num.shape[2])
    kind[num], (entry[num], degree[num]) = 0, np.indices(num.shape)
    kind[den], degree[den] = 1, np.arange(len(den))
    order = model._order(size) + 2
    return kind[order], entry[order], degree[order]
