"""Samples that know their channels: pandas' frames, and what `Recording.select` returns."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from msjax._labels import Names, split_titles


class NamedSamples(np.ndarray):
    """An array (..., channels) with the channels' names and units.

    They survive an index that keeps the last axis whole. Any arithmetic drops them, since it may
    change the units.
    """

    channels: tuple[Names, Names] = (None, None)

    def __getitem__(self, index: Any) -> Any:
        part, each = super().__getitem__(index), index if isinstance(index, tuple) else (index,)
        plain = all(isinstance(x, slice | int | np.integer) for x in each)
        if plain and (len(each) < self.ndim or each[-1] == slice(None)):
            part.channels = self.channels
        return part

    def __array_wrap__(self, result: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        if result is self:
            self.channels = (None, None)
            return self
        return result[()] if scalar else np.asarray(result)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def named(samples: np.ndarray, names: Names, units: Names) -> np.ndarray:
    """A view of the samples that knows its channels."""
    view = samples.view(NamedSamples)
    view.channels = names, units if any(units or ()) else None
    return view


def is_frame(value: object) -> bool:
    """Whether it is a frame or a series of pandas, which is not imported to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def channels_of(samples: Any, what: str) -> tuple[Names, Names]:
    """The names and units of samples, or of a list of records, where they have any."""
    if isinstance(samples, list | tuple) and len(samples) and np.ndim(samples[0]):
        each = (channels_of(x, what) for x in samples if is_frame(x) or hasattr(x, "channels"))
        first, *others = [x for x in each if x[0]] or [(None, None)]
        if any(x != first and set(x[0] or ()) == set(first[0] or ()) for x in others):
            raise ValueError(
                f"the records of {what} have the same channels in another order or in other "
                "units: select them alike"
            )
        return first
    if not is_frame(samples):
        return samples.channels if isinstance(samples, NamedSamples) else (None, None)
    titles = list(samples.columns) if samples.ndim == 2 else [samples.name]
    return split_titles(titles) if all(isinstance(x, str) for x in titles) else (None, None)


def in_order_of(names: Names, samples: Any, what: str) -> Any:
    """The samples with their channels in the order of `names`, if they have all of those."""
    if isinstance(samples, list | tuple) and any(
        is_frame(x) or hasattr(x, "channels") for x in samples[:1]
    ):
        return [in_order_of(names, x, what) for x in samples]
    own = channels_of(samples, what)[0]
    if not names or not own or not set(names) <= set(own):
        return np.asarray(samples) if is_frame(samples) else samples
    values = np.asarray(samples)
    return values if values.ndim == 1 else values[..., [own.index(name) for name in names]]


def frame(columns: Mapping[str, Any]) -> Any:
    """A frame of pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("this needs pandas: pip install pandas") from error
    return pandas.DataFrame(dict(columns))
