"""Taking in measured records: their axes, and the span that the caller wants."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msjax._arrays import is_traced, measured, numeric, require_finite
from msjax._text import some
from msjax._types import ArrayLike
from msjax.signals.multisine import Multisine


@dataclass(frozen=True)
class Records:
    """The checked arguments: a (samples, channels) array for each experiment, or a `Multisine`.

    Attributes:
        offsets: how many samples were cut from the start of each record, as the caller asked.
        one_period: if the `drive` is one period of samples, to be repeated, its length.
        uncut: the `measured_drive` or else the outputs, before that cut.
    """

    u: Multisine | list[np.ndarray]
    y: list[np.ndarray]
    reference: Multisine | list[np.ndarray] | None
    dt: float
    offsets: list[int]
    one_period: int | None
    uncut: list[np.ndarray]

    @property
    def lengths(self) -> list[int]:
        return list(map(len, self.y))

    @property
    def drive(self) -> Multisine | list[np.ndarray]:
        """The reference if there is one, and otherwise the inputs."""
        return self.u if self.reference is None else self.reference

    @property
    def measured_drive(self) -> list[np.ndarray] | None:
        """The reference or else the inputs, if they were recorded along with the outputs."""
        options = [self.u] if self.one_period else [self.reference, self.u]
        return next((x for x in options if isinstance(x, list)), None)


def take_in(
    u: Multisine | ArrayLike,
    y: ArrayLike,
    reference: Multisine | ArrayLike | None,
    dt: float,
    span: ArrayLike | None,
) -> Records:
    """Check the records, and cut them to a span in seconds."""
    outputs = record_list(y, "y")
    inputs, one_period = _source(u, "u", outputs), None
    external = None if reference is None else _source(reference, "reference", outputs)
    if isinstance(external, list) and len(external[0]) < len(outputs[0]):
        one_period = len(external[0])
    whole = Records(inputs, outputs, external, dt, [0] * len(outputs), one_period, [])
    ranges = [slice(0, None)] * len(outputs) if span is None else _ranges(span, dt, whole.lengths)

    def within(source: Any) -> Any:
        if not isinstance(source, list):
            return source
        return [x[part] for x, part in zip(source, ranges, strict=True)]

    return Records(
        within(inputs), within(outputs), external if one_period else within(external), dt,
        [part.start for part in ranges], one_period, whole.measured_drive or outputs,
    )  # fmt: skip


def _source(value: Any, name: str, outputs: list[np.ndarray]) -> Multisine | list[np.ndarray]:
    if isinstance(value, Multisine) and not is_traced(value):
        if value.n_experiments != len(outputs):
            raise ValueError(
                f"{name} has {some(value.n_experiments, 'experiment')}, but y has {len(outputs)}: "
                "its axes must be (experiments, samples, outputs); are they swapped?"
            )
        return value
    records = record_list(value, name)
    lengths = list(map(len, records))
    short = name == "reference" and len(set(lengths)) == 1 and len(records) in (1, len(outputs))
    # A reference counts as one period if the records are at least 1.5 times as long.
    if short and 3 <= 2 * lengths[0] <= min(map(len, outputs)) + lengths[0] // 2:
        records = records * (len(outputs) // len(records))
    elif lengths != list(map(len, outputs)):
        raise ValueError(
            f"{name} has {described(records)} and y has {described(outputs)}, but they must have "
            "the same experiments and samples; are the axes swapped?"
        )
    if not any((x[:64] != x[:1]).any() or (x != x[:1]).any() for x in records):
        raise ValueError(f"{name} is constant, so it excites nothing: is it the right channel?")
    return records


def _ranges(span: ArrayLike, dt: float, lengths: list[int]) -> list[slice]:
    seconds = numeric(span, "span", finite=False)
    if seconds.shape not in [(2,), (len(lengths), 2)] or np.isnan(seconds).any():
        raise ValueError("span must be (start, stop) in seconds, or one such pair for each record")
    ranges = []
    for (start, stop), n in zip(np.broadcast_to(seconds, (len(lengths), 2)), lengths, strict=True):
        first, last = np.round(np.clip([start / dt, stop / dt], 0, n)).astype(int).tolist()
        if start < 0 or last - first < 3:
            raise ValueError(
                f"span is {start:g} to {stop:g} s, but it counts from the first sample of a record "
                f"that lasts {n * dt:g} s: give a range within that"
            )
        ranges.append(slice(first, last))
    return ranges


def record_list(value: Any, name: str) -> list[np.ndarray]:
    """One (samples, channels) array for each experiment, without copying."""
    if is_traced(value):
        raise ValueError(
            f"{name} is traced, but this is a workflow: call it outside jit, vmap and grad, or "
            "use estimate_frf"
        )
    records = split_records(value, name, functools.partial(measured, finite=False))
    for i, x in enumerate(records):
        # A sum is finite only if every term is, and it takes no temporary array.
        with np.errstate(invalid="ignore", over="ignore"):
            if not np.isfinite(x.sum()):
                require_finite(x, f"experiment {i} of {name}")
    return records


def split_records(value: Any, name: str, read: Callable[[Any, str], Any]) -> list[Any]:
    """The (samples, channels) arrays in any layout of records, each checked by `read`."""
    several = isinstance(value, list | tuple) and len(value) and np.ndim(value[0]) > 0
    if several and np.ndim(value[0]) == 3:  # Each is what `Recording.select` gives for one file.
        records = [
            x for i, own in enumerate(value) for x in split_records(own, f"{name}[{i}]", read)
        ]
    elif several and len(value[0]) > len(value):
        records = [read(x, f"{name}[{i}]") for i, x in enumerate(value)]
    else:
        array = read(value, name)
        stacked = array.ndim > 2 or (array.ndim == 2 and array.shape[0] < array.shape[1])
        records = list(array) if stacked else [array]
    records = [x[:, None] if x.ndim == 1 else x for x in records]
    if not records or any(x.ndim != 2 or not x.size or x.shape[1] >= len(x) for x in records):
        raise ValueError(
            f"{name} has {described(records)}, but its axes must be (experiments, samples, "
            "channels), with the periods one after another; are the axes swapped?"
        )
    if len({x.shape[1] for x in records}) > 1:
        raise ValueError(f"{name} has {described(records)}: all must have the same channels")
    return records


def described(records: list[np.ndarray]) -> str:
    shapes = ", ".join(dict.fromkeys(str(x.shape) for x in records))
    return f"{some(len(records), 'record')} of shape {shapes}"
