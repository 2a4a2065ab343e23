"""PID control of Wood and Berry's distillation column, as posed by Boyd, Hast and Åström (2016).

    python -m experiments.tuning.wood_berry

Their controllers reach 2.25 with a full PID, and 13.3 with a diagonal one.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms

GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
LAGS, DELAYS = np.array([[16.7, 21.0], [10.9, 14.2]]), np.array([[1.0, 3.0], [7.0, 3.0]])
LIMITS, FILTER = {"S": 1.4, "T": 1.4, "KS": 0.738}, 0.3


def column():
    def entry(i, j):
        return ms.TransferFunction([GAINS[i, j]], [LAGS[i, j], 1], delay=DELAYS[i, j])

    return ms.block([[entry(i, j) for j in range(2)] for i in range(2)])


def cost(ki):
    """‖(P(0)·Ki)⁻¹‖, which is how S grows with frequency from zero."""
    return jnp.linalg.norm(jnp.linalg.inv(GAINS @ ki), 2)


def tuned(diagonal):
    def objective(loop):
        return cost(loop.controller.num[:, :, -1])

    return ms.tune(column(), "pid", LIMITS, objective, diagonal=diagonal, derivative_filter=FILTER)


def main():
    jax.config.update("jax_enable_x64", True)
    for diagonal in (False, True):
        started = time.perf_counter()
        result = tuned(diagonal)
        print(f"{'diagonal' if diagonal else 'full'}, in {time.perf_counter() - started:.0f} s")
        print(result, end="\n\n")


if __name__ == "__main__":
    main()
