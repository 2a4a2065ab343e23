"""Transfer functions as products of polynomials, and the model that keeps their response."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from msjax._arrays import epsilon, real_dtype
from msjax._types import Scalar
from msjax.models.model import Model
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

# The factors are multiplied out into polynomials if the response then has a relative error of at
# most ε^_ERROR_EXPONENT, which is 4·10⁻¹⁰ in float64. Tried: at half this exponent, 1 of 12 systems
# is off by more than 10⁻⁹; at twice, all are imported as state spaces.
_ERROR_EXPONENT = 0.6

# The error of the response is checked at ω = (1 + _POLE_OFFSET)·|p| for each pole p, since at |p|
# an undamped pole makes it infinite. Tried: no case changes from half to 16 times this value. At
# 1/16, a system of two undamped modes needlessly becomes a state space.
_POLE_OFFSET = 1e-5

# The error of the response is also checked at ω = min|p|/_BAND_MARGIN and max|p|·_BAND_MARGIN, over
# the poles p. Tried: no case changes from 1/16 to 16 times this value.
_BAND_MARGIN = 100

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Entry(NamedTuple):
    """The ratio ∏ above / ∏ below of polynomials, each in descending powers of s."""

    above: Sequence[np.ndarray]
    below: Sequence[np.ndarray]

    def response(self, omega: np.ndarray) -> np.ndarray:
        """The value at iω, through logarithms, because the products themselves may overflow."""
        above, below = (sum(np.log(np.polyval(p, 1j * omega)) for p in side) for side in self)
        return np.exp(above - below + np.zeros(len(omega)))

    def factors(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Zeros, poles and gain."""
        zeros, poles = (np.concatenate([[], *map(np.roots, side)]) for side in self)
        above, below = (np.prod([p[np.argmax(p != 0)] for p in side]) for side in self)
        return zeros, poles, float(np.real(above / below))


def faithful_model(entries: Sequence[Sequence[Entry]], delay: Scalar | None) -> Model:
    """A `TransferFunction` if one denominator is accurate enough, and else a `StateSpace`.

    The coefficients of a long polynomial fix its roots poorly, so the expanded form is compared
    with the factors at every pole, in the working precision.
    """
    flat = [entry for row in entries for entry in row]
    with np.errstate(all="ignore"):
        num, den = _expanded(flat)
        error = np.inf
        if np.isfinite(num).all() and np.isfinite(den).all():
            model = TransferFunction(num.reshape(len(entries), len(entries[0]), -1), den, delay)
            as_given = len({tuple(p) for entry in flat for p in entry.below}) <= 1
            if as_given and real_dtype() == np.float64:
                return model
            error = _error(TransferFunction(num, den), flat)
    if error <= epsilon() ** _ERROR_EXPONENT:
        return model
    if num.shape[-1] <= len(den):
        return in_sections(entries, delay)
    # An improper system has no state space, so half as many correct digits are accepted.
    if error <= epsilon() ** (_ERROR_EXPONENT / 2):
        return model
    raise ValueError(
        f"a denominator of degree {len(den) - 1} cannot hold this system in {real_dtype()}, and "
        "no state space can, because it has more zeros than poles: give it fast poles until it "
        "has as many, or convert its entries one at a time"
    )


def _product(polynomials: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.convolve, polynomials, np.ones(1)).real


def _expanded(entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """The numerators, one to a row, over the product of the distinct denominators."""
    own = [tuple(_product(entry.below)) for entry in entries]
    distinct = {den: np.array(den) for den in own}
    others = {den: _product([p for key, p in distinct.items() if key != den]) for den in distinct}
    nums = [_product([*entry.above, others[den]]) for entry, den in zip(entries, own, strict=True)]
    length = max(map(len, nums))
    padded = [np.pad(num, (length - len(num), 0)) for num in nums]
    return np.array(padded), _product(list(distinct.values()))


def _error(column: TransferFunction, entries: list[Entry]) -> float:
    """The largest relative error in a model that has one output for each entry."""
    sizes = np.abs(np.concatenate([entry.factors()[1] for entry in entries]))
    sizes = np.unique(sizes[sizes > 0]) if sizes.any() else np.ones(1)
    omega = (1 + _POLE_OFFSET) * np.concatenate(
        [sizes[:1] / _BAND_MARGIN, sizes, sizes[-1:] * _BAND_MARGIN]
    )
    omega = omega.astype(real_dtype()).astype(float)
    right = np.column_stack([entry.response(omega) for entry in entries])
    found = np.asarray(column.response(omega))[:, :, 0]
    return float(np.where(found == right, 0, np.abs(found / right - 1)).max())


def in_sections(entries: Sequence[Sequence[Entry]], delay: Scalar | None) -> StateSpace:
    """A block-diagonal state space, in which each entry has states of its own."""
    outputs, inputs = np.eye(len(entries)), np.eye(len(entries[0]))
    parts = [
        (A, B @ inputs[[j]], outputs[:, [i]] @ C, outputs[:, [i]] @ D @ inputs[[j]])
        for i, row in enumerate(entries)
        for j, (A, B, C, D) in enumerate(map(_cascade, row))
    ]
    As, Bs, Cs, Ds = zip(*parts, strict=True)
    return StateSpace(scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), sum(Ds), delay)


def _cascade(entry: Entry) -> Matrices:
    """Sections of first and second order in series, each with a gain of about one."""
    from scipy.signal import zpk2sos

    zeros, poles, gain = entry.factors()
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for section in zpk2sos(zeros, poles, 1.0, analog=True) if gain and len(poles) else []:
        (a, b, c, d), size = _section(section[:3], np.trim_zeros(section[3:], "f"))
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
        gain *= size
    return A, B, gain * C, gain * D


def _section(num: np.ndarray, den: np.ndarray) -> tuple[Matrices, float]:
    """The controller form of num/den, scaled to its poles, and the gain that was divided out."""
    n = len(den) - 1
    scale = abs(den[-1]) ** (1 / n) or abs(den[1]) or 1.0
    num, den = (p / scale ** np.arange(n + 1) for p in (num[-n - 1 :], den))
    size = np.abs(num).max()
    num = num / size
    A = scale * np.vstack([-den[1:], np.eye(n - 1, n)])
    return (A, scale * np.eye(n, 1), (num - num[0] * den)[None, 1:], num[None, :1]), size
