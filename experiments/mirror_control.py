"""Tune a controller for the mirror on its training records, and judge it on its test records.

    python -m experiments.mirror_control

The controller is a full 3×3 integrator behind one second-order filter that all channels share. Its
bandwidth is the frequency up to which no direction's sensitivity exceeds −3 dB. That is raised for
as long as the sensitivity peak stays at most 2 for the fit and for every model drawn around it.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import msjax as ms
from experiments import mirror

LIMIT, HZ = 2.0, 2 * np.pi
OMEGA = HZ * np.geomspace(2, 1000, 300)


def controller(p, decoupling):
    """(kp·s + ki)/s · (s² + 2ζ₁ω₁s + ω₁²)/(s² + 2ζ₂ω₂s + ω₂²) · ω₃/(s + ω₃): 12 states."""
    rate, zero, pole, cutoff = HZ * jnp.exp(p["frequencies"])
    narrow, wide = jnp.exp(p["damping"])
    notch = jnp.array([1 / zero**2, 2 * narrow / zero, 1])
    den = jnp.polymul(jnp.array([1 / pole**2, 2 * wide / pole, 1]), jnp.array([1 / cutoff, 1, 0]))
    gains = decoupling @ (rate * p["ki"]), decoupling @ p["kp"]
    num = gains[0][..., None] * jnp.pad(notch, (1, 0))[None, None]
    return ms.TransferFunction(num + gains[1][..., None] * jnp.pad(notch, (0, 1))[None, None], den)


def bandwidth(sensitivity, omega):
    """In Hz, where the largest gain first reaches −3 dB."""
    gain = jnp.log(jnp.linalg.norm(sensitivity, 2, axis=(1, 2)) * 2**0.5)
    k, omega = jnp.argmax(gain > 0), jnp.asarray(omega)
    return (omega[k - 1] + (omega[k] - omega[k - 1]) * gain[k - 1] / (gain[k - 1] - gain[k])) / HZ


def tune(fit, n_draws, steps):
    """The best controller met that keeps the limit on all models."""
    decoupling = np.linalg.inv(np.asarray(fit.model.response(OMEGA[0]))[0].real)
    models = jax.tree.map(
        lambda one, many: jnp.concatenate([one[None], many]),
        fit.model,
        ms.sample_models(0, fit, n_draws),
    )
    gains = np.linalg.norm(fit.model.response(OMEGA[-1] * np.linspace(0.1, 3, 600)), axis=(1, 2))
    resonance = OMEGA[-1] * np.linspace(0.1, 3, 600)[gains.argmax()] / HZ
    p = {
        "frequencies": np.log([resonance / 100, resonance, resonance, resonance]),
        "damping": np.log([0.3, 0.7]),
        "ki": np.eye(3),
        "kp": np.zeros((3, 3)),
    }

    def loss(p):
        K = controller(p, decoupling)
        peaks = ms.Loop(models, K).sensitivity_peak
        speed = bandwidth(ms.Loop(fit, K).sensitivity(OMEGA), OMEGA)
        excess = jnp.maximum(peaks.max() - 0.99 * LIMIT, 0)
        return 5 * excess - jnp.log(speed), (speed, peaks.max())

    optimizer = optax.chain(
        optax.clip_by_global_norm(3), optax.adam(optax.cosine_decay_schedule(0.04, steps, 0.02))
    )

    @jax.jit
    def step(p, state):
        gradient, found = jax.grad(loss, has_aux=True)(p)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(p, change), state, found

    state, best, last_stable = optimizer.init(p), (0.0, p), p
    for _ in range(steps):
        moved, new_state, (speed, peak) = step(p, state)
        if not np.isfinite(peak):  # A step too far: go half of the way back.
            p = jax.tree.map(lambda a, b: (a + b) / 2, p, last_stable)
            continue
        best = (float(speed), p) if peak <= LIMIT and speed > best[0] else best
        p, state, last_stable = moved, new_state, p
    return controller(best[1], decoupling)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--order", type=int, default=28)
    parser.add_argument("--draws", type=int, default=15)
    parser.add_argument("--steps", type=int, default=200)
    default = Path(__file__).parents[1] / "docs" / "figures" / "mirror-loop.png"
    parser.add_argument("--figure", type=Path, default=default)
    args = parser.parse_args()
    fit = ms.identify(mirror.measure("auto"), args.order, delay=True)
    K = tune(fit, args.draws, args.steps)

    predicted, fresh = ms.Loop(fit, K), ms.Loop(ms.sample_models(1, fit, 200), K)
    print(predicted, f"bandwidth {bandwidth(predicted.sensitivity(OMEGA), OMEGA):.1f} Hz", sep="\n")
    peaks = np.asarray(fresh.sensitivity_peak)
    print(f"200 new draws: {np.isinf(peaks).sum()} unstable; 95 % of the peaks within", end=" ")
    print("{:.3f} to {:.3f}".format(*np.quantile(peaks, [0.025, 0.975], method="nearest")))
    for part in ("train", "test"):
        frf = mirror.measure("auto", part=part)
        with warnings.catch_warnings(record=True, action="always") as doubts:
            measured = ms.Loop(frf, K)
        print(f"\nOn the FRF of the {part} records", measured, sep="\n")
        print(f"bandwidth {bandwidth(measured.sensitivity(), frf.omega):.1f} Hz")
        print(*(doubt.message for doubt in doubts), sep="\n")
    plot(predicted, measured, args.figure)


def plot(predicted, measured, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), layout="constrained", width_ratios=[1.5, 1]
    )
    ms.plot_sensitivity(measured, predicted, ax=left, labels=["test records", "fit"])
    left.set(xlim=(10, 3000), ylim=(-25, 10))
    ms.plot_nyquist(predicted, ax=right)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
