"""Identification for control: tune over the model's uncertainty, then redesign the multisine.

A structure with two actuators, two velocity sensors and three modes is damped by static feedback.
High gain suits the first two modes and destabilises the third, so the best gain lies near the edge
of stability, and the third mode's estimate decides on which side a controller lands.

Prints the table of docs/gradients.md and writes docs/figures/control-design.png.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import msjax as ms

jax.config.update("jax_enable_x64", True)

# Positions from forces. The sensors are not at the actuators, which shows in the third mode.
PLANT = ms.Modal(
    frequencies=[1.0, 2.4, 5.0],
    damping=[0.03, 0.03, 0.03],
    output_shapes=[[1.0, 0.8], [0.3, -0.4], [-0.12, -0.04]],
    input_shapes=[[1.0, 0.7], [0.4, -0.5], [0.15, 0.1]],
)
OMEGA, DT, N_SAMPLES, NOISE_VARIANCE = 0.2 * np.arange(1, 33), 2 * np.pi / 25.6, 128, 0.02
EFFORT = 0.05  # the weight of the squared forces against the squared positions
N_DRAWS = 32
# A growth rate costs what it would over so many seconds, from so many rad/s below zero.
HORIZON, SOFTNESS = 200, 0.003


def multisine(log_spectrum):
    """Unit RMS on each input, whatever the spectrum. Every line keeps some power."""
    shares = 0.9 * jax.nn.softmax(log_spectrum) + 0.1 / len(OMEGA)
    return ms.design_multisine(OMEGA, 2, spectrum=jnp.sqrt(shares), rms=1.0)


def identify(key, plant, u, start):
    y = ms.simulate(plant, u, DT, N_SAMPLES, noise_cov=NOISE_VARIANCE, key=key)
    return ms.fit(ms.estimate_frf(u, y, DT), start)


def closed_loop(gain, model):
    """From forces at the inputs to positions and effort, under u = −gain · velocity."""
    system = model.to_state_space()
    outputs = jnp.concatenate([system.C, gain.reshape(2, 2) @ system.C @ system.A])
    both = ms.StateSpace(system.A, system.B, outputs)
    weights = np.diag(np.repeat([1, EFFORT**0.5], 2))
    return ms.series(ms.feedback(both, np.eye(2, 4, 2)), weights)


def log_cost(gain, model):
    """The logarithm of the squared H2 norm. Near and beyond instability it grows with the abscissa.

    There the loop is judged as if all its poles were moved to the left, and pays for the distance.
    """
    loop = closed_loop(gain, model)
    shift = SOFTNESS * jax.nn.softplus(loop.poles().real.max() / SOFTNESS + 1)
    moved = ms.StateSpace(loop.A - shift * np.eye(len(loop.A)), loop.B, loop.C)
    return 2 * jnp.log(ms.h2_norm(moved)) + HORIZON * shift


def mean_log_cost(gain, models):
    return jax.vmap(log_cost, (None, 0))(gain, models).mean()


@jax.jit
def value_and_gradient(gain, models):
    return jax.value_and_grad(mean_log_cost)(gain, models)


def tune(models):
    """The gain that is best on average over a batch of models, by BFGS from no feedback."""
    result = scipy.optimize.minimize(
        lambda gain: jax.device_get(value_and_gradient(gain, models)),
        np.array([0.1, 0, 0, 0.1]),
        jac=True,
    )
    return result.x


@jax.jit
def true_cost(gain):
    """The squared H2 norm on the true plant; infinite if the loop is unstable."""
    return ms.h2_norm(closed_loop(gain, PLANT)) ** 2


def as_batch(model):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], model)


@jax.jit
def plausible_models(key, log_spectrum, plant):
    """One experiment on `plant`: the fitted model, draws around it, and whether it converged."""
    noise_key, draw_key = jax.random.split(key)
    fit = identify(noise_key, plant, multisine(log_spectrum), plant)
    return fit.model, ms.sample_models(draw_key, fit, N_DRAWS), fit.converged


@jax.jit
def design_gradient(key, log_spectrum, plant, gain):
    """The gradient of the cost on `plant` through multisine, records, FRF, fit, draws and tuning.

    `gain` is the tuned one for this experiment. A Newton step leaves it where it is, and gives it
    the derivative of a minimiser.
    """

    def performance(log_spectrum):
        models = plausible_models(key, log_spectrum, plant)[1]
        curvature = jax.hessian(mean_log_cost)(gain, jax.lax.stop_gradient(models))
        tuned = gain - jnp.linalg.solve(curvature, jax.grad(mean_log_cost)(gain, models))
        return log_cost(tuned, plant)

    return jax.grad(performance)(log_spectrum)


def redesign(key, estimate, steps, batch=8):
    """Descend the expected cost over the spectrum. The estimate stands in for the plant."""
    optimizer = optax.chain(
        optax.clip_by_global_norm(0.1), optax.adam(optax.cosine_decay_schedule(0.3, steps))
    )
    spectrum = np.zeros(len(OMEGA))
    state, update = optimizer.init(spectrum), jax.jit(optimizer.update)
    for keys in jax.random.split(key, (steps, batch)):
        gradients = [
            design_gradient(k, spectrum, estimate, tune(plausible_models(k, spectrum, estimate)[1]))
            for k in keys
        ]
        change, state = update(np.nanmean(gradients, axis=0), state)
        spectrum = spectrum + np.asarray(change)
    return spectrum


def evaluate(key, log_spectrum, runs):
    """The true cost of the nominal and of the robust controller after each of many experiments."""
    models, draws, _ = ms.monte_carlo(lambda k: plausible_models(k, log_spectrum, PLANT), key, runs)
    costs = []
    for run in range(runs):
        model, batch = jax.tree.map(lambda leaf, run=run: leaf[run], (models, draws))
        costs.append([true_cost(tune(as_batch(model))), true_cost(tune(batch))])
    return np.array(costs).T


def study(runs, steps):
    """The new spectrum, and each step's cost in every run, relative to the best possible."""
    pilot_key, design_key, test_key = jax.random.split(jax.random.key(0), 3)
    flat = np.zeros(len(OMEGA))
    estimate = plausible_models(pilot_key, flat, PLANT)[0]
    spectrum = redesign(design_key, estimate, steps)
    best = true_cost(tune(as_batch(PLANT)))
    print(f"open loop: {true_cost(np.zeros(4)) / best:.1f} times the best cost")
    costs = {}
    for name, shape in {"flat": flat, "redesigned": spectrum}.items():
        nominal, robust = evaluate(test_key, shape, runs) / best
        costs |= {f"{name}, tuned on the estimate": nominal, f"{name}, tuned on draws": robust}
    return spectrum, costs


def plot(spectrum, costs, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    left.bar(OMEGA, multisine(spectrum).amplitude[0, :, 0], 0.14, color="C1", label="redesigned")
    left.axhline(multisine(0 * spectrum).amplitude[0, 0, 0], color="C0", label="flat")
    left.plot(PLANT.frequencies, [0] * 3, "k^", clip_on=False, zorder=3, label="modes")
    left.set(xlabel="frequency (rad/s)", ylabel="amplitude", title="Multisines of equal power")
    for i, (name, cost) in enumerate(costs.items()):
        excess = np.clip(100 * (np.sort(cost) - 1), 1e-3, 1e6)
        share = 100 * np.arange(1, len(cost) + 1) / len(cost)
        right.step(excess, share, "-" if i % 2 else "--", where="post", c=f"C{i // 2}", label=name)
    right.set(xscale="log", xlim=(0.01, 1e3), ylim=(0, 101), title="On the true plant")
    right.set(xlabel="cost above the best possible (%)", ylabel="runs that do better (%)")
    left.legend(fontsize=8)
    right.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--steps", type=int, default=20)
    default = Path(__file__).parents[1] / "docs" / "figures" / "control-design.png"
    parser.add_argument("--figure", type=Path, default=default)
    options = parser.parse_args()
    spectrum, costs = study(options.runs, options.steps)
    print(f"{'':36} unstable   excess cost in %: median, 90th percentile")
    for name, cost in costs.items():
        excess = 100 * (np.quantile(cost, [0.5, 0.9], method="inverted_cdf") - 1)
        print(f"{name:36} {np.isinf(cost).sum():3}/{len(cost)}", *(f"{x:9.2f}" for x in excess))
    plot(spectrum, costs, options.figure)


if __name__ == "__main__":
    main()
