"""One process of the studies in test_processes.py: `study_process.py scenario folder [...]`."""

import pickle
import sys
import threading
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from msjax import studies
from msjax.studies import monte_carlo

RUNS = 1501


def trial(key, ridge=0.5):
    # Two independent solves in a large batch deadlock jaxlib 0.10 on two cores, unless guarded.
    a = jax.random.normal(key, (24, 24))
    matrix = a @ a.T + jnp.linalg.inv(jnp.eye(24) + ridge)
    x = jnp.linalg.solve(matrix, a[0]) + 1j * jnp.linalg.cholesky(matrix)[-1]
    steps = jax.lax.while_loop(lambda n: n < 5 * abs(a[0, 0]), lambda n: n + 1, 0)
    return {"x": jnp.where(a[1, 1] > 2, jnp.nan, x[:2]), "steps": steps, "sign": a[0, 1] > 0}


def study(n_runs=RUNS, key=3, trial=trial, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = monte_carlo(trial, key, n_runs, **options)
    (warning,) = caught
    if options.get("summary"):
        result = result.mean, result.covariance, result.quantile([0.1, 0.5]), result.n_failed
    return result, warning.message.indices


def sweep(**options):
    return study(over={"ridge": [0.5, 2.0]}, **options)


def large(**options):
    """A summary that the devices reduce, unless the batches are small."""
    return study(
        90_001,
        trial=lambda key: 1 / jnp.sqrt(2 + jax.random.normal(key, (2,))),
        summary=True,
        **options,
    )


def reference(folder):
    stacked, summary = study(batch_size=128), study(batch_size=128, summary=True)
    return stacked, summary, stacked, sweep(batch_size=128), large(batch_size=128)


def stall(folder):
    """Stop halfway through writing a checkpoint, and wait there to be killed."""
    savez, saved = np.savez, []
    studies.checkpoints.checkpoint.SAVING_SHARE = 1  # save after every dispatch

    def write(stream, **arrays):
        if len(saved) == 4:
            stream.write(b"PK")
            stream.flush()
            print("writing", flush=True)
            threading.Event().wait(100)
        savez(stream, **arrays)
        saved.append(1)

    np.savez = write
    study(batch_size=2, checkpoint=folder / "study.npz", checkpoint_every=0)


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    assert jax.device_count() == 4
    resumed = study(checkpoint=folder / "study.npz")
    return study(), study(summary=True), resumed, sweep(), large(batch_size=4096)


def two_processes(folder, port, rank):
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=100,
    )
    assert jax.device_count() == 4
    try:
        refusal = study(key=int(rank))
    except ValueError as error:
        refusal = str(error)
    # Each has its own path, as on hosts that share no disk.
    path = folder / f"study{rank}.npz"
    # Another constant, which changes no result, makes both processes repeat saved runs.
    study(700, checkpoint=path, trial=lambda key: trial(key, 0.5 + 1e-15))
    studies.hosts.GATHER_BYTES = 50_000  # Larger exchanges go in pieces.
    others = study(checkpoint=path), sweep(), large(batch_size=4096)
    return study(), study(summary=True), *others, refusal


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    scenario, folder, *rest = sys.argv[1:]
    outcome = globals()[scenario](Path(folder), *rest)
    Path(folder, "-".join([scenario, *rest[1:]])).write_bytes(pickle.dumps(outcome))
