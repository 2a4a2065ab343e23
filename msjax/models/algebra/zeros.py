"""Transmission zeros, by the reduction of Emami-Naeini and Van Dooren (1982)."""

from typing import Any

import numpy as np
import scipy.linalg

from msjax._arrays import epsilon, is_traced, to_host
from msjax.models.algebra.connection import undelayed
from msjax.models.algebra.terms import Term, term_of
from msjax.models.model import ascending, model_of
from msjax.models.transfer_function import TransferFunction


def zeros_of(system: Any) -> np.ndarray:
    """See `Operators.zeros`."""
    model = undelayed(model_of(system))
    if is_traced(model):
        raise ValueError("the number of zeros depends on the values: call zeros() outside jit")
    if isinstance(model, TransferFunction) and model._shape() == (1, 1):
        zeros = np.roots(to_host(model.num)[0, 0])
    else:
        term, rate = _scaled(term_of(model)[0])
        if isinstance(model, TransferFunction):
            # Its realisation has each pole once for each channel, whatever the rank of its residue.
            term = _reachable(_reachable(term).transposed()).transposed()
        zeros = rate * _of_pencil(term)
    return ascending(zeros.astype(complex))


def _scaled(term: Term) -> tuple[Term, float]:
    """A system of balanced entries, whose zeros are those of `term` over a rate."""
    (A, B, C, D, _), n, rate = term, len(term.A), 1.0
    for _ in range(2):
        # One more state stands for all inputs and outputs, so that B and C are balanced too.
        square = np.pad(A, (0, 1))
        square[:n, n], square[n, :n] = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
        unit = scipy.linalg.matrix_balance(square, permute=False, separate=True)[1][0]
        unit = unit[:n] / unit[n]
        A, B, C = A / unit[:, None] * unit[None], B / unit[:, None], C * unit[None]
        size = np.abs(A).max(initial=0) or 1.0
        A, B, rate = A / size, B / size, rate * size
        rows = np.linalg.norm(np.c_[C, D], axis=1)[:, None]
        C, D = (x / np.where(rows > 0, rows, 1) for x in (C, D))
        columns = np.linalg.norm(np.r_[B, D], axis=0)[None]
        B, D = (x / np.where(columns > 0, columns, 1) for x in (B, D))
    return Term(A, B, C, D), rate


def _reachable(term: Term) -> Term:
    """The part that the inputs reach, by a block Arnoldi process."""
    basis, new = term.B[:, :0], term.B
    while new.size and basis.shape[1] < len(term.A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
        # The coefficients fix the rank of a residue only to about half of their digits.
        vectors = vectors[:, sizes > epsilon() ** 0.6]
        basis, new = np.c_[basis, vectors], term.A @ vectors
    return Term(basis.T @ term.A @ basis, basis.T @ term.B, term.C @ basis, term.D)


def _of_pencil(term: Term) -> np.ndarray:
    whole = np.block([[term.A, term.B], [term.C, term.D]])
    least = whole.size * epsilon() * np.abs(whole).max(initial=0)
    A, B, C, D, _ = _with_full_rows(_with_full_rows(term, least).transposed(), least)
    if not len(A):
        return np.zeros(0)
    # D is now square and regular, so the pencil is regular on the null space of [C D].
    null = (
        scipy.linalg.qr(np.c_[C, D].T)[0][:, len(D) :]
        if len(D)
        else np.eye(len(A) + B.shape[1], len(A))
    )
    zeros = scipy.linalg.eigvals(np.c_[A, B] @ null, null[: len(A)])
    return zeros[np.isfinite(zeros)]


def _with_full_rows(term: Term, least: float) -> Term:
    """A smaller system with the same finite zeros, whose D has independent rows."""
    A, B, C, D, _ = term
    while True:
        turn, sizes, _ = np.linalg.svd(D)
        rank, C, D = int((sizes > least).sum()), turn.T @ C, turn.T @ D
        _, sizes, basis = np.linalg.svd(C[rank:])
        # The other outputs see these `k` states, which are therefore zero in a zero's motion. Their
        # derivatives become outputs in turn.
        if not (k := int((sizes > least).sum())):
            return Term(A, B, C[:rank], D[:rank])
        A, B, C = basis @ A @ basis.T, basis @ B, C[:rank] @ basis.T
        A, B, C, D = A[k:, k:], B[k:], np.r_[A[:k, k:], C[:, k:]], np.r_[B[:k], D[:rank]]
