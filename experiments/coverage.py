"""How often the confidence regions hold the truth, and how tight the error bars are.

Every run simulates samples and estimates the FRF from them. Prints the figures of
docs/accuracy.md.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms

jax.config.update("jax_enable_x64", True)

LEVEL = 0.9
KINDS = ("projected", "residual", "ellipsoid")

# The paper's third case study, whose samples start at t = dt.
LAG = ms.MatrixFraction([1.0], [2.0])
LAG_INPUT = ms.Multisine(2.0, 1.0, -np.pi / 2, offset=0.5)
LAG_DT = np.pi / 10

# No whole periods, and the last two lines lie above the Nyquist frequency.
RESONANT = ms.Modal([3, 8], [0.1, 0.05], [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]])
LINES = [0.9, 2.6, 3.3, 5.1, 7.4, 8.3, 10.9, 14.6, 18.5]
LEAKY = ms.design_multisine(LINES, 2, n_experiments=3, rms=2.0, offset=0.5)
SHORT = ms.design_multisine(LINES[:6], 2, rms=2.0)
COV = np.array([[0.04, 0.015], [0.015, 0.02]])

# The model, the multisine, dt, N, Σ, and whether the estimator is told Σ.
CASES = {
    "case study 3, N = 20": (LAG, LAG_INPUT, LAG_DT, 20, 0.25, True),
    "the same, σ² = 4": (LAG, LAG_INPUT, LAG_DT, 20, 4.0, True),
    "2×2, leakage and aliasing, N = 57": (RESONANT, LEAKY, 0.25, 57, COV, True),
    "case study 3, N = 8, Σ estimated": (LAG, LAG_INPUT, LAG_DT, 8, 0.25, False),
    "2×2, N = 15, Σ estimated": (RESONANT, SHORT, 0.33, 15, COV, False),
}


def measure(key, model, u, dt, n, cov, known):
    y = ms.simulate(model, u, dt, n, t0=dt, noise_cov=cov, key=key)
    return ms.estimate_frf(u, y, dt, t0=dt, noise_cov=cov if known else None)


def coverage(case, kinds, runs):
    """The share of runs in which each kind of region holds the true parameters."""
    model = case[0]
    # An ellipsoid means something only once the scale of the mode shapes is fixed.
    fixed = ["input_shapes[0,0]", "input_shapes[1,0]"] if model is RESONANT else None

    def trial(key):
        frf = measure(key, *case)
        return [
            ms.confidence_region(
                frf, model, LEVEL, kind=kind, fixed=fixed if kind == "ellipsoid" else None
            ).contains(model.theta)
            for kind in kinds
        ]

    return np.mean(ms.monte_carlo(trial, 0, runs), axis=1)


def bound_ratio(runs):
    """The median and mean bound over the empirical quantile of the error, and its coverage."""

    def trial(key):
        frf = measure(key, *CASES["case study 3, N = 20"])
        model = ms.fit(frf, LAG).model
        # Z is N/4 times the identity, so the weight is N/(4σ²) on each stacked entry.
        squares = jnp.abs(model.response(frf.omega) - LAG.response(frf.omega)).ravel() ** 2
        error = jnp.sqrt(20 * (squares[0] + 2 * squares[1]))
        return error, ms.model_error_bound(frf, model, LEVEL).weighted

    error, bound = ms.monte_carlo(trial, 0, runs)
    quantile = np.quantile(error, LEVEL)
    return np.median(bound) / quantile, bound.mean() / quantile, (error <= bound).mean()


def modal_ratio(runs):
    """The median standard error over the scatter, for two frequencies and two damping ratios."""

    def trial(key):
        fit = ms.fit(measure(key, *CASES["2×2, leakage and aliasing, N = 57"]), RESONANT)
        modal = ms.propagate(fit, lambda m: jnp.concatenate([m.frequencies, m.damping]))
        return modal.value, modal.std

    values, std = ms.monte_carlo(trial, 0, runs)
    return np.median(std, axis=0) / values.std(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    runs = parser.parse_args().runs
    print(f"coverage in %, each ± {100 * np.sqrt(LEVEL * (1 - LEVEL) / runs):.2f}:", *KINDS)
    for name, case in CASES.items():
        print(f"{name:36}", *(f"{100 * c:6.2f}" for c in coverage(case, KINDS, runs)), flush=True)
    median, mean, held = bound_ratio(runs)
    print(f"bound / quantile: median {median:.3f}, mean {mean:.3f}; holds in {100 * held:.1f} %")
    print("standard error / scatter:", modal_ratio(runs).round(3))


if __name__ == "__main__":
    main()
