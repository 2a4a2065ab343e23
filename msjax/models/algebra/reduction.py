"""Lowering the order, by the balancing of Moore (1981) in the square-root form."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from msjax._arrays import count, is_traced, numeric
from msjax._linalg import block_diagonal, on_one_thread
from msjax._pytree import replace
from msjax._types import ArrayLike
from msjax.models.algebra.operations import System, continuous
from msjax.models.algebra.origin import poles_at_zero
from msjax.models.algebra.terms import Term, term_of
from msjax.models.blocks import resolved
from msjax.models.model import model_of
from msjax.models.state_space import Reduction, StateSpace

_EPS = float(np.finfo(float).eps)
# The errors are compared at _LOG_POINTS frequencies, and at Im p + _OFFSETS·|Re p| for each pole p.
# Derived: a resonance's phase turns by 9° from one offset to the next, which hides 0.3 % of a peak.
_LOG_POINTS, _OFFSETS = 300, np.tan(np.radians(np.arange(-81, 82, 9)))
_METHODS = ("best", "truncate", "match_dc")


def reduce(
    model: System, order: int, *, band: ArrayLike | None = None, method: str = "best"
) -> StateSpace:
    """Lower the order of a model, keeping its delay and all poles that are not stable.

    This is a workflow: it needs concrete values.

    Args:
        model: A rational model, or a fit of one.
        order: The number of states, with the unstable ones and integrators. The result has fewer if
            those match the model to rounding.
        band: (lowest, highest) in rad/s. Only the error within it then counts.
        method: "truncate" keeps the feedthrough, and "match_dc" keeps the gain at zero frequency,
            for which it changes the feedthrough. "best" takes whichever has the smaller error.

    Returns:
        The model. Its attribute `reduction` gives the error, which printing it shows too.

    Raises:
        ValueError: If the model is not rational, or has more unstable poles than `order`.

    Examples:
        >>> plant = ms.Modal([1, 30], 0.05, [1, 0.1], [1, 0.1])
        >>> small = ms.reduce(plant, 2)
        >>> print(abs(small.poles()).round(2), round(small.reduction.error, 2))
        [1. 1.] 0.1
    """
    model, order = model_of(*continuous(model)), count(order, "order", minimum=0)
    if is_traced(model):
        raise ValueError("reduce chooses by the model's values: call it outside jit, vmap and grad")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
    ends = np.array([0, np.inf]) if band is None else numeric(band, "band", finite=False)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError("band must be (lowest, highest) in rad/s, with 0 ≤ lowest < highest")
    system = model._realize()
    with on_one_thread():
        whole, _ = term_of(system)
        stable, kept = _apart(whole)
        if order < len(kept.A):
            raise ValueError(
                f"the model has {len(kept.A)} poles that are unstable or on the axis, which are "
                f"kept: give an order of at least {len(kept.A)}"
            )
        small, found = _best(stable, order - len(kept.A), ends, method, band is not None)
    parts = (
        block_diagonal([small.A, kept.A]),
        np.r_[small.B, kept.B],
        np.c_[small.C, kept.C],
        small.D,
    )
    result = StateSpace(*(whole[:4] if order >= len(whole.A) else parts), system.delay)
    return replace(result._labelled(model._labels), _reduction=found)


def _apart(term: Term) -> tuple[Term, Term]:
    """The stable part with the feedthrough, and the rest."""
    A, (unit, _) = scipy.linalg.matrix_balance(term.A, permute=False, separate=True)
    poles, n, error = poles_at_zero(A)
    least = 2 * np.abs(poles[:n]).max(initial=0)

    def is_stable(real: float, imag: float) -> bool:
        # Rounding splits a double pair on the axis by √ε of its modulus.
        size = np.hypot(real, imag)
        return bool(real < -error - _EPS**0.5 * size and size > least)

    T, Z, k = scipy.linalg.schur(A, sort=is_stable) if len(A) else (A, A, 0)
    B, C, X = Z.T @ (term.B / unit[:, None]), term.C * unit[None] @ Z, T[:k, k:]
    if X.size:
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -X)
    stable = Term(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], term.D)
    return stable, Term(T[k:, k:], B[k:], C[:, k:] + C[:, :k] @ X, 0 * term.D)


def _best(
    term: Term, order: int, ends: np.ndarray, method: str, weighted: bool
) -> tuple[Term, Reduction]:
    """The stable candidate with the least error between `ends`."""
    if not len(term.A):
        return term, Reduction(0.0, 0.0, np.zeros(0))
    omega = _grid(np.linalg.eigvals(term.A), ends)
    sides, response = (term, term.transposed()), _response(term, omega)
    factors = [[_gramian_root(x), *([_band_root(x, omega)] if weighted else [])] for x in sides]
    hankel = scipy.linalg.svdvals(factors[1][0].T @ factors[0][0])
    peak = _gains(response).max()
    if order >= len(term.A):
        return term, Reduction(0.0, 0.0, hankel)

    def errors(small: Term, omega: np.ndarray) -> np.ndarray:
        return _gains(_response(term, omega) - _response(small, omega))

    found: list[tuple] = []
    for reach, sight in itertools.product(*factors):
        for small in _candidates(term, reach, sight, order, method):
            poles = np.linalg.eigvals(small.A)
            # Balancing without weights keeps a model stable, so the first is always a candidate.
            if found and (poles.real >= 0).any():
                continue
            own = _grid(poles, ends) if len(poles) else omega[:1]
            for x in [
                small,
                *([_refitted(small, omega, response)] if weighted and method == "best" else []),
            ]:
                gains = np.r_[_gains(response - _response(x, omega)), errors(x, own)]
                found.append(
                    (gains.max(), np.r_[omega, own][gains.argmax()], np.union1d(omega, own), x)
                )
    error, at, lines, small = min(found, key=lambda x: x[0])
    for _ in range(4):  # Each pass looks ten times more closely around the largest error.
        k = np.searchsorted(lines, at)
        lines = np.union1d(np.linspace(lines[max(k - 1, 0)], lines[: k + 2][-1], 21), at)
        gains = errors(small, lines)
        error, at = gains.max(), lines[gains.argmax()]
    return small, Reduction(float(error), float(error / (peak or 1)), hankel)


def _candidates(
    term: Term, reach: np.ndarray, sight: np.ndarray, order: int, method: str
) -> Iterator[Term]:
    """The projections on the states that two Gramians' roots rank highest."""
    A, B, C, D, _ = term
    left, sizes, right = np.linalg.svd(sight.T @ reach, full_matrices=False)
    n = min(order, int((sizes > len(A) * _EPS * sizes[0]).sum()))
    W, V = (x / np.sqrt(sizes[:n])[None] for x in (sight @ left[:, :n], reach @ right[:n].T))
    if method != "match_dc":
        yield Term(W.T @ A @ V, W.T @ B, C @ V, D)
    if method != "truncate":
        # The singular perturbation of Liu and Anderson (1989) is the truncation of G(1/s).
        slow, driven = np.linalg.solve(A, V), np.linalg.solve(A, B)
        a, b, c = np.linalg.inv(W.T @ slow), W.T @ driven, C @ slow
        yield Term(a, a @ b, c @ a, D - C @ driven + c @ a @ b)


def _refitted(small: Term, omega: np.ndarray, response: np.ndarray) -> Term:
    """The model with the C and D that match a response best, by least squares."""
    (n, n_u), n_y = small.B.shape, len(small.C)
    states = _response(Term(small.A, small.B, np.eye(n + n_u, n), np.eye(n + n_u, n_u, -n)), omega)
    rows, wanted = (
        x.swapaxes(1, 2).reshape(-1, k) for x, k in [(states, n + n_u), (response, n_y)]
    )
    found = np.linalg.lstsq(np.r_[rows.real, rows.imag], np.r_[wanted.real, wanted.imag])[0].T
    return small._replace(C=found[:, :n], D=found[:, n:])


def _gramian_root(term: Term) -> np.ndarray:
    """Z with Z·Zᵀ the controllability Gramian, by the doubling of Smith (1968) on Z itself."""
    sizes, identity = np.abs(np.linalg.eigvals(term.A)), np.eye(len(term.A))
    rate = np.sqrt(sizes.min() * sizes.max())
    back = np.linalg.inv(identity - term.A / rate)
    root, step = np.sqrt(2 / rate) * back @ term.B, 2 * back - identity
    while np.abs(step).max() > _EPS:
        root, step = _narrowed(np.c_[root, step @ root]), step @ step
    return root


def _band_root(term: Term, omega: np.ndarray) -> np.ndarray:
    """The same for the Gramian over a band (Gawronski and Juang, 1990), by the trapezium rule."""
    states = resolved(term.A, omega, term.B) * np.sqrt(np.gradient(omega) / np.pi)[None, None]
    rows = np.c_[states.real.reshape(len(term.A), -1), states.imag.reshape(len(term.A), -1)]
    return _narrowed(rows)


def _narrowed(root: np.ndarray) -> np.ndarray:
    """A root of the same Z·Zᵀ with no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


def _grid(poles: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Frequencies between `ends` that resolve these poles."""
    upper, sizes = poles[poles.imag > 0, None], np.abs(poles)
    low, high = min(sizes.min(), ends[1]) / 1e3, max(sizes.max(), ends[0]) * 1e3
    across = np.geomspace(np.clip(low, *ends), np.clip(high, *ends), _LOG_POINTS)
    near = (upper.imag + upper.real * _OFFSETS[None]).ravel()
    return np.unique(np.clip(np.r_[0, across, near, 1e6 * high], *ends))


def _response(term: Term, omega: np.ndarray) -> np.ndarray:
    return term.C[None] @ resolved(term.A, omega, term.B).lines_first() + term.D[None]


def _gains(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, 2, axis=(1, 2))
