"""The algebra of transfer functions. Coefficients descend along the last axis."""

from typing import Any

import numpy as np

from msjax._arrays import is_traced, local, namespace
from msjax.models.transfer_function import TransferFunction


def product(first: TransferFunction, second: TransferFunction) -> TransferFunction:
    """That of two, of which at least one has a single entry."""
    delays = [local(x.delay) for x in (first, second) if x.delay is not None]
    num = times(local(first.num), local(second.num))
    den = times(local(first.den), local(second.den))
    return TransferFunction(num, den, sum(delays[1:], delays[0]) if delays else None)


def total(first: TransferFunction, second: TransferFunction, sign: int) -> TransferFunction:
    """`first` + `sign`·`second`, without delays. Poles that both visibly have are kept once."""
    (a, p), (b, q) = ((local(x.num), local(x.den)) for x in (first, second))
    if (key := monic(p)) is not None and key == monic(q):
        return TransferFunction(plus(a, sign * p[0] / q[0] * b), p)
    shared = min(at_zero(p), at_zero(q))
    num = plus(
        times(a, q[None, None, : len(q) - shared]),
        sign * times(b, p[None, None, : len(p) - shared]),
    )
    return TransferFunction(num, times(p, q[: len(q) - shared]))


def apart_at_zero(model: TransferFunction) -> list[TransferFunction]:
    """A single entry as the part that has its poles at zero, and any part that has the others."""
    num, den, k = local(model.num)[0, 0], local(model.den), at_zero(model.den)
    rest, num = den[: len(den) - k], padded(num, len(den))
    own: list[Any] = []
    # Each pass finds one more term of the series of num/rest at zero, and divides by s.
    for _ in range(k):
        own.insert(0, num[-1] / rest[-1])
        num = plus(num, -own[0] * rest)[:-1]
    parts = [(namespace(own).stack(own), np.eye(k + 1)[0])]
    parts += [(num, rest)] * (len(rest) > 1 or model.num.shape[2] > k)
    return [TransferFunction(*part, model.delay) for part in parts]


def at_zero(den: Any) -> int:
    """The number of poles at zero that a concrete denominator shows."""
    return 0 if is_traced(den) else len(den) - len(np.trim_zeros(np.asarray(den), "b"))


def monic(den: Any) -> tuple[float, ...] | None:
    """A value that concrete denominators with the same poles share; None for a traced one."""
    if is_traced(den):
        return None
    den = np.asarray(den, float)
    return tuple(float(f"{x:.14g}") for x in den / den[0])


def times(a: Any, b: Any) -> Any:
    """The product of polynomials of one rank, whose other axes broadcast."""
    n, lead = b.shape[-1], [(0, 0)] * (a.ndim - 1)
    xp = namespace(a, b)
    terms = [xp.pad(a * b[..., k : k + 1], [*lead, (k, n - 1 - k)]) for k in range(n)]
    return sum(terms[1:], terms[0])


def plus(a: Any, b: Any) -> Any:
    return padded(a, b.shape[-1]) + padded(b, a.shape[-1])


def padded(a: Any, length: int) -> Any:
    """With leading zeros, to at least this many coefficients."""
    return namespace(a).pad(a, [*[(0, 0)] * (a.ndim - 1), (max(length - a.shape[-1], 0), 0)])
