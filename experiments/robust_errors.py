"""How often 95 % intervals for modal frequency and damping hold the truth, when assumptions fail.

python -m experiments.robust_errors
"""

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms

RUNS, PERIOD, DT = 2000, 1024, 2 * np.pi / 1024
BINS = np.arange(4, 204, 2)
OMEGA = 1.0 * BINS
SHAPES = [[1, 0.5], [-0.4, 0.9], [0.7, 0.6]], [[1, -0.3], [0.5, 0.8], [0.6, -0.9]]
PLANT = ms.Modal([45, 130], [0.03, 0.015], *(x[:2] for x in SHAPES), feedthrough=0.0)
STD = 0.05


def _noise(key, std):
    return std * jax.random.normal(key, (len(OMEGA), 2, 2), complex)


def sound(key):
    """White noise of the stated size."""
    return ms.FRF.from_response(OMEGA, PLANT.response(OMEGA) + _noise(key, STD), STD)


def distorted(key):
    """One realisation of a random-phase multisine, through a cubic and then the plant."""
    phase_key, noise_key = jax.random.split(key)
    phasors = jnp.exp(2j * np.pi * jax.random.uniform(phase_key, (len(BINS), 2, 1)))
    inputs = phasors * np.array([[[1, 1], [1, -1]]]) / np.sqrt(len(BINS) / 2)
    spectrum = jnp.zeros((PERIOD // 2 + 1, 2, 2), complex).at[BINS].set(inputs)
    u = jnp.fft.irfft(spectrum * PERIOD / 2, axis=0)
    # Less its mean gain, so that the best linear approximation is the plant.
    driven = jnp.fft.rfft(u + 0.03 * (u**3 - 3 * u), axis=0)[BINS] * 2 / PERIOD
    response = PLANT.response(OMEGA) @ driven @ jnp.linalg.inv(inputs)
    return ms.FRF.from_response(OMEGA, response + _noise(noise_key, STD / 10), STD / 10)


def coloured(key):
    """Noise that falls eightfold across the band, declared white with its mean variance."""
    std = STD / (1 + (OMEGA / 25) ** 2)[:, None, None] ** 0.5
    return ms.FRF.from_response(
        OMEGA, PLANT.response(OMEGA) + _noise(key, std), (std**2).mean() ** 0.5
    )


def relative(key, weight=None):
    """Noise of 5 % of the response, with no `std`."""
    return ms.FRF.from_response(
        OMEGA, PLANT.response(OMEGA) * (1 + _noise(key, 0.05)), weight=weight
    )


def undermodelled(key):
    """A third mode at 1.3 times the top line, which the model lacks."""
    plant = ms.Modal([45, 130, 260], [0.03, 0.015, 0.02], *SHAPES)
    return ms.FRF.from_response(OMEGA, plant.response(OMEGA) + _noise(key, STD), STD)


CASES = {
    "white noise of the stated size": sound,
    "distortion, one realisation": distorted,
    "coloured noise declared white": coloured,
    "relative noise, no std": relative,
    "a mode beyond the band left out": undermodelled,
}


@jax.jit(static_argnames="errors")
def estimates(frfs, errors):
    """Both frequencies and both damping ratios, their standard errors, and which are robust."""
    fits = jax.lax.map(lambda frf: ms.fit(frf, PLANT, errors=errors, tol=1e-10), frfs, batch_size=4)
    return fits.model.theta[:, :4], fits.std[:, :4], fits.robust


def draw(case, n_runs):
    return jax.jit(jax.vmap(case))(jax.random.split(jax.random.key(0), n_runs))


def coverage(case, values, std):
    """For each of the four. A model that lacks a mode is biased, and is judged about its mean."""
    centre = values.mean(axis=0) if case is undermodelled else PLANT.theta[:4]
    return np.mean(np.abs(values - centre[None]) < 1.96 * std, axis=0)


def main():
    jax.config.update("jax_enable_x64", True)
    for name, case in CASES.items():
        frfs, row = draw(case, RUNS), f"{name:34}"
        for errors in ("noise", "auto", "robust"):
            values, std, robust = estimates(frfs, errors)
            covered = 100 * coverage(case, values, std)
            row += f"{errors} {covered.min():.1f} to {covered.max():.1f} % ({std.mean():.3g})   "
            row += f"{robust.mean():.1%} robust   " * (errors == "auto")
        print(row, flush=True)


if __name__ == "__main__":
    main()
