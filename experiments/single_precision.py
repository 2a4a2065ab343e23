"""Standard errors in float32 against those in float64, for every structure and orders 2 to 20.

python -m experiments.single_precision [orders]
"""

import functools
import sys
import warnings

import jax
import numpy as np

import msjax as ms

OMEGA = np.geomspace(0.3, 12, 120)
STRUCTURES = ["transfer function", "matrix fraction", "modal", "state space", "dense", "parametric"]


def _fraction(p, s):
    return jax.numpy.polyval(p["num"], s) / jax.numpy.polyval(jax.numpy.append(1, p["den"]), s)


def plant_of(structure, order, damping):
    """Modes spread over a decade and a quarter. "dense" is a state space fitted entry by entry."""
    rng, n = np.random.default_rng(order), order // 2
    frequencies = np.geomspace(0.5, 9, n + 2)[1:-1] * rng.uniform(0.97, 1.03, n)
    shapes = rng.uniform(0.5, 1, (2, n, 2)) * rng.choice([-1, 1], (2, n, 2))
    if structure in ("modal", "state space", "dense"):
        modal = ms.Modal(frequencies, damping, *shapes)
        return modal if structure == "modal" else modal.to_state_space()
    num, den = np.zeros(1), np.ones(1)
    for w, gain in zip(frequencies, shapes[0, :, 0], strict=True):
        own = [1, 2 * damping * w, w**2]
        num, den = np.polyadd(np.polymul(num, own), gain * w**2 * den), np.polymul(den, own)
    if structure == "parametric":
        return ms.Parametric(_fraction, {"num": num[-order + 1 :], "den": den[1:]})
    if structure == "matrix fraction":
        return ms.MatrixFraction(den[-2::-1] / den[-1], num[:-order:-1] / den[-1])
    return ms.TransferFunction(num[-order + 1 :], den)


def standard_errors(structure, order, damping, x64):
    """Whether the fit converged, and the errors of its parameters, response and modes."""
    with jax.enable_x64(True):
        truth = np.asarray(plant_of(structure, order, damping).response(OMEGA))
    std = 0.01 * np.median(abs(truth))
    noise = np.random.default_rng(0).normal(size=(*truth.shape, 2)) @ [1, 1j] / 2**0.5
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "msjax was given float64")
        frf = ms.FRF.from_response(OMEGA, truth + std * noise, std)
        bounds = (-1e6, 1e6) if structure == "dense" else None
        start = plant_of(structure, order, damping)
        run = functools.partial(ms.fit, model=start, bounds=bounds, errors="noise")
        # Unless it is traced, a fit of sections is computed in float64.
        fit = (jax.jit(run) if structure == "state space" and not x64 else run)(frf)
        found = [fit.std, ms.response_std(fit, [0.1, 2.0, 30.0])]
        found += [] if structure == "parametric" else fit.modes()[2::2]
        return bool(fit.converged), [np.asarray(x, float).ravel() for x in found]


def compare(structure, order, damping):
    """Of the errors that float64 determines: the share finite in float32, and the worst factor."""
    (converged, single), (settled, double) = (
        standard_errors(structure, order, damping, x64) for x64 in (False, True)
    )
    pairs = [(a, b) for a, b in zip(single, double, strict=True) if len(a) == len(b)]
    single, double = (np.concatenate(x) for x in zip(*pairs, strict=True))
    # The damping of a real pole has no error.
    compared = np.isfinite(double) & (double != 0) & (single != 0)
    single, double = single[compared], double[compared]
    finite = np.isfinite(single)
    ratios = single[finite] / double[finite]
    with np.errstate(divide="ignore"):
        worst = np.maximum(ratios, 1 / ratios).max(initial=1)
    return converged and settled, finite.sum() / max(len(finite), 1), worst


def main():
    for order in map(int, sys.argv[1:] or range(2, 21, 2)):
        for structure in STRUCTURES:
            row = f"order {order:2} {structure:18}"
            for damping in (0.02, 0.15, 0.6):
                converged, share, worst = compare(structure, order, damping)
                row += f"  ζ={damping}: " + (
                    f"{share:4.0%} finite, {worst:.3f}" if converged else "not converged     "
                )
            print(row, flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
