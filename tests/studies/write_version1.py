"""How msjax 0.1.0 (b5d39c9) wrote the checkpoints in version1/, whose trials call its solver.

Run from a checkout of that commit, with a folder as the argument. No later version may write them.
"""

import sys
from pathlib import Path

import jax

import msjax as ms


def fitting(variance=0.01, **options):
    plant = ms.TransferFunction([2.0], [1, 1])
    u, start = ms.Multisine([0.5, 1.0, 2.0], 1.0, 0.0), plant.with_theta([1.7, 1.2])

    def trial(key):
        frf = ms.sample_frf(key, plant, u, 0.3, 100, variance, estimate_noise=True)
        fit = ms.fit(frf, start, **options)
        return {"fit": fit, "frf": frf, "effort": (2 * fit.steps, fit.converged)}

    return trial


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ms.monte_carlo(fitting(), 3, 40, checkpoint=Path(sys.argv[1]) / "fits.npz")
