# %% [markdown]
# # From a first measurement to a controller
#
# This tutorial goes round the whole circle on a simulated rig: measure, identify, design the next
# experiment, measure again, tune and export.

# %%
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import msjax as ms

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## The rig
#
# A drive with a lag and a resonance at 12 Hz is sampled at 200 Hz. Its command is held, and must
# stay within ±1. Each record starts from rest, and the sensor is far noisier at low frequencies.

# %%
dt, period = 0.005, 400
plant = ms.TransferFunction([20], [1, 20]) * ms.TransferFunction([5700], [1, 9, 5700], delay=0.004)
sensor = ms.NoiseSpectrum.from_filter(ms.TransferFunction([1, 300], [1, 10]), dt, 2e-4)


def measure(u, periods, key):
    command = u.sample(dt, periods * period)
    y = ms.simulate(plant, command, dt, hold=True, noise_cov=sensor, key=key)
    return ms.measure_frf(command, y, dt, period=period, noise="colored", hold=True)


# %% [markdown]
# ## Measure and identify
#
# Nothing is known yet, so the first multisine is flat. We do know that the command reaches the
# output through at least three integrations, and say so.

# %%
flat = ms.minimize_crest_factor(ms.design_multisine(np.pi * np.arange(1, 61)))
flat = ms.Multisine(flat.omega, flat.amplitude / ms.crest_factor(flat).max(), flat.phase)

first = measure(flat, 16, key=0)
rough = ms.identify(first, 3, structure="transfer_function", delay=True, relative_degree=3)
print(rough)
ms.plot_bode(first, rough)
plt.show()

# %% [markdown]
# ## Design the next experiment
#
# The model is for control, so what matters is the sensitivity peak under a first controller. The
# design makes that as certain as it can, under the noise that was measured and within the limit on
# the command. A third of the power stays flat, so that a surprise would still show.

# %%
draft = ms.tune(rough, "pi", {"S": 1.6}, dt=dt)


def peak(model):
    return ms.Loop(model, draft.digital).sensitivity_peak


noise = ms.NoiseSpectrum.of(first, smooth=9)
designed = ms.optimize_multisine(rough, flat, dt, period, noise, goal=peak, peak=1.0, floor=1 / 3)
seconds = [dt * ms.required_samples(rough, u, dt, noise, peak, 0.005) for u in (flat, designed)]
print("For a peak known to ±0.005: {:.0f} s if flat, and {:.0f} s as designed.".format(*seconds))

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.2), sharex=True, layout="constrained")
hz = flat.omega / (2 * np.pi)
top.semilogy(hz, jnp.sqrt(noise.at(flat.omega).real.ravel()), label="measured")
top.semilogy(hz, jnp.sqrt(sensor.at(flat.omega).real.ravel()), label="true")
bottom.plot(hz, flat.amplitude.ravel(), label="flat")
bottom.plot(hz, designed.amplitude.ravel(), "o", markersize=4, label="designed")
top.set(ylabel="noise")
bottom.set(xlabel="frequency (Hz)", ylabel="amplitude")
top.legend()
bottom.legend()
plt.show()

# %% [markdown]
# ## Measure again
#
# One more period is for the transient. The first fit is the prior of the second, so nothing that
# was learnt is lost. The error comes out near the one asked for, but not at it: both rest on an
# estimate of the noise.

# %%
second = measure(designed, round(seconds[1] / (period * dt)) + 1, key=1)
fit = ms.fit(second, rough.model, prior=rough)
before, after = (ms.propagate(x, peak) for x in (rough, fit))
for name, found in [("first", before), ("second", after)]:
    print(f"The {name} fit gives a peak of {found.value:.4f} ± {found.std:.4f}.")
print(f"The true one is {peak(plant):.4f}.")

# %% [markdown]
# ## Tune and export
#
# The cover holds every plant that the two measurements allow, and the controller keeps its limit on
# all of them.

# %%
tuned = ms.tune(ms.cover(fit, [first, second]), "pi", {"S": 1.6}, dt=dt)
print(tuned)
true_peak = ms.Loop(plant, tuned.digital).sensitivity_peak
print(f"On the rig the peak is {true_peak:.3f}.")

ms.plot_sensitivity(tuned.loop)
plt.show()

with tempfile.TemporaryDirectory() as folder:
    ms.write_c(f"{folder}/controller.c", tuned, output_limits=(-1, 1))
    print(*Path(folder, "controller.c").read_text("utf-8").splitlines()[:8], sep="\n")

# %% [markdown]
# ## Next steps
#
# [The next experiment](../docs/next-experiment.md) covers other goals and limits, closed loops and
# rehearsals. [The command line](../docs/command-line.md) goes round the same circle without Python.
