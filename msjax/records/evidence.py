"""The one rule for repairs: each is a hypothesis, tested against "nothing is wrong".

A test has the same chance of a false alarm, however many places it looks at. A repair that passes
is kept only if the periods then agree.
"""

from typing import Any

import numpy as np
import scipy.special

# Convention: the chance that one kind of repair is made in a sound record. There are ten kinds, so
# one record in 1000 is altered if its noise is Gaussian and stationary.
FALSE_ALARM = 1e-4
# A difference is rounding if it is below ROUNDING times the signal's amplitude.
# Derived: it is about ε of float32, 1.2·10⁻⁷, the coarsest precision that records are expected in.
ROUNDING = 1e-7
# Convention: a level of noise is taken from NEARBY independent values, which gives it to a quarter.
NEARBY = 16
# Convention: a limit on work. A quick look takes about this many values, which give a level to 2 %.
ENOUGH = 2**13


def limit(dof: Any, noise_dof: Any = np.inf, trials: Any = 1) -> Any:
    """The ratio of two mean squares that noise exceeds at FALSE_ALARM, in any of so many trials."""
    return scipy.special.fdtri(dof, np.minimum(noise_dof, 1e7), 1 - FALSE_ALARM / trials)
