"""Tuning problems of several kinds. A verdict is whether the result is within 1 % of the first."""

import functools
import math

import msjax as ms
from experiments.tuning import mixed_sensitivity, wood_berry

FOLDERS = ("tuning",)
TF = ms.TransferFunction
PROBLEMS = {
    "lag": (TF([1], [1, 1], delay=0.5), "pi", {"S": 1.6}),
    "unstable": (TF([1], [1, 0, -4], delay=0.02), "pid", {"S": 2, "KS": 500}),
    "mode": (TF([1], [1, 0.02, 1], delay=0.05), "pid", {"S": 1.8, "KS": 99}),
    "two masses": (TF([1, 0.4, 100], [1, 0.6, 225, 0, 0], delay=0.02), "pid", {"S": 2, "T": 1.5}),
}


def mixed(seed):
    plant, weights = mixed_sensitivity.problem(seed)
    order = plant.nstates + sum(x.nstates for x in weights.values())
    weights = {name: ms.from_control(x) for name, x in weights.items()}
    return ms.tune(ms.from_control(plant), order, objective=weights)


def cases():
    runs = {name: functools.partial(ms.tune, *x) for name, x in PROBLEMS.items()}
    runs |= {f"mixed {seed}": functools.partial(mixed, seed) for seed in range(3)}
    runs["column"] = functools.partial(wood_berry.tuned, diagonal=True)
    first = {}

    def verdict(name):
        tuned = runs[name]()
        value = float(tuned.value)
        return tuned.met and math.isclose(value, first.setdefault(name, value), rel_tol=0.01)

    return {name: functools.partial(verdict, name) for name in runs}
