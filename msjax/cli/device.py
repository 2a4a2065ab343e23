"""`msjax check-device`."""

import time
from typing import NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np

from msjax.cli import console, options
from msjax.design.sample import sample_frf
from msjax.fitting.fit import fit
from msjax.loops.loop import Loop
from msjax.models.transfer_function import TransferFunction
from msjax.signals.design import design_multisine
from msjax.studies import monte_carlo

# The two sides agree if no result differs by more than _AGREEMENT times its scatter over the runs.
# Derived: an error of 3 % of the scatter changes a variance by 0.1 %, which only a study of two
# million runs could show.
_AGREEMENT = 0.03
# Convention: the CPU repeats at most the first _CPU_RUNS runs, which takes it a few seconds.
_CPU_RUNS = 4096


class Timed(NamedTuple):
    results: dict[str, np.ndarray]
    first: float  # the seconds of the first call, with compilation
    warm: float


@click.command("check-device", short_help="Run a study on your GPU and on the CPU, and compare.")
@options.option(
    "--runs", type=click.IntRange(64), metavar="N",
    help="Runs on the device. By default 131072 on an accelerator, and else 4096.",
)  # fmt: skip
@click.option("--float32", is_flag=True, help="Compute in single precision.")
def check_device(runs: int | None, float32: bool) -> None:
    """Run a Monte Carlo study on JAX's default devices and on the CPU, and compare the two.

    Each run draws an FRF, fits a model with its standard errors, and finds its poles and the
    sensitivity peak of a loop around it. Prints the speed of each side, and ends with status 1 if
    they disagree. Without an accelerator it compares two ways of batching on the CPU.
    """
    devices, cpu = jax.local_devices(), jax.local_devices(backend="cpu")[:1]
    accelerated = devices[0].platform != "cpu"
    runs = runs or (2**17 if accelerated else _CPU_RUNS)
    name = f"{len(devices)} × {devices[0].device_kind}" if accelerated else "CPU"
    other = "CPU" if accelerated else "CPU, one run at a time"
    with jax.enable_x64(not float32):
        with console.stage(f"Running on {name}"):
            ours = _timed(devices, runs, None)
        with console.stage(f"Running on {other}"):
            theirs = _timed(cpu, min(runs, _CPU_RUNS), None if accelerated else 1)
    console.show_facts([("JAX", jax.__version__), ("precision", f"float{32 if float32 else 64}")])
    rows = []
    for label, timed in [(name, ours), (other, theirs)]:
        n = len(timed.results["poles"])
        rows.append((label, str(n), f"{timed.first:.1f}", f"{n / timed.warm:,.0f}"))
    console.show_table(("device", "runs", "first call (s)", "runs a second after that"), rows)
    gaps = {key: difference(ours.results[key], x) for key, x in theirs.results.items()}
    cells = [(key, f"{gap:.1e}") for key, gap in gaps.items()]
    console.show_table(("result", "largest difference / scatter over the runs"), cells)
    if wrong := [key for key, gap in gaps.items() if not gap <= _AGREEMENT]:
        raise click.ClickException(
            f"the two disagree on the {', '.join(wrong)}. Do not trust this device in this "
            "precision: try float64 and the latest JAX, or run with JAX_PLATFORMS=cpu"
        )
    click.echo("\nThe results agree.")
    if not accelerated:
        click.echo('JAX sees no accelerator. For an NVIDIA GPU: pip install "jax[cuda13]"')


def difference(values: np.ndarray, reference: np.ndarray) -> float:
    """The largest difference from the reference's runs, in units of their standard deviation."""
    return float((abs(values[: len(reference)] - reference) / reference.std(axis=0)).max())


def _timed(devices: list[jax.Device], n_runs: int, batch_size: int | None) -> Timed:
    with jax.default_device(devices[0]):
        plant = TransferFunction([1, 3, 8], np.polymul([1, 0.6, 4], [1, 2]))
        controller = TransferFunction([0.2, 0.2], [1, 0])
        u = design_multisine(0.2 * np.arange(1, 31))

        def trial(key: jax.Array) -> dict[str, jax.Array]:
            found = fit(sample_frf(key, plant, u, np.pi / 20, 2000, 0.1), plant, errors="noise")
            return {
                "parameters": found.model.theta,
                "standard errors": found.std,
                "poles": jnp.sort(found.model.poles().real),
                "sensitivity peak": Loop(found.model, controller).sensitivity_peak,
            }

        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            results = monte_carlo(
                trial, 0, n_runs, batch_size=batch_size, devices=devices, progress=False
            )
            seconds.append(time.perf_counter() - started)
    return Timed(results, *seconds)
