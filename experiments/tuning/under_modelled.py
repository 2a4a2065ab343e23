"""How often a controller keeps its limit on the true plant, if the model lacks some of its poles.

    python -m experiments.tuning.under_modelled [--plants 200] [--first 0]

Each plant is measured once and fitted at too low an order. A PID controller is then tuned on the
fit, on its 95 % cover and, for comparison, on the true plant.
"""

import argparse
import warnings

import jax
import numpy as np

import msjax as ms

LIMITS, OMEGA, DT, N_SAMPLES = {"S": 1.6}, 0.1 * np.arange(1, 301), np.pi / 51.2, 2048
FILTER = 0.05  # seconds


def plant_of(rng):
    """A lag and a delay, with a second lag and a lightly damped mode that may have either sign."""
    slow, fast = 10 ** rng.uniform(-0.3, 0.5), 10 ** rng.uniform(-1.5, -0.7)
    rate, damping = rng.uniform(3, 20), 10 ** rng.uniform(-1.7, -0.8)
    height = rng.choice([-1, 1]) * rng.uniform(0.3, 3) * 2 * damping / (slow * rate)
    lags, mode = np.polymul([slow, 1], [fast, 1]), np.array([1 / rate**2, 2 * damping / rate, 1])
    num = np.polyadd(mode, height * np.array([slow, 1]))
    return ms.TransferFunction(num, np.polymul(lags, mode), delay=rng.uniform(0.05, 0.3))


def trial(seed, kinds=("fit", "cover", "truth")):
    """For each kind of design, whether it was met, and its peak and bandwidth on the true plant."""
    rng = np.random.default_rng(seed)
    plant, u = plant_of(rng), ms.design_multisine(OMEGA)
    y = ms.simulate(plant, u, DT, N_SAMPLES, noise_cov=10 ** rng.uniform(-5, -3), key=seed)
    frf, found = ms.estimate_frf(u, y, DT), []
    with warnings.catch_warnings(action="ignore"):
        fit = ms.identify(frf, 1, delay=True, feedthrough=False)
        plants = {"fit": fit, "cover": ms.cover(fit, frf, 0.95), "truth": plant}
        for kind in kinds:
            tuned = ms.tune(plants[kind], "pid", LIMITS, derivative_filter=FILTER, restarts=0)
            loop = ms.Loop(plant, tuned.controller)
            found.append((tuned.met, float(loop.sensitivity_peak), float(loop.bandwidth)))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    met, peaks, bandwidths = np.array([trial(args.first + k) for k in range(args.plants)]).T
    print(
        "tuned on  called met  keeps the limit  unstable  bandwidth over the truth's: 10, 50, 90 %"
    )
    for k, name in enumerate(("fit", "cover", "truth")):
        kept, shares = (peaks[k] <= LIMITS["S"]).sum(), bandwidths[k] / bandwidths[2]
        counts = f"{met[k].sum():10.0f}{kept:17}{np.isinf(peaks[k]).sum():10}"
        print(f"{name:10}{counts}  {np.quantile(shares, [0.1, 0.5, 0.9]).round(2)}")


if __name__ == "__main__":
    main()
