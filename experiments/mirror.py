"""Identify the CubeSpec fine steering mirror from its training records, and score it on the rest.

    python -m experiments.mirror [--order 28 | --order auto] [--noise white]

The data are by Floren, Peri, De Maeyer, De Munter, Vandepitte and Noël (ISMA-USD 2024, CC BY 4.0);
docs/public-data.md says where to get them.
"""

import argparse
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

RATE = 6400.0
PERIOD = 8192


def folder():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    found = Path(os.environ.get("MSJAX_DATA", default)).resolve() / "mirror"
    if not found.is_dir():
        sys.exit(f"no data in {found}: see docs/public-data.md, and set MSJAX_DATA")
    return found


def load(part):
    """Inputs and outputs as (samples, channels, experiments, periods)."""
    return [np.load(folder() / f"{name}_300mV_{part}.npy").astype(float) for name in "uy"]


def score(A, B, C, D, points, lag=1.0):
    """The benchmark's figure in %, for C (zI − A)⁻¹ B + D at `points`, one for each DFT bin.

    It is the RMS error of the periodic steady state over the output's standard deviation, without
    the first 100 samples, averaged over outputs, experiments and periods.
    """
    u, y = load("test")
    poles, vectors = np.linalg.eig(A)
    residues = np.einsum("ik,kj->kij", C @ vectors, np.linalg.solve(vectors, B))
    response = np.tensordot(1 / (points[:, None] - poles), residues, 1) + D
    spectrum = np.einsum("lij,ljep->liep", response, np.fft.rfft(u, axis=0))
    error = np.fft.irfft(spectrum * np.reshape(lag, (-1, 1, 1, 1)), axis=0) - y
    return 100 * np.mean(np.sqrt(np.mean(error[100:] ** 2, axis=0)) / y[100:].std(axis=0))


def score_of(model):
    """The score of a state space with a delay."""
    s = 2j * np.pi * np.fft.rfftfreq(PERIOD, 1 / RATE)
    matrices = (np.asarray(x) for x in (model.A, model.B, model.C, model.D))
    return score(*matrices, s, np.exp(-s * float(model.delay)))


def measure(noise="white", experiments=slice(None), part="train"):
    """The FRF of the training or the test records."""
    import jax

    import msjax as ms

    jax.config.update("jax_enable_x64", True)
    u, y = (x.transpose(2, 3, 0, 1).reshape(x.shape[2], -1, 3) for x in load(part))
    with warnings.catch_warnings():
        # The score weighs all frequencies alike, as white noise does, though the noise is coloured.
        warnings.filterwarnings("ignore", "The noise is not white|Nonlinear distortion")
        return ms.measure_frf(u[experiments], y[experiments], 1 / RATE, noise=noise)


def identify(order=28, noise="white"):
    """The fit, and its score."""
    import msjax as ms

    fit = ms.identify(measure(noise), order, delay=True)
    return fit, score_of(fit.model)


def main():
    started = time.perf_counter()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--order", default="28", help='the number of states, or "auto"')
    parser.add_argument("--noise", default="white", choices=["white", "colored", "total", "auto"])
    args = parser.parse_args()
    fit, figure = identify(None if args.order == "auto" else int(args.order), args.noise)
    print(repr(fit))
    print(f"stable: {np.linalg.eigvals(fit.model.A).real.max() < 0}")
    print(f"test score: {figure:.2f} % (published, order 28: 5.63 %)")
    print(
        f"{time.perf_counter() - started:.1f} s with imports, {peak_megabytes():.0f} MB at the peak"
    )


def peak_megabytes():
    """Of this process. On Linux `getrusage` would report its parent's, if that was larger."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    main()
