"""The records and FRFs of one fit."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from msjax._arrays import constant, host_where_concrete, is_traced, namespace
from msjax._labels import Labels, require_same_order
from msjax._pytree import pytree, replace
from msjax.fitting.errors.choice import Errors, require_kind
from msjax.fitting.errors.linearised import Linearised, Maps
from msjax.fitting.timed.colour import estimated
from msjax.fitting.timed.lines import from_sides, side_by_side, squared
from msjax.fitting.timed.part import MOST_GAPS, Part, frf_part, record_parts
from msjax.frf.frf import FRF, require_frf
from msjax.frf.joint import joined, parts_of
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.weights import Weights
from msjax.records.time_data import TimeData

# What `fit` and `identify` take: one FRF or `TimeData`, or a list of independent ones.
Measured: TypeAlias = FRF | TimeData | Sequence[FRF | TimeData]


@pytree
class Collection:
    """Parts of one plant. Together they make signals (n_y, ·, 2·lines), whose lines ascend.

    Attributes:
        order: joint line k is line order[k] of the parts' lines in turn; None for one part.
    """

    parts: tuple[Part, ...]
    order: Any

    @staticmethod
    def of_parts(parts: Sequence[Part]) -> "Collection":
        omega = constant([x.omega for x in parts])
        xp = namespace(omega)
        order = xp.argsort(xp.concatenate(omega), stable=True) if len(parts) > 1 else None
        return Collection(tuple(parts), order)

    @property
    def shape(self) -> tuple[int, int]:
        """(n_y, n_u)."""
        return len(self.parts[0].outputs), self.parts[0].inputs.shape[1]

    @property
    def omega(self) -> Any:
        return self.together([x.omega for x in self.parts])

    @property
    def n_values(self) -> int:
        return sum(x.n_values for x in self.parts)

    @property
    def n_records(self) -> int:
        return sum(x.samples is not None for x in self.parts)

    @property
    def has_scale(self) -> bool:
        """Whether the level of all the noise is known."""
        return all(x.colour == "known" for x in self.parts)

    @property
    def is_white(self) -> bool:
        """Whether no record is weighted by a colour, on the host."""
        return all(x.samples is None or (x.noise.factor == 1).all() for x in self.parts)

    def n_left(self) -> Any:
        """`n_values`, less the samples that the noise's filter and the delays have taken since."""
        counts = [
            x.n_values if x.samples is None else 2 * x.outputs.size - x.noise.n_unknown
            for x in self.parts
        ]
        whole = [2 * len(x.omega) + 2 >= x.noise.n_samples for x in self.parts]
        return sum(
            n if w else x.n_values for n, w, x in zip(counts, whole, self.parts, strict=True)
        )

    def mapped(self, function: Any, *others: Sequence[Any]) -> "Collection":
        return replace(self, parts=tuple(map(function, self.parts, *others)))

    def centred(self, delay: Any) -> "Collection":
        return self.mapped(lambda part: part.centred(delay))

    def together(self, each: Sequence[Any]) -> Any:
        """Values (..., lines) of each part, on the joint lines."""
        if self.order is None:
            return each[0]
        xp = namespace(each, self.order)
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in each))
        full = [xp.broadcast_to(x, (*shape, x.shape[-1])) for x in each]
        return xp.take(xp.concatenate(full, axis=-1), self.order, axis=-1)

    def signal(self, each: Sequence[Any]) -> Any:
        """Complex values (..., n_y, lines) of each part, as one real signal."""
        return side_by_side(self.together(each))[..., None, :]

    def apart(self, signal: Any) -> list[Any]:
        """The inverse of `signal`."""
        values = from_sides(signal[..., 0, :])
        if self.order is None:
            return [values]
        xp, sizes = namespace(values, self.order), [len(x.omega) for x in self.parts]
        values = xp.take(values, namespace(self.order).argsort(self.order), axis=-1)
        return xp.split(values, np.cumsum(sizes)[:-1], axis=-1)

    def white(self) -> list[Any]:
        """The whitened outputs of each part."""
        return [x.noise.data(x.outputs) for x in self.parts]

    def squares(self) -> Any:
        """The size of the weighted data before anything is removed, which sets their rounding."""
        sizes = [(squared(x.outputs), squared(x.noise.factor), x.noise.scale) for x in self.parts]
        return sum((y * f * scale[:, None] ** 2).sum() for y, f, scale in sizes)

    def unwhitened(self, white: Sequence[Any]) -> list[Any]:
        """Errors (n_y, lines) that have these whitened values."""
        gains = [x.noise.factor * x.noise.scale[:, None] for x in self.parts]
        return [e / (gain + (gain == 0)) for e, gain in zip(white, gains, strict=True)]

    def reweighted(self, errors: Sequence[Any], trim: bool) -> "Collection":
        """The collection with the noise that unwhitened errors show."""
        changes = estimated(self.parts, errors, trim)
        return self.mapped(lambda x, new: replace(x, noise=x.noise.factored(**new)), changes)

    def noise_shape(self, white: Sequence[Any]) -> Any:
        """(n_y, 1, lines): how the variance of whitened errors varies with frequency."""
        free = self.mapped(lambda x: x if x.samples is None else replace(x, colour="colored"))
        pairs = zip(self.parts, free.reweighted(self.unwhitened(white), True).parts, strict=True)
        ratios = [
            (squared(a.noise.factor) + 1e-300) / (squared(b.noise.factor) + 1e-300)
            for a, b in pairs
        ]
        return self.together(ratios)[:, None]

    def without_lead_in(self, delay: Any, known: Sequence[Any], slots: int | None) -> "Collection":
        """The collection without the samples that depend on inputs before each record.

        Args:
            known: each part's own gaps.
            slots: the most samples to drop, which fixes the shapes; or None on the host.
        """

        def dropped(part: Part, gaps: Any) -> Part:
            if part.samples is None or delay is None:
                return part
            n, count = part.noise.n_samples, part.lead_in(delay)
            xp = namespace(gaps, count)
            index = np.arange(min(int(count), MOST_GAPS) if slots is None else min(slots, n // 2))
            # The last piece of a joined input rises to a sample that the shift has cut off.
            lead = xp.append(
                xp.where(index < count, index, -1), np.arange(n - (part.hold == "linear"), n)
            )
            lead = xp.broadcast_to(lead.astype(np.int32)[None], (len(gaps), len(lead)))
            return replace(part, noise=part.noise.factored(gaps=xp.concatenate([gaps, lead], 1)))

        return self.mapped(dropped, known)

    def cost_unit(self, outputs: Any = 1.0) -> Any:
        """What makes a cost the sum of the squared filtered errors, in the outputs' own units.

        With several outputs or sources it is the geometric mean of their variances, so that costs
        of different models rank as their likelihoods do. None if any noise level was given.
        """
        if any(x.colour == "known" for x in self.parts):
            return None
        xp = namespace(self, outputs)
        logs = [x.n_values * xp.log(x.noise.scale / outputs).mean() for x in self.parts]
        return constant(xp.exp(-2 * sum(logs) / self.n_values))

    def linearised(self, error: Any, maps: Maps) -> Linearised:
        """The `Linearised` of a whitened error, whose weights are therefore 1."""
        omega, fitted = self.omega, self.signal(self.white()) - error
        weights = Weights(namespace(error).ones((1, 1, len(omega)), error.dtype))
        return Linearised(omega, weights, error, fitted, maps, () if self.n_records else None)


def listed(data: Any) -> list[Any]:
    if not has_records(data):
        return parts_of(data)
    return [data] if isinstance(data, TimeData) else list(data)


def has_records(data: Measured) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return any(isinstance(x, TimeData) for x in items)


def collected(data: Sequence[Any], *, drift: bool = False, memory: bool = False) -> Collection:
    """The checked data. See `record_parts` for the options."""
    parts: list[Part] = []
    for source, given in enumerate(data):
        if not isinstance(given, TimeData):
            require_frf(given)
        elif given._depth:
            raise ValueError("this TimeData is a stack: use jax.vmap, or pick one with data[i]")
        if given._shape() != data[0]._shape():
            raise ValueError(
                f"item {source} has (outputs, inputs) = {given._shape()}, but the first has "
                f"{data[0]._shape()}: all must have the same channels"
            )
        for side in ("inputs", "outputs"):
            require_same_order(getattr(Labels.of(*data), side), getattr(given, side))
        given = host_where_concrete(given)
        if isinstance(given, TimeData):
            parts += record_parts(given, source, drift=drift, memory=memory)
        else:
            parts.append(frf_part(given, source))
    if not is_traced([x.samples for x in parts]) and all(x.samples is not None for x in parts):
        moves = np.any([np.ptp(x.samples, axis=1) > 0 for x in parts], axis=0)
        if not moves.all():
            raise ValueError(
                f"input {moves.argmin()} never changes, so its effect cannot be told from an "
                "offset: leave it out or, for a step, include samples from before it"
            )
        gram = sum(x.samples.astype(float) @ x.samples.T for x in parts)
        sizes, vectors = np.linalg.eigh(gram / np.outer(np.diag(gram), np.diag(gram)) ** 0.5)
        if sizes[0] < 1e-12:
            tied = ", ".join(map(str, np.flatnonzero(abs(vectors[:, 0]) > 1e-3)))
            raise ValueError(
                f"the inputs {tied} move together, so their effects cannot be told apart: leave "
                "one out, or add a record in which they differ"
            )
    return Collection.of_parts(parts)


def errors_of(data: Sequence[Any], kind: str) -> Errors:
    """The request for standard errors, checked."""
    require_kind(kind)
    if has_records(data):
        return Errors(kind, NoiseLevel("unknown"), False, from_residual=True)
    whole = joined(data)
    return Errors(kind, whole.noise_level, whole.exact and whole._shape() == (1, 1))
