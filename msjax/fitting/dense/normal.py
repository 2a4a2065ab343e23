"""The normal equations of a fit: JᵀJ, Jᵀe and eᵀe of the whitened residual.

Here e is the whitened residual, so eᵀe is the cost of the paper's Corollary 2, and J is ∂e/∂x. The
paper's J(θ) is the derivative of the response, unweighted: see `cost.jacobian`. For white noise
`hessian`, which is JᵀJ, equals J(θ)ᴴ (Σ⁻¹ ⊗ Z) J(θ) for the free parameters in units of `scale`.
`gradient` is Jᵀe and `squares` is eᵀe. Σ and Z enter only through the whitening of `data`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import dot, namespace, take
from msjax._linalg import gram, small_product
from msjax._pair import Pair
from msjax.fitting.cost import Data, residual_parts, residual_slopes
from msjax.frf.frf import FRF
from msjax.frf.noise.separable import Separable
from msjax.frf.noise.weights import unsplit
from msjax.models.jacobian import slopes_of
from msjax.models.model import Model, Separated, delay_factor, flat_theta, respond


class Normal(NamedTuple):
    hessian: Array
    gradient: Array
    squares: Array
    curvature: Array | None = None  # the exact Hessian less JᵀJ, if that comes cheaply

    def scaled(self, scale: Array) -> "Normal":
        """The equations by x, where the parameters are x · `scale`."""
        outer = scale[:, None] * scale[None]
        curvature = None if self.curvature is None else self.curvature * outer
        return Normal(self.hessian * outer, self.gradient * scale, self.squares, curvature)


def normal_equations(
    data: Data, weights: Separable | None, model: Model, free: np.ndarray, scale: Array
) -> Normal:
    """The equations by x = `theta[free]` / `scale`. `weights` are those of `data`, if separable."""
    if isinstance(data, FRF) and (found := _structured(data, weights, model, free)) is not None:
        return found.scaled(scale)
    response, slopes = slopes_of(model, data.omega, free)
    slopes = slopes * scale[:, None, None, None]
    errors = residual_parts(data, response)
    blocks = zip(residual_slopes(data, response, slopes), errors, strict=True)
    return Normal(*_summed([gram(J.reshape(len(free), -1), e.ravel()) for J, e in blocks]))


def _structured(
    frf: FRF, weights: Separable | None, model: Model, free: np.ndarray
) -> Normal | None:
    """By `theta[free]`, without forming J, if the model and the weights allow that."""
    slopes = model._separated_slopes(frf.omega)
    if slopes is None or (weights is None and frf.output_factor is None):
        return _from_outer(frf, model, free)
    response = respond(model, frf.omega)
    if weights is None:
        hessian, gradient, squares = _from_functions(frf, response, slopes)
    else:
        hessian, gradient, squares = _from_products(frf, weights, response, slopes)
    if len(gradient) > len(free):
        owner = np.minimum(np.arange(len(gradient)), len(flat_theta(model)) - 1)
        sums = (free[:, None] == owner[None]).astype(gradient.dtype)
        hessian, gradient = dot(dot(sums, hessian), sums.T), dot(sums, gradient)
    return Normal(hessian, gradient, squares)


def _summed(blocks: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(sum(term[1:], term[0]) for term in zip(*blocks, strict=True))


def _from_products(
    frf: FRF, weights: Separable, response: Pair, slopes: Separated
) -> tuple[Array, ...]:
    """Two terms meet in the product of their functions times that of their matrices."""
    xp = namespace(response)
    functions, which, matrices = slopes
    metric, flat = weights.metric, matrices.reshape(len(which), -1)
    root = xp.sqrt(weights.lines)[None]
    error = (Pair.lines_last(frf.response) - response).map(lambda x: x.reshape(len(metric), -1))
    rows = xp.concatenate([unsplit(functions * root), unsplit(error * root)])
    n = len(functions.real)
    sums, weighed = dot(rows, rows.T), dot(flat, metric)
    hessian = sums[which][:, which] * dot(weighed, flat.T)
    return hessian, -(weighed * sums[which, n:]).sum(axis=1), (sums[n:, n:] * metric).sum()


def _from_functions(frf: FRF, response: Pair, slopes: Separated) -> tuple[Array, ...]:
    """Sum over the lines for the functions alone, and only then apply the constant matrices."""
    functions, which, matrices = slopes
    n_terms, n_y, n_u = matrices.shape
    # Each function of frequency a is placed at each input j in turn. It is then whitened across
    # inputs and lines, but not across outputs. The shape is (a, j, column, line).
    unit = np.eye(n_u, dtype=matrices.dtype)[None, :, :, None]
    acting = functions.map(lambda part: part[:, None, None] * unit)
    columns = frf.with_output_factor(None).whiten_parts(acting)
    blocks: list[tuple[Array, ...]] = []
    for block, error in zip(columns, residual_parts(frf, response), strict=True):
        rows, error = block.reshape(len(block) * n_u, -1), error.reshape(n_y, -1)
        blocks.append((dot(rows, rows.T), dot(error, rows.T), (error**2).sum()))
    products, pulled, squares = _summed(blocks)
    owns = (which[:, None] == np.arange(len(functions.real))[None])[:, None, :, None]
    mixed = small_product(frf.output_factor, matrices)[:, :, None] * owns
    flat = mixed.reshape(n_terms, -1)
    hessian = dot(dot(mixed.reshape(n_terms, n_y, -1), products).reshape(flat.shape), flat.T)
    return hessian, -(flat * pulled.reshape(1, -1)).sum(axis=1), squares


def _from_outer(frf: FRF, model: Model, free: np.ndarray) -> Normal | None:
    """Two slopes of rank one meet in the product of their columns times that of their rows."""
    xp = namespace(frf, model)
    weights = frf.weights()
    outputs, inputs = weights.outputs, weights.inputs
    by_channel = model.delay is not None and model.delay.ndim > 0
    if (
        outputs is None
        or weights.coupled is not None
        or by_channel
        or (outer := model._outer_slopes(frf.omega)) is None
    ):
        return None
    data = Pair.lines_last(frf.response)
    (left, right, rows, columns), fitted = outer, model._at(frf.omega)
    if model.delay is not None:
        data = data * delay_factor(model, frf.omega).conjugate()

    def inner(a: Pair, b: Pair) -> Pair:
        """(vectors of a, vectors of b, lines): Σ a·b over the middle axis."""
        terms = [
            a.map(lambda x, k=k: x[:, None, k]) * b.map(lambda x, k=k: x[None, :, k])  # type: ignore[misc]
            for k in range(a.real.shape[1])
        ]
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *terms)

    def real_sums(a: Pair, b: Pair) -> Array:
        a, b = (x.map(lambda part: part.reshape(len(part), -1)) for x in (a, b))
        return dot(a.real, b.real.T) - dot(a.imag, b.imag.T)

    def flat(products: Pair) -> Pair:
        return products.map(lambda x: x.reshape(-1, len(frf.omega)))

    weighed_left = inner(left, outputs).conjugate()
    weighed_right = inner(right, inputs.conjugate()).conjugate()
    sums = real_sums(flat(inner(weighed_left, left)), flat(inner(weighed_right, right)))
    hessian = sums[
        rows[:, None] * len(left.real) + rows[None],
        columns[:, None] * len(right.real) + columns[None],
    ]

    def pulled(error: Pair) -> Array:
        turned = error.map(lambda x: x.swapaxes(0, 1))
        return real_sums(inner(weighed_left, turned), weighed_right)[rows, columns]

    def meeting(a: Pair, b: Pair) -> Array:
        a, b = inner(outputs, a.map(lambda x: x.swapaxes(0, 1))), inner(b, inputs.conjugate())
        return (a.real * b.real + a.imag * b.imag).sum()

    error = data - fitted
    gradient = -pulled(error)
    if model.delay is not None:
        slope = Pair(fitted.imag, -fitted.real) * frf.omega[None, None]
        last = xp.append(pulled(slope), meeting(slope, slope))
        hessian = xp.concatenate(
            [xp.concatenate([hessian, last[None, :-1]]), last[:, None]], axis=1
        )
        gradient = xp.append(gradient, -meeting(slope, error))
    hessian = take(take(hessian, free).T, free)
    return Normal(hessian, take(gradient, free), meeting(error, error))
