"""A model without a delay in a loop, as a sum of state spaces that have delays only at inputs.

That is the form in which a response in time is exact.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import dot, is_traced, local, namespace
from msjax.models.algebra.connection import (
    Connection,
    has_derivative,
    has_loop_delay,
    members_of,
    outer_delay,
)
from msjax.models.algebra.delayed import static_matrices
from msjax.models.model import Model


class Term(NamedTuple):
    """A state space whose `delay` is None, one number, or one for each input."""

    A: Any
    B: Any
    C: Any
    D: Any
    delay: Any = None

    def after(self, first: "Term") -> "Term":
        """This term after another. Its own delay must be None or one number."""
        xp, delays = namespace(self, first), [x.delay for x in (self, first) if x.delay is not None]
        corner = np.zeros((len(first.A), len(self.A)), first.A.dtype)
        return Term(
            xp.block([[first.A, corner], [dot(self.B, first.C), self.A]]),
            xp.concatenate([first.B, dot(self.B, first.D)]),
            xp.concatenate([dot(self.D, first.C), self.C], axis=1),
            dot(self.D, first.D),
            sum(delays[1:], delays[0]) if delays else None,
        )

    def later(self, seconds: Any) -> "Term":
        return self._replace(delay=local(seconds) + (0 if self.delay is None else self.delay))

    def transposed(self) -> "Term":
        return Term(self.A.T, self.C.T, self.B.T, self.D.T, self.delay)

    def by_input(self) -> list["Term"]:
        """Terms with one delay each, whose sum this is."""
        if self.delay is None or not self.delay.ndim:
            return [self]
        own = np.eye(len(self.delay), dtype=bool)[:, None]
        return [
            Term(self.A, self.B * x, self.C, self.D * x, self.delay[j]) for j, x in enumerate(own)
        ]


def term_of(model: Model) -> tuple[Term, bool]:
    """A rational model's matrices and delays, and whether those belong to its outputs."""
    system = model._realize()
    A, B, C, D = [
        local(x) if is_traced(system) else np.asarray(x, float)
        for x in (system.A, system.B, system.C, system.D)
    ]
    if system.delay is None:
        return Term(A, B, C, D), False
    delay = local(system.delay)
    term = Term(A, B, C, D, delay.ravel() if delay.ndim else delay)
    return term, delay.ndim > 0 and len(delay) > 1


def terms_of(model: Model) -> list[Term]:
    """The terms. Delays by output make one for each output."""
    if not isinstance(model, Connection) or outer_delay(model)[0]:
        term, at_outputs = term_of(model)
        return [x.transposed() for x in term.transposed().by_input()] if at_outputs else [term]
    if has_loop_delay(model):
        raise ValueError(
            "this model has a delay inside a loop, so it has no exact form in discrete time: "
            "sample its parts, or fit a rational model to its response"
        )
    if any(map(has_derivative, members_of(model))):
        raise ValueError("a derivative without a filter has no states: give it a filter")
    parts = [terms_of(x) for x in model.parts]
    dtype = parts[0][0].D.dtype
    return model.flow(
        parts, lambda x: [Term(*static_matrices(x.astype(dtype)))], _products, operator.add
    )


def _products(later: list[Term], earlier: list[Term]) -> list[Term]:
    found = []
    for a, b in ((a, b) for a in later for b in earlier):
        picks = not len(b.A) and b.delay is None and not is_traced(b.D)
        if picks and a.delay is not None and ((b.D != 0).sum(axis=0) <= 1).all():
            # Each input reaches at most one of the term's own, and takes over its delay.
            delay = (namespace(a).broadcast_to(a.delay, len(b.D))[:, None] * (b.D != 0)).sum(axis=0)
            found.append(a._replace(delay=None).after(b)._replace(delay=delay))
        else:
            found += [x.after(b) for x in a.by_input()]
    return found
