"""Rational stand-ins for a delay."""

import math

import numpy as np

from msjax._arrays import count

# Padé approximations above the order _MAX_PADE are refused, since their coefficients span too many
# decades for accurate poles.
# Tried: the poles are right to 10⁻⁶ at the orders 4, 12, 16 and 20, but not at 24 or 32.
_MAX_PADE = 16


def pade_polynomials(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and denominator that approximate e⁻ˣ (Padé, 1892), in descending powers."""
    n = count(order, "pade")
    if n > _MAX_PADE:
        raise ValueError(f"pade is {n}, but rounding spoils orders above {_MAX_PADE}: lower it")
    powers = range(n, -1, -1)
    den = np.array([math.comb(n, k) / math.perm(2 * n, k) for k in powers])
    return den * (-1.0) ** np.array(powers), den


def pade_element(order: int) -> tuple[np.ndarray, ...]:
    """A, B, C and D of Padé's approximation to a delay of one second."""
    num, den = pade_polynomials(order)
    # In units of the poles' mean modulus, the companion form is well scaled.
    unit = den[0] ** (-1 / order)
    num, den = (p / (den[0] * unit ** np.arange(order + 1)) for p in (num, den))
    A = np.eye(order, k=1) - np.outer(den[1:], np.eye(order)[0])
    return A * unit, (num - num[0] * den)[1:, None] * unit, np.eye(1, order), num[None, :1]
