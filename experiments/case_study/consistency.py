"""`coroconsistency`: the FRF's error as the records lengthen, and as the experiments multiply."""

import jax.numpy as jnp
import numpy as np

import msjax as ms
from experiments.case_study.mimo import DT, NOISE_COV, OMEGA, plant

# Whole periods of 32 samples, the last line above the Nyquist frequency.
ON_BINS = 2 * np.pi / (32 * DT) * np.array([2, 5, 9, 20])
DECAYS = {"constant amplitude": 0, "amplitude 1/√i": 0.5, "amplitude 1/i": 1}


def fading(m, decay):
    """m experiments, whose i-th orthogonal pair has the amplitude i^−decay."""
    u = ms.design_multisine(ON_BINS, 2, n_experiments=m)
    size = (1.0 + np.arange(m) // 2) ** -decay
    return ms.Multisine(ON_BINS, np.asarray(u.amplitude) * size[:, None, None], u.phase)


def rms_errors(inputs, lengths, runs):
    """The root mean square error of an entry of the FRF by point: simulated, and from Σ ⊗ Z⁻¹."""
    truth = plant()

    def trial(key, u, n):
        y = ms.simulate(truth, u, DT, n, noise_cov=NOISE_COV, key=key)
        frf = ms.estimate_frf(u, y, DT, noise_cov=NOISE_COV)
        error = frf.response - truth.response(frf.omega)
        return jnp.mean(jnp.abs(error) ** 2), jnp.mean(frf.std**2)

    study = ms.monte_carlo(trial, 0, runs, over={"u": inputs, "n": lengths}, summary=True)
    return np.sqrt(study.mean)


def report(figure, runs=500):
    by_samples, by_experiments = figure.subplots(1, 2)
    lengths, counts = [57, 200, 800, 3200, 12_800], [2, 8, 32, 128, 512]
    leaky = ms.design_multisine(OMEGA, 2)
    curves = [(by_samples, "m = 2, with leakage", lengths, [leaky] * len(lengths), lengths)]
    for name, decay in DECAYS.items():
        inputs = [fading(m, decay) for m in counts]
        curves.append((by_experiments, name, counts, inputs, [32] * len(counts)))
    for axes, name, sizes, inputs, samples in curves:
        simulated, exact = rms_errors(inputs, samples, runs)
        (line,) = axes.loglog(sizes, exact, label=name)
        axes.loglog(sizes, simulated, "o", color=line.get_color())
        axes.legend()
        yield (
            f"{name}: rms error {simulated[0]:.4f} at {sizes[0]}, {simulated[-1]:.4f} at "
            f"{sizes[-1]}; within {np.abs(simulated / exact - 1).max():.1%} of the theory"
        )
    by_samples.set(xlabel="samples N", ylabel="rms error of the FRF", title="longer records")
    by_experiments.set(xlabel="experiments m", title="more experiments, N = 32")
