"""Levenberg-Marquardt on a sum of sections, with JᵀJ assembled from its structure.

Every column of J is a few functions of frequency, 1/d, x/d, 1/d², x/d² and x²/d² of one section,
times constant matrices. So the sum over lines, the only part that grows with the data, is a Gram
matrix of those functions, five a section however many inputs and outputs there are.
"""

from dataclasses import replace

import numpy as np

from msjax._linalg import gram, solve_positive
from msjax.fitting.search.sections import Sections, basis_of, rational_part, undelayed
from msjax.fitting.search.target import Target
from msjax.fitting.solver import Quadratic, Solution, Status, levenberg_marquardt

# Up to this order a step is cheap, so the search takes the thorough way at every turn.
SMALL_ORDER = 16


def solve(
    model: Sections, target: Target, max_steps: int, tol: float, *, projected: bool = False
) -> tuple[Sections, Solution]:
    """Minimise the cost on `target`, starting from `model`.

    If `projected`, the linear parameters are solved for at every point (variable projection). A
    step then costs twice as much, but follows the curved valleys that clustered poles make.
    """
    vector, free = model.vector(), model.free()
    linear = model.linear() if projected else np.zeros_like(free)
    moving, inner = free & ~linear, linear[free]

    def filled(x: np.ndarray) -> np.ndarray:
        point = vector.copy()
        point[moving] = x
        if projected:
            local = quadratic(model, point, linear, target)
            point[linear] -= _ridge_solve(local.hessian, local.gradient)
        return point

    least = np.inf

    def evaluate(x: np.ndarray) -> Quadratic:
        nonlocal vector, least
        point = filled(x)
        local = quadratic(model, point, free, target)
        if not projected:
            return local
        if local.value < least:
            vector, least = point, local.value
        cross = local.hessian[np.ix_(inner, ~inner)]
        follow = _ridge_solve(local.hessian[np.ix_(inner, inner)], cross)
        return local._replace(
            gradient=local.gradient[~inner] - local.gradient[inner] @ follow,
            hessian=local.hessian[np.ix_(~inner, ~inner)] - cross.T @ follow,
        )

    lower, upper = model.bounds()
    bounds = lower[moving], upper[moving]
    solution = levenberg_marquardt(evaluate, vector[moving], bounds, max_steps, tol)
    if not np.isfinite(solution.value):
        return model.with_vector(model.vector()), solution
    best = vector if projected else filled(solution.x)
    return model.with_vector(best, float(solution.value)), solution


def _ridge_solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return solve_positive(matrix + np.diag(1e-13 * np.diag(matrix) + 1e-300), rhs)


def finish(model: Sections, target: Target) -> tuple[Sections, Solution]:
    """Descend on the exact cost to a thousandth of a standard error; JᵀJ is then exact too."""
    target = replace(target, use_coupling=True)
    steps, before, tol = 0, np.inf, 1e-6 / target.n_reals
    while True:
        model, solution = solve(model, target, 50 if steps else 15, tol, projected=steps > 0)
        steps, gain, before = steps + solution.steps, before - model.cost, model.cost
        # Spare poles leave flat, curved valleys, along which there is nothing left to gain.
        if gain < 0.1 * max(target.variance, model.cost / target.n_reals):
            solution = solution._replace(status=np.int32(Status.CONVERGED))
        if solution.status != Status.MAX_STEPS or steps >= 300:
            break
    local = quadratic(model, model.vector(), model.free(), replace(target, tolerance=1e-8))
    return replace(model, cost=float(local.value)), solution._replace(
        hessian=local.hessian, steps=steps
    )


def refine(model: Sections, target: Target, max_steps: int = 30) -> Sections:
    """Descend far enough to compare models: to a thousandth of the cost."""
    projected = model.order <= SMALL_ORDER and (model.free() & ~model.linear()).any()
    return solve(model, target, max_steps, 1e-3, projected=bool(projected))[0]


def quadratic(model: Sections, vector: np.ndarray, free: np.ndarray, target: Target) -> Quadratic:
    """The cost at `vector`, with its derivatives by the entries marked `free`."""
    rows, n_lines = model.rows(vector), len(target.s)
    basis, x = basis_of(model.sections, rows, target.s)
    fitted = rational_part(model, vector, basis)
    error = undelayed(target, vector[-1]) - fitted
    by_delay = -target.s[:, None, None] * fitted
    # One more function, the constant, serves the feedthrough.
    flat = np.ones((5 * len(rows) + 1, n_lines), complex)
    functions = flat[:-1].reshape(-1, 5, n_lines)
    functions[:, :2] = basis
    np.multiply(basis, basis[:, :1], out=functions[:, 2:4])
    np.multiply(functions[:, 3], x, out=functions[:, 4])
    slopes = _slopes(model, rows)
    if target.use_coupling and target.coupled is not None:
        hessian, gradient, cost = _dense(
            functions, slopes, by_delay, error, vector[-1], free, target
        )
        return Quadratic(cost, gradient, hessian, cost, target.data_squares)

    conjugate = flat.conj()

    def pull(weighed: np.ndarray) -> np.ndarray:
        """Jᵀ applied to a weighted response."""
        sums = (conjugate @ weighed.reshape(n_lines, -1)).real
        own = slopes @ sums[:-1].reshape(len(rows), slopes.shape[2], 1)
        return np.concatenate([own.ravel(), sums[-1], [np.vdot(by_delay, weighed).real]])

    weighed = target.weigh(error)
    cost = np.vdot(error, weighed).real
    hessian = np.zeros((len(vector), len(vector)))
    hessian[:-1, :-1] = _assemble(flat, slopes, target)
    if free[-1]:
        # With the same weights as the rest of the matrix, or it could turn indefinite.
        hessian[-1] = hessian[:, -1] = pull(target.weigh_by_terms(by_delay))
    return Quadratic(
        cost, -pull(weighed)[free], hessian[np.ix_(free, free)], cost, target.data_squares
    )


def _slopes(model: Sections, rows: np.ndarray) -> np.ndarray:
    """The matrix that multiplies each function in each column: (sections, row, 5 · entries)."""
    n, width = rows.shape
    # The numerators are linear in each parameter, so a complex step of any size is exact.
    stepped = model.family.numerators(rows[:, None, :] + 1j * np.eye(width))
    slopes = np.zeros((n, width, 5, stepped.shape[-1]))
    slopes[:, :, :2] = stepped.imag
    slopes[:, 0, 2:4] = slopes[:, 1, 3:5] = -stepped[:, 0].real
    return slopes.reshape(n, width, 5 * stepped.shape[-1])


def _assemble(flat: np.ndarray, slopes: np.ndarray, target: Target) -> np.ndarray:
    """JᵀJ of the sections and the feedthrough."""
    scales, matrices = target.terms
    (n, width, block), size = slopes.shape, matrices.shape[-1]
    stacked = np.concatenate([flat.real, flat.imag], axis=1)

    def weighted_gram(scale: np.ndarray, imaginary: bool) -> np.ndarray:
        """The part of Σ scale · conj(f) gᵀ that such a matrix turns into a real number."""
        if not imaginary:
            return (stacked * np.tile(scale, 2)) @ stacked.T
        half = (stacked[:, : len(scale)] * scale) @ stacked[:, len(scale) :].T
        return half.T - half

    kinds = [bool(matrix.imag.any()) for matrix in matrices]
    grams = np.stack([weighted_gram(*term) for term in zip(scales, kinds, strict=True)], axis=-1)
    weights = (matrices.real + matrices.imag).reshape(-1, size * size)

    def against_all(functions: slice) -> np.ndarray:
        """The products of (function, entry) pairs with every column of J."""
        products = (grams[:, functions] @ weights).reshape(len(flat), -1, size, size)
        products = products.transpose(0, 2, 1, 3).reshape(len(flat) * size, -1)
        own = slopes @ products[:-size].reshape(n, block, products.shape[1])
        return np.concatenate([own.reshape(n * width, products.shape[1]), products[-size:]])

    # A section at a time, or the products would take (functions · entries)² of memory.
    columns = [against_all(slice(5 * k, 5 * k + 5)) @ slopes[k].T for k in range(n)]
    return np.concatenate([*columns, against_all(slice(5 * n, None))], axis=1)


def _dense(
    functions: np.ndarray,
    slopes: np.ndarray,
    by_delay: np.ndarray,
    error: np.ndarray,
    delay: float,
    free: np.ndarray,
    target: Target,
) -> tuple[np.ndarray, np.ndarray, float]:
    """JᵀJ, Jᵀe and eᵀe from J itself, for lines that leakage couples."""
    assert target.coupled is not None
    size, shape = error[0].size, error.shape
    own = functions.swapaxes(1, 2)[:, None] @ slopes.reshape(*slopes.shape[:2], 5, size)
    constant = np.broadcast_to(np.eye(size)[:, None], (size, len(error), size))
    columns = np.concatenate([own.reshape(-1, *shape), constant.reshape(-1, *shape), [by_delay]])
    lag = np.exp(-target.s * delay)[:, None, None]
    whitened = target.coupled.whiten(-columns[free] * lag)
    return gram(whitened.reshape(len(whitened), -1), target.coupled.whiten(error * lag).ravel())
