"""The normal equations of a sum of sections, with the linear parameters eliminated.

The response is linear in the gains C and the feedthrough. For given poles, input shapes and delays,
x, those follow from a least-squares problem for each output, so the solver moves x alone (variable
projection, Golub and Pereyra 1973). That follows the curved valleys of clustered poles, and its
work grows only linearly with the outputs.

Every column of J is a few functions of frequency times constant matrices, so the only sum over the
lines is the Gram matrix of those functions.
"""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import dot, epsilon, namespace
from msjax._linalg import cholesky, diagonal, invert_lower, preconditioned, ridge
from msjax._pytree import replace
from msjax.fitting.sections.columns import Columns, LinearColumns
from msjax.fitting.sections.functions import Functions, grouped
from msjax.fitting.sections.parameters import with_linear
from msjax.fitting.sections.target import Target
from msjax.models.sections import Sections


class Normal(NamedTuple):
    """Half the Hessian and gradient of the cost by x, when the linear parameters follow x.

    In `coupling` and `pulled` the linear parameters are scaled by `root`, so that their Hessian is
    the identity.
    """

    hessian: Any  # (n, n)
    gradient: Any  # (n,)
    size: Any  # (n,): the diagonal to which the Hessian's rounding error is relative
    root: Any  # (1 or groups, m, m): rootᵀ·root is the linear parameters' inverse Hessian
    coupling: Any  # (groups, n, m): the Hessian between x and the linear parameters
    pulled: Any  # (groups, m): the gradient by the linear parameters
    columns: Any = None  # (n, values): J with the linear parameters eliminated, if it was formed
    bend: Any = None  # what the residual's curvature has added to the Hessian

    def eliminated(self, gradient: Any, linear_gradient: Any) -> tuple[Any, Any]:
        """`gradient` and `pulled` for another gradient by x and by the linear parameters."""
        pulled = dot(self.root, linear_gradient[:, :, None])
        return gradient - dot(self.coupling, pulled).sum(axis=(0, 2)), pulled[:, :, 0]

    def unscaled(self, values: Any) -> Any:
        """Linear parameters (groups, ..., m), from ones that were scaled by `root`."""
        return _unscaled(self.root, values)


class Local(NamedTuple):
    """The cost near a model."""

    model: Sections
    cost: Any
    normal: Normal  # with JᵀJ for the Hessian
    exact: Normal | None  # with the residual's curvature too


def local(
    model: Sections,
    target: Target,
    *,
    solve: bool = True,
    curved: bool = False,
    precise: bool = False,
) -> Local:
    """The cost and its normal equations at the model's x.

    Args:
        solve: first replace the linear parameters by the best ones.
        curved: also give the exact Hessian.
        precise: eliminate by orthogonal factors, which loses half as many digits and takes longer.
            Single precision always does.
    """
    xp, functions = namespace(model, target), target.functions(model, 3 if curved else 2)
    basis = LinearColumns(model, target.weights.groups(target.shape)[1], curved)
    precise = precise or xp.result_type(model.den, target.omega) == np.float32
    system = (_Factored if precise else _Squared)(functions, basis)
    if solve:
        given = xp.where(model.has_direct, 0, model.direct)
        pulled = system.pulled(functions.weigh(functions.without(given)))
        model = with_linear(model, _unscaled(system.root, pulled))
        model = replace(model, direct=model.direct + given)
    error = functions.error(model)
    weighed = functions.weigh(error)
    columns = Columns(model, basis, target)
    cost, normal = (error * weighed).sum(), system.normal(columns, weighed)
    if not curved:
        return Local(model, cost, normal, None)

    # The Hessian is JᵀJ less the residual's product with the response's second derivatives.
    hessian, cross = columns.curvature(grouped(functions.own_sums(weighed), basis.e))
    if model.delay is not None:
        channels = columns.channels.reshape(len(columns.channels), -1, 1)
        rows = grouped(functions.sums_by_s(weighed) * channels, basis.e)
        mixed, k = columns.against(rows), len(hessian)
        hessian = xp.concatenate([xp.concatenate([hessian, mixed[:, :k].T], axis=1), mixed])
        cross = xp.concatenate([cross, basis.against(rows)], axis=1)
    change = dot(cross, normal.root.swapaxes(1, 2))
    both = dot(_flat(normal.coupling - change / 2), _flat(change).T)
    bend = both + both.T - hessian
    exact = normal._replace(
        hessian=normal.hessian + bend, coupling=normal.coupling - change, bend=bend
    )
    return Local(model, cost, normal, exact)


class _Squared:
    """Eliminates the linear parameters from JᵀJ, by Cholesky's factorisation."""

    def __init__(self, functions: Functions, basis: LinearColumns) -> None:
        self.functions, self.basis = functions, basis
        self.gram = functions.gram().reshape(-1, basis.size, basis.size)
        hessian = basis.against(basis.against(self.gram).swapaxes(1, 2))
        size = diagonal(hessian)
        extra = namespace(size).where(size > 0, ridge(size) * size, 1)
        identity = np.eye(size.shape[1], dtype=bool)[None]
        self.root = invert_lower(cholesky(hessian + identity * extra[:, None]))

    def pulled(self, weighed: Any) -> Any:
        sums = self.basis.against(moments(weighed[None], self.functions, self.basis))
        return dot(sums, self.root.swapaxes(1, 2))[:, 0]

    def normal(self, columns: Columns, weighed: Any) -> Normal:
        # The residual is appended as one more column of J, so that the products that give JᵀJ also
        # give the gradient.
        rows = [columns.times(self.gram), -moments(weighed[None], self.functions, self.basis)]
        rows = namespace(rows).concatenate(rows, axis=1)
        products, coupling = (
            columns.against(rows),
            dot(self.basis.against(rows), self.root.swapaxes(1, 2)),
        )
        flat = _flat(coupling)
        left = products - dot(flat, flat[:-1].T)
        size = diagonal(products[:-1])
        return Normal(left[:-1], left[-1], size, self.root, coupling[:, :-1], coupling[:, -1])


class _Factored:
    """Eliminates the linear parameters from J itself, in an orthonormal basis of the functions."""

    def __init__(self, functions: Functions, basis: LinearColumns) -> None:
        self.half, self._white = functions.orthonormal(basis.e)
        rows, factor = preconditioned(basis.against(self.half).swapaxes(1, 2))
        # Orthonormalise once more, by Cholesky. `second` is the identity but for rounding, yet it
        # is needed for the derivatives, since autodiff takes the first pass's factor as constant.
        second = invert_lower(cholesky(dot(rows, rows.swapaxes(1, 2))))
        self.root, self.span = (
            dot(second, invert_lower(factor)),
            dot(second, rows[..., : self.half.shape[1]]),
        )

    def pulled(self, weighed: Any) -> Any:
        return dot(self.span, self._white(weighed))[:, :, 0]

    def normal(self, columns: Columns, weighed: Any) -> Normal:
        parts = [columns.against_each(self.half), -self._white(weighed)]
        whole = namespace(parts).concatenate(parts, axis=2)
        coupling = dot(self.span, whole)
        rest = (whole - dot(self.span.swapaxes(1, 2), coupling)).reshape(-1, whole.shape[2])
        left, coupling = dot(rest.T, rest[:, :-1]), coupling.swapaxes(1, 2)
        size = diagonal(left[:-1]) + 16 * epsilon(rest) * (parts[0] ** 2).sum(axis=(0, 1))
        return Normal(
            left[:-1], left[-1], size, self.root, coupling[:, :-1], coupling[:, -1], rest[:, :-1].T
        )


def moments(weighed: Any, functions: Functions, basis: LinearColumns) -> Any:
    """(groups, signals, F·e): the products of weighed signals with the functions."""
    return grouped(functions.sums(weighed), basis.e)


def _flat(coupling: Any) -> Any:
    groups, n, m = coupling.shape
    return coupling.swapaxes(0, 1).reshape(n, groups * m)


def _unscaled(root: Any, values: Any) -> Any:
    return dot(values.reshape(len(values), -1, values.shape[-1]), root).reshape(values.shape)
