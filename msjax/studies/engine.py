"""Running a trial many times."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import jax
import numpy as np

from msjax._types import ArrayLike, FilePath, KeyLike, PyTree
from msjax.studies import hosts
from msjax.studies.batches import compile_batches, default_batch_size, thread_count
from msjax.studies.checkpoint import Checkpoint
from msjax.studies.progress import progress_bar
from msjax.studies.records import Stack
from msjax.studies.schedule import results_in_order
from msjax.studies.snapshot import array_digest
from msjax.studies.tally import Tally
from msjax.studies.trial import Program, trace

# `fold_in` takes 32 bits, so further runs would repeat the first.
MAX_RUNS = 2**32


class FailedRunsWarning(RuntimeWarning):
    """Workflow. Some runs of a study failed.

    Attributes:
        count: How many.
        indices: Which, in increasing order; in a summarised study the first 1000.
    """

    count: int
    indices: np.ndarray


def monte_carlo(
    trial: Callable[[jax.Array], PyTree],
    key: KeyLike,
    n_runs: int,
    *,
    batch_size: int | None = None,
    failed: Callable[[PyTree], ArrayLike] | None = None,
    summary: bool = False,
    bins: ArrayLike | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 30.0,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Workflow. Evaluate `trial(jax.random.fold_in(key, i))` for each i below `n_runs`.

    The runs go in vmapped batches, on every core, device and process. A run has failed if its
    result holds a NaN or an infinity, or any part whose `converged` attribute is false, or if
    `failed` says so. Failures never stop a study: one `FailedRunsWarning` reports them.

    Args:
        trial: A traceable function from a typed random key to a pytree of arrays.
        key: A typed or legacy random key, or an integer seed.
        n_runs: The number of runs.
        batch_size: The runs in one vmapped batch. By default it suits the trial and the device.
        failed: A traceable function from one result to True if that run has failed.
        summary: Keep statistics in place of the results, in memory that does not grow.
        bins: Exact histogram edges for the summary, (edges,) or (components, edges).
        checkpoint: A file in which to save progress, and from which to resume if it exists.
        checkpoint_every: The seconds between saves.
        devices: The devices of this process to use. By default all, or JAX's default device if
            one is set.
        progress: Whether to show a bar. By default on terminals and in notebooks.

    Returns:
        The trial's pytree with NumPy leaves of shape (n_runs, ...), failed runs included; or with
        `summary=True` a `Summary` of the successful runs. Every process gets the whole result.
    """
    if not callable(trial) or not (failed is None or callable(failed)):
        raise ValueError("trial and failed must be functions: pass them without calling them")
    if not isinstance(summary, bool | np.bool_) or (bins is not None and not summary):
        raise ValueError("pass summary=True for a summary, and any histogram edges as bins")
    if not (isinstance(checkpoint_every, int | float | np.number) and checkpoint_every >= 0):
        raise ValueError(f"checkpoint_every must be 0 or more seconds, not {checkpoint_every!r}")
    n_runs = _count("n_runs", n_runs)
    batch_size = None if batch_size is None else _count("batch_size", batch_size)
    key, devices = _typed_key(key), _local_devices(devices)

    program, layout = trace(trial, failed, key)
    record = Tally(layout, n_runs, bins) if summary else Stack(layout, n_runs)
    key_data = np.asarray(jax.random.key_data(key))
    study = {
        "key": key_data.tolist(),
        "trial": program.fingerprint,
        "results": [
            [path, list(leaf.shape), leaf.dtype.name]
            for path, leaf in zip(layout.paths, layout.leaves, strict=True)
        ],
        "summary": bool(summary) if bins is None else array_digest(np.array(bins, float)),
    }
    hosts.require_same(
        {**study, "n_runs": n_runs, "devices": len(devices), "checkpoint": checkpoint is None}
    )
    file = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, study, record)
    if file:
        file.resume()

    if record.done < n_runs:
        size, threads = _plan(program, n_runs, batch_size, devices)
        batches = compile_batches(program, key, size, devices)
        blocks = results_in_order(batches, key_data, range(record.done, n_runs), threads)
        with closing(blocks), progress_bar(progress, n_runs) as report:
            for *leaves, failures in blocks:
                record.add(leaves, failures)
                report(record.done)
                if file:
                    file.update()
    if record.failures.count:
        warnings.warn(_warning(record), stacklevel=2)
    return record.result()


def _plan(
    program: Program, n_runs: int, batch_size: int | None, devices: Sequence[jax.Device]
) -> list[int]:
    """The batch size and the number of threads, alike in every process."""
    threads = thread_count(devices)
    share = math.ceil(n_runs / (len(devices) * jax.process_count()))
    if batch_size is None:
        batch_size = default_batch_size(program.bytes_per_run, devices, threads)
        share = math.ceil(share / threads)
    # A short study gets a smaller batch. Powers of two let similar studies share a compilation.
    return hosts.smallest(min(batch_size, 1 << (share - 1).bit_length()), threads)


def _warning(record: Stack | Tally) -> FailedRunsWarning:
    count, indices = record.failures.count, record.failures.indices
    listed = ", ".join(map(str, indices[:10])) + (", ..." if count > 10 else "")
    fate = "stay in the result" if isinstance(record, Stack) else "are left out of the summary"
    warning = FailedRunsWarning(
        f"{count} of {record.n_runs} runs failed (not finite, not converged, or marked by "
        f"`failed`) and {fate}: {listed}. To repeat run i, call trial(jax.random.fold_in(key, i))"
    )
    warning.count, warning.indices = count, indices
    return warning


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
