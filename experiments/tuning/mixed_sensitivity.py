"""Mixed sensitivity on random plants, by `tune` and by python-control's `mixsyn`, at its order.

    python -m experiments.tuning.mixed_sensitivity [--plants 30] [--first 0]

Both controllers are scored by python-control, on the same weighted plant.
"""

import argparse
import time
import warnings

import control
import jax
import numpy as np

import msjax as ms


def problem(seed):
    """A plant with 2 to 5 states and 1 or 2 channels, and weights on S, KS and every other time T.

    Every third plant has its slowest poles mirrored into the right half plane.
    """
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 6), rng.integers(1, 3)
    A = rng.normal(size=(n, n)) * 10 ** rng.uniform(-0.3, 0.7)
    shift = np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1) * (-0.5 if seed % 3 == 2 else 1)
    plant = control.ss(A - shift * np.eye(n), rng.normal(size=(n, m)), rng.normal(size=(m, n)), 0)
    rate = 10 ** rng.uniform(-0.5, 0.5)
    weights = {"S": control.tf([0.5, rate], [1, rate / 100]), "KS": control.tf(0.1, 1)}
    if seed % 2:
        weights["T"] = control.tf([1, 5 * rate], [0.01, 10 * rate])
    return plant, {name: control.append(*[control.ss(x)] * m) for name, x in weights.items()}


def norm_of(plant, weights, controller):
    closed = control.augw(plant, *weights.values()).lft(controller)
    return control.linfnorm(closed)[0] if closed.poles().real.max() < 0 else np.inf


def compare(seed):
    """The order, then the norm and the seconds of mixsyn, and those of tune's two calls."""
    plant, weights = problem(seed)
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        theirs = control.mixsyn(plant, *weights.values())[0]
        found = [norm_of(plant, weights, theirs), time.perf_counter() - started]
        objective = {name: ms.from_control(x) for name, x in weights.items()}
        started = time.perf_counter()
        tuned = ms.tune(ms.from_control(plant), theirs.nstates, objective=objective)
        seconds = time.perf_counter() - started
        ours = norm_of(plant, weights, ms.to_control(tuned.controller))
    return theirs.nstates, *found, ours, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=30)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    print("seed  order    mixsyn   ratio   seconds: mixsyn   first    warm")
    for seed in range(args.first, args.first + args.plants):
        jax.clear_caches()
        order, theirs, their_time, ours, first = compare(seed)
        rows.append((ours / theirs, their_time, first, compare(seed)[-1]))
        print(
            f"{seed:4}{order:7}{theirs:10.4g}" + "{:8.4f}{:18.2f}{:8.2f}{:8.2f}".format(*rows[-1])
        )
    ratios, *times = np.array(rows).T
    print(f"within 3 %: {(ratios <= 1.03).sum()} of {len(rows)}; median {np.median(ratios):.4f}")
    print("median seconds: mixsyn {:.2f}, first {:.2f}, warm {:.2f}".format(*np.median(times, 1)))


if __name__ == "__main__":
    main()
