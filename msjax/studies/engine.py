"""Running a trial many times."""

import functools
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np

from msjax._progress import progress_bar
from msjax._types import ArrayLike, FilePath, KeyLike, PyTree
from msjax.studies import hosts
from msjax.studies.checkpoints.checkpoint import Checkpoint, describe
from msjax.studies.programs import Job, jobs_of
from msjax.studies.records import Stack, allocate, warn_of_failures
from msjax.studies.sweep import Sweep, SweepSummary, difference, points_of
from msjax.studies.tally import Tally
from msjax.transforms.fingerprint import array_digest

# Derived: a run's key is made from its index by `jax.random.fold_in`, which takes 32 bits. So
# further runs would repeat the random numbers of the first ones.
MAX_RUNS = 2**32


def monte_carlo(
    trial: Callable[..., PyTree],
    key: KeyLike,
    n_runs: int,
    *,
    over: Sweep | None = None,
    batch_size: int | None = None,
    failed: Callable[[PyTree], ArrayLike] | None = None,
    summary: bool = False,
    bins: ArrayLike | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 30.0,
    trust_checkpoint: bool = False,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Run a random trial many times, in batches on every core, device and process.

    Run i is `trial(jax.random.fold_in(key, i))`, whatever the batch size and the devices. A run has
    failed if its result has a NaN or an infinity, or any part whose `converged` attribute is
    false, or if `failed` says so. Failures never stop a study: one `FailedRunsWarning` reports
    them.

    This is a workflow: it needs concrete values.

    Args:
        trial: A traceable function from a typed random key to a pytree of arrays.
        key: A typed or legacy JAX key, or an integer seed.
        n_runs: The number of runs, at each point if this is a sweep.
        over: Makes the study a sweep. It maps keywords of the trial to lists of one length, and
            point j takes entry j of each. Run i has the same key at every point.
        batch_size: The number of runs in one vmapped batch. By default it suits the trial and the
            device.
        failed: A traceable function from one result to a flag that is true if the run has failed.
        summary: Keep statistics in place of the results, in memory that does not grow.
        bins: Exact histogram edges for the summary, (edges,) or (components, edges).
        checkpoint: A file in which to save progress, and from which to resume if it exists.
        checkpoint_every: The time between saves in seconds.
        trust_checkpoint: Resume even if repeating some saved runs cannot confirm that they came
            from this trial, or confirms only a part of the result.
        devices: The devices of this process to use. By default all, or JAX's default device if one
            is set.
        progress: Whether to show a bar. By default on terminals and in notebooks.

    Returns:
        The trial's pytree with NumPy leaves of shape (n_runs, ...), failed runs included; or with
        `summary=True` a `Summary` of the successful runs. A sweep gives leaves of shape
        (points, n_runs, ...), or a `SweepSummary`. Every process gets the whole result.

    Raises:
        ValueError: If the lists of `over` differ in length, or the checkpoint is damaged or belongs
            to another study. The file is then left as it is.

    Examples:
        >>> def trial(key, std):
        ...     return std * jax.random.normal(key, (3,))
        >>> ms.monte_carlo(trial, 0, 100, over={"std": [0.1, 1.0]}).shape
        (2, 100, 3)
    """
    if not callable(trial) or not (failed is None or callable(failed)):
        raise ValueError("trial and failed must be functions: pass them without calling them")
    if not isinstance(summary, bool | np.bool_) or (bins is not None and not summary):
        raise ValueError("pass summary=True for a summary, and any histogram edges as bins")
    if not (isinstance(checkpoint_every, int | float | np.number) and checkpoint_every >= 0):
        raise ValueError(f"checkpoint_every must be 0 or more seconds, not {checkpoint_every!r}")
    if not isinstance(trust_checkpoint, bool) or (trust_checkpoint and checkpoint is None):
        raise ValueError("trust_checkpoint is True or False, and needs the file as checkpoint")
    n_runs = _count("n_runs", n_runs)
    batch_size = None if batch_size is None else _count("batch_size", batch_size)
    key, devices = _typed_key(key), _local_devices(devices)
    points = [{}] if over is None else points_of(over)

    jobs = jobs_of(trial, points, failed, key)
    records: list[Stack | Tally]
    if summary:
        records = [Tally(job.layout, n_runs, bins) for job in jobs]
    else:
        leaves = _room_for(jobs, n_runs)
        records = [Stack(job.layout, [x[i] for x in leaves]) for i, job in enumerate(jobs)]
    key_data = np.asarray(jax.random.key_data(key)).tolist()
    kept = bool(summary) if bins is None else array_digest(np.array(bins, float))
    if jax.process_count() > 1:
        hosts.require_same(
            {
                "key": key_data,
                "trial": [job.digest for job in jobs],
                "results": [job.layout.leaves for job in jobs],
                "summary": kept,
                "n_runs": n_runs,
                "devices": len(devices),
                "checkpoint": (checkpoint is None, trust_checkpoint),
            }
        )
    file = None
    if checkpoint is not None:
        results = functools.partial(
            Job.results, key=key, n_runs=n_runs, batch_size=batch_size, devices=devices
        )
        study = describe(key_data, kept, points, jobs, records)
        file = Checkpoint(checkpoint, checkpoint_every, study)
        file.resume(jobs, results, trust=trust_checkpoint)

    total, done = n_runs * len(jobs), sum(record.done for record in records)
    if done < total:
        with progress_bar(progress, total) as report:
            for job, record in zip(jobs, records, strict=True):
                if record.done == n_runs:
                    continue
                others = done - record.done
                steps = job.fill(record, key=key, batch_size=batch_size, devices=devices)
                with closing(steps):
                    for _ in steps:
                        report(done := others + record.done)
                        if file and done < total:
                            file.update()
        if file:
            file.save()
    sweep = over is not None
    warn_of_failures([r.failures for r in records], total, summary=summary, sweep=sweep)
    if not sweep:
        return records[0].result()
    if summary:
        return SweepSummary(tuple(record.result() for record in records))
    return jobs[0].layout.unflatten(leaves)


def _room_for(jobs: Sequence[Job], n_runs: int) -> list[np.ndarray]:
    """The leaves of the whole result, as (points, runs, ...)."""
    if cause := difference([job.layout for job in jobs]):
        raise ValueError(
            f"the points of the sweep cannot be stacked: {cause}. Return arrays that are alike at "
            "every point, such as fit.model.theta and fit.std, or pass summary=True"
        )
    return allocate(jobs[0].layout, len(jobs), n_runs)


def _count(name: str, value: Any) -> int:
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, int | float) and not isinstance(number, bool) and number % 1 == 0
    if not (whole and 1 <= number <= MAX_RUNS):
        raise ValueError(f"{name} must be a whole number from 1 to 2**32, not {value!r}")
    return int(number)


def _typed_key(key: Any) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    try:
        if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            key = jax.random.key(key) if np.ndim(key) == 0 else jax.random.wrap_key_data(key)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"key must be a JAX random key or an integer seed, not {key!r}") from error
    if key.shape != ():
        raise ValueError(f"key holds {key.size} keys: pass one, and each run derives its own")
    if "rbg" in str(key.dtype):
        raise ValueError(
            "under vmap the draws of an rbg key depend on the batch: "
            'use jax.random.key(seed, impl="threefry2x32")'
        )
    return key


def _local_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    if devices is None:
        default = jax.default_device.value
        if default is None or isinstance(default, str):
            return jax.local_devices(backend=default)
        return [default]
    chosen = list(devices) if np.iterable(devices) else [devices]
    if not (
        chosen
        and all(isinstance(device, jax.Device) for device in chosen)
        and len(set(chosen)) == len(chosen)
        and set(chosen) <= set(jax.local_devices(backend=chosen[0].platform))
    ):
        raise ValueError(
            f"devices must be distinct, of one kind, and from jax.local_devices(), not {devices!r}"
        )
    return chosen
