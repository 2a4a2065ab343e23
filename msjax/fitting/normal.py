"""The normal equations of a fit: JᵀJ, Jᵀe and eᵀe of the whitened residual.

Here e is the whitened residual, so eᵀe is the cost of the paper's Corollary 2, and J is ∂e/∂x. The
paper's J(θ) is the derivative of the response, unweighted: see `cost.jacobian`. For white noise
`hessian`, which is JᵀJ, equals J(θ)ᴴ (Σ⁻¹ ⊗ Z) J(θ) for the free parameters in units of `scale`.
`gradient` is Jᵀe and `squares` is eᵀe. Σ and Z enter only through the whitening of `data`.
"""

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import einsum, matmul
from msjax._linalg import gram
from msjax._pair import Pair
from msjax.fitting.cost import Data, residual_parts
from msjax.frf.frf import FRF
from msjax.models.jacobian import slopes_of, with_free
from msjax.models.model import Model, respond

Normal = tuple[Array, Array, Array]


def normal_equations(data: Data, model: Model, free: np.ndarray, scale: Array, x: Array) -> Normal:
    """With respect to x, where `x · scale` are the model's parameters at the indices `free`."""
    at = with_free(model, free, x * scale)
    # One real whitener for all lines can be applied to the constant matrices.
    if isinstance(data, FRF) and data.output_factor is not None:
        separated = at._separated_slopes(data.omega)
        if separated is not None:
            functions, matrices = separated
            matrices = matrices[free] * scale[:, None, None, None]
            return _from_functions(data, respond(at, data.omega), functions, matrices)
    response, slopes = slopes_of(at, data.omega, free)
    slopes = slopes * scale[:, None, None, None]
    errors, push = jax.linearize(lambda g: residual_parts(data, g), response)
    blocks = zip(jax.vmap(push)(slopes), errors, strict=True)
    return _summed([gram(J.reshape(len(x), -1), e.ravel()) for J, e in blocks])


def _summed(blocks: list[Normal]) -> Normal:
    hessian, gradient, squares = (sum(term[1:], term[0]) for term in zip(*blocks, strict=True))
    return hessian, gradient, squares


def _from_functions(frf: FRF, response: Pair, functions: Pair, matrices: Array) -> Normal:
    """Sum over the lines for the functions alone, and only then apply the constant matrices."""
    n_free, _, n_y, n_u = matrices.shape
    # Function a acting on input j alone, whitened but for the outputs: (a, j, column, line).
    unit = np.eye(n_u, dtype=matrices.dtype)[None, :, :, None]
    acting = functions.map(lambda part: part[:, None, None] * unit)
    columns = frf.with_output_factor(None).whiten_parts(acting)
    blocks = []
    for block, error in zip(columns, residual_parts(frf, response), strict=True):
        rows, error = block.reshape(len(block) * n_u, -1), error.reshape(n_y, -1)
        blocks.append((matmul(rows, rows.T), matmul(error, rows.T), (error**2).sum()))
    products, pulled, squares = _summed(blocks)
    mixed = einsum("ki,paij->pkaj", frf.output_factor, matrices).reshape(n_free, n_y, -1)
    flat = mixed.reshape(n_free, -1)
    hessian = matmul(matmul(mixed, products).reshape(n_free, -1), flat.T)
    return hessian, -(flat * pulled.reshape(1, -1)).sum(axis=1), squares
