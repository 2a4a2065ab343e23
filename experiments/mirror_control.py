"""Tune a digital controller for the mirror on its training records, and judge it on the others.

    python -m experiments.mirror_control

The controller has 12 states and runs at the records' rate, with one sample of latency. It is tuned
for the highest bandwidth with a sensitivity peak of at most 2: once on the cover of the fit and,
for comparison, once on the fit alone.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import msjax as ms
from experiments import mirror

HZ, DT = 2 * np.pi, 1 / mirror.RATE
# The inputs were the commands to the converter, so the plant contains the hold.
TIMING = {"latency": DT, "hold": False}


def tune(plant, seed=0):
    return ms.tune(plant, 12, limits={"S": 2.0}, dt=DT, seed=seed, **TIMING)


def averaged(frf, lines=9):
    """The moving mean of an FRF, in which the noise of single lines does not decide the peak."""
    omega, response = (
        np.lib.stride_tricks.sliding_window_view(np.asarray(x), lines, axis=0).mean(axis=-1)
        for x in (frf.omega, frf.response)
    )
    return ms.FRF.from_response(omega, response)


def measured_loop(frf, controller):
    # The loop warns of what the lines cannot show, such as all that lies above the last one.
    with warnings.catch_warnings(action="ignore"):
        return ms.Loop(frf, controller, **TIMING)


def row(name, stable, peak, bandwidth):
    print(f"  {name:32}{'stable' if stable else 'UNSTABLE':10}{peak:6.3f}{bandwidth / HZ:6.0f} Hz")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--order", type=int, default=28)
    parser.add_argument("--seed", type=int, default=0)
    default = Path(__file__).parents[1] / "docs" / "figures" / "mirror-loop.png"
    parser.add_argument("--figure", type=Path, default=default)
    args = parser.parse_args()
    frf = mirror.measure("auto")
    fit = ms.identify(frf, args.order, delay=True)
    cover = ms.cover(fit, frf)
    print(cover)
    results = {}
    for name, plant in {"cover": cover, "fit": fit}.items():
        started = time.perf_counter()
        results[name] = tune(plant, args.seed)
        print(f"Tuned on the {name} in {time.perf_counter() - started:.0f} s.")

    test = mirror.measure("auto", part="test")
    for name, tuned in results.items():
        print(f"Tuned on the {name}: {tuned.message}")
        loop = ms.Loop(cover, tuned.digital, **TIMING)
        row("the fit", loop.stable, loop.sensitivity_peak, loop.bandwidth)
        row("the cover", loop.robustly_stable, loop.worst_sensitivity_peak, loop.worst_bandwidth)
        for label, lines in {"means of 9 lines": averaged(test), "single lines": test}.items():
            loop = measured_loop(lines, tuned.digital)
            row(f"test records, {label}", loop.stable, loop.sensitivity_peak, loop.bandwidth)
    plot(
        results["cover"].loop, measured_loop(averaged(test), results["cover"].digital), args.figure
    )


def plot(predicted, measured, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), layout="constrained", width_ratios=[1.5, 1]
    )
    ms.plot_sensitivity(predicted, measured, ax=left, labels=["fit", "test records"])
    left.set(xlim=(20, 3000), ylim=(-20, 8))
    ms.plot_nyquist(predicted, ax=right)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
