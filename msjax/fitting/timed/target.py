"""Records in the units and the form in which sections are fitted to them."""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import constant, is_traced, namespace
from msjax._pytree import pytree, replace, static
from msjax.fitting.errors.linearised import Linearised, Maps
from msjax.fitting.sections.target import Target, Units
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.lines import side_by_side, squared
from msjax.fitting.timed.part import Part
from msjax.fitting.timed.signals import Signals
from msjax.frf.noise.weights import Weights
from msjax.models.sections import Sections

# A search takes _LINES_FACTOR times as many lines of a record as of an FRF, since each is noisier.
# Convention: a limit on work, at which a record of 8000 samples is searched whole.
_LINES_FACTOR = 7
# Convention: in a residual per input, the pulse counts as an input of _PULSE times the others' RMS.
# It only keeps the lines that nothing excites finite.
_PULSE = 1e-3
# Convention: an input is one of steps if the jump from its end to its start has over _ENDS of the
# energy of all its other changes.
_ENDS = 0.1


class Pulses(NamedTuple):
    """The pulses of each record.

    It takes two `kinds` to move a section of constant numerator. Outputs with delays of their own
    see the state at different times, so each then has its own of the `copies`.
    """

    kinds: int = 1
    copies: int = 1

    @staticmethod
    def of(modal: bool, delays: tuple[int, ...] | None) -> "Pulses":
        return Pulses(1 + modal, delays[0] if delays else 1)

    @property
    def size(self) -> int:
        return self.kinds * self.copies


@pytree
class RecordTarget(Target):
    """A `Target` whose last inputs are pulses, one for the initial state of each record.

    `response`, `weights` and `residual` put the whitened signals in the form of an FRF, as
    Y·Uᴴ/|U|². That keeps every cost, and lets the search see what a residual asks for.

    Attributes:
        pulses: see `Pulses`.
        known: a delay that the models leave out, or None.
        pinned: whether the records stay centred as they are, and not at each model's delay.
    """

    records: Collection = None  # type: ignore[assignment]
    pulses: Pulses = static(default=Pulses())
    known: Any = None
    pinned: bool = static(default=False)
    slopes: Any = None  # (n_y, inputs, lines): Uᴴ/|U|² for the whitened inputs U

    def on(self, records: Collection) -> "RecordTarget":
        """The target for other records, or for other weights."""
        xp, each = namespace(records), []
        for part, place in zip(records.parts, _places(records, self.pulses.size), strict=True):
            gain = part.noise.factor * part.noise.scale[:, None]
            inputs = constant(self._with_pulses(part, part.inputs[:1], place, _PULSE))
            each.append(constant(gain)[:, None] * inputs)
        inputs = records.together(each)
        power = squared(inputs).sum(axis=1, keepdims=True)
        slopes = inputs.conj() / xp.where(power > 0, power, 1)
        response = side_by_side(records.together(records.white())[:, None] * slopes)
        typical = xp.sqrt(power.mean(axis=(0, 1)))
        return replace(
            self, omega=records.omega, response=response, weights=Weights(power), slopes=slopes,
            line_weight=typical, n_values=records.n_values, records=records, pinned=False,
        )  # fmt: skip

    @property
    def stride(self) -> int:
        return 1

    @property
    def has_many_lines(self) -> bool:
        return True

    @property
    def has_steps(self) -> bool:
        inputs = [x.samples for x in self.records.parts if x.samples is not None]
        ends = ((u[:, -1] - u[:, 0]) ** 2 > _ENDS * (np.diff(u) ** 2).sum(axis=1) for u in inputs)
        return any(x.any() for x in ends)

    @property
    def lowest(self) -> Any:
        return namespace(self.omega).where(self.omega > 0, self.omega, 1).min()

    def places(self) -> list[np.ndarray]:
        """For each part, (its own inputs, all inputs) flags."""
        return _places(self.records, self.pulses.size)

    def delay_of(self, model: Sections) -> Any:
        return self.known if model.delay is None else model.delay

    def delayed_entries(self, channels: np.ndarray) -> np.ndarray:
        own = np.broadcast_to(channels, (len(channels), *self.records.shape))
        return np.pad(own, ((0, 0), (0, 0), (0, self.shape[1] - own.shape[2])))

    def with_delay(self, delay: Any) -> "RecordTarget":
        return replace(self, known=delay)

    def prepared(self, model: Sections) -> "RecordTarget":
        """On the host steps follow a delay that moves, or the records' ends would hold it back."""
        follows = model.delay is not None and not is_traced(self, model) and self.has_steps
        return self if follows else self._pinned(model)

    def _pinned(self, model: Sections) -> "RecordTarget":
        if self.pinned:
            return self
        delay = self.delay_of(model)
        records = self.records if delay is None else self.records.centred(delay)
        return replace(self, records=records, pinned=True)

    def functions(self, model: Sections, levels: int) -> Any:
        return Signals.of(model, self._pinned(model), levels)

    def errors(self, model: Sections) -> list[Any]:
        """Each part's whitened residual, (n_y, lines)."""
        return self.functions(model, 1).errors(model)

    def fitted(self, model: Sections) -> Any:
        return -self.records.signal(self.errors(model))

    def weigh(self, signal: Any) -> Any:
        return signal

    def linearised(self, model: Sections, functions: Any, maps: Maps) -> Linearised:
        return self.records.linearised(functions.error(model), maps)

    def counted(self, model: Sections, n_linear: Any) -> Any:
        # A pulse has no feedthrough, although the sections have a place for one.
        idle = model.has_direct * self.shape[0] * (self.shape[1] - self.records.shape[1])
        return self.records.n_left() + idle

    def residual(self, model: Sections) -> tuple[Any, Any]:
        error = side_by_side(self.records.together(self.errors(model))[:, None] * self.slopes)
        return error, self.weights.weigh(error)

    def cost(self, model: Sections) -> Any:
        return sum(squared(x).sum() for x in self.errors(model))

    def squares(self) -> Any:
        return self.records.squares()

    def simplified(self, tolerance: float) -> "RecordTarget":
        """The target for a search, which takes a closed loop for an open one."""
        if all(part.explained is None for part in self.records.parts):
            return self
        return self.on(self.records.mapped(Part.open_loop))

    def reweighted(self, model: Sections) -> "RecordTarget":
        """The target with the noise that a model's residual shows, on the host."""
        return self.on(self.records.reweighted(self.records.unwhitened(self.errors(model)), True))

    def thinned(self, n_lines: int) -> "RecordTarget":
        """The target on the best excited line of each of some bands, which widen with frequency."""
        wanted, total = _LINES_FACTOR * n_lines, len(self.omega)
        if total <= wanted:
            return self

        def thin(part: Part) -> Part:
            n, xp = len(part.omega), namespace(part)
            if part.samples is None or n <= n_lines:
                return part
            index = np.arange(n)
            share = (index / (n - 1) + np.log1p(index) / np.log(n)) / 2
            _, edges, band = np.unique(
                (share * max(wanted * n // total, n_lines)).astype(int), True, True
            )
            within = np.minimum(edges[:, None] + np.arange(np.bincount(band).max())[None], n - 1)
            power = squared(constant(part.inputs[0])).sum(axis=0)[within]
            best = xp.where(band[within] == np.arange(len(edges))[:, None], power, -1).argmax(
                axis=1
            )
            return part.at(edges + best)

        return self.on(Collection.of_parts([thin(part) for part in self.records.parts]))

    def undelayed(self, delay: Any) -> Target:
        """The inputs and outputs for a start, with a hold taken for its gain and its lag alone."""

        def seen(part: Part, delay: Any) -> tuple[Any, Any]:
            xp, (inputs, share) = namespace(part, delay), part.delayed(delay)
            if not part.hold:
                return part.omega, inputs
            cycles, linear = (part.omega * part.dt / (2 * np.pi))[None, None], part.hold == "linear"
            early = xp.exp(2j * np.pi * cycles * (share[..., None] - (not linear) / 2))
            return part.omega, inputs * early * xp.sinc(cycles) ** (1 + linear)

        return self._for_starts(delay, seen)

    def warped(self, delay: Any) -> Target:
        """`undelayed` on Tustin's frequency axis, where a sampled model is exactly rational."""

        def seen(part: Part, delay: Any) -> tuple[Any, Any]:
            omega = 2 / part.dt * namespace(part).tan(part.omega * part.dt / 2)
            return omega, part.delayed(delay)[0]

        return self._for_starts(delay, seen)

    def _with_pulses(self, part: Part, inputs: Any, place: np.ndarray, size: float) -> Any:
        """(1 or n_y, all inputs, lines): a part's inputs, its pulses, and zeros for the others'."""
        xp, n_u = namespace(part, inputs), inputs.shape[1]
        pulse = size / self.pulses.copies * xp.exp(0.5j * bool(part.hold) * part.omega * part.dt)
        pulses = xp.stack(
            [pulse, 1j * part.omega * pulse][: self.pulses.kinds] * self.pulses.copies
        )
        pulses = pulses[: len(place) - n_u]
        own = xp.concatenate(
            [inputs, xp.broadcast_to(pulses[None], (len(inputs), *pulses.shape))], 1
        )
        return (own[:, place.argmax(axis=0)]) * np.reshape(place.any(axis=0), (1, -1, 1))

    def _for_starts(self, delay: Any, seen: Any) -> Target:
        delay, parts, xp = (
            self.known if delay is None else delay,
            self.records.parts,
            namespace(self, delay),
        )
        omegas, inputs, extra = [], [], []
        for k, (part, place) in enumerate(zip(parts, self.places(), strict=True)):
            omega, own = seen(part.centred(delay), delay)
            omegas.append(omega)
            inputs.append(self._with_pulses(part, own, place, 1.0))
            others = [
                sum(len(x.noise.smooth) for x in side) for side in (parts[:k], parts[k + 1 :])
            ]
            extra.append(xp.pad(part.noise.smooth, (others, (0, 0))))
        together = self.records.together
        gains = [squared(x.noise.factor * x.noise.scale[:, None]) for x in parts]
        level = together(gains).mean(axis=1) ** 0.5
        weight = together([(x / level[:, None] ** 2).mean(axis=0) for x in gains]) ** 0.5
        outputs = together([x.outputs for x in parts]) * level[:, None]
        return Target(
            together(omegas), side_by_side(outputs)[:, None], Weights(weight[None, None] ** 2),
            xp.maximum(weight, 1e-12), self.has_dc, self.n_values, None,
            side_by_side(together(inputs)), side_by_side(together(extra)),
        )  # fmt: skip


def target_for(records: Collection, pulses: Pulses) -> tuple[RecordTarget, Units]:
    """Normalise records. The result does not depend on the units of time or of any channel."""
    xp, parts = namespace(records), constant(records.parts)
    top = xp.stack([x.omega[-1] for x in parts]).max()
    sizes = [
        xp.sqrt(records.together([squared(getattr(x, name)) for x in parts]).mean(axis=-1)).ravel()
        for name in ("outputs", "inputs")
    ]
    rows, columns = (xp.where(x > 0, x, 1) for x in sizes)
    scaled = records.mapped(lambda part: part.in_units(top, rows, columns))
    blank: Any = RecordTarget(None, None, Weights(), None, 0, 0, pulses=pulses)
    ones = np.ones(pulses.size * records.n_records, rows.dtype)
    return blank.on(scaled), Units(top, rows, xp.concatenate([1 / columns, ones]))


def _places(records: Collection, n_pulses: int) -> list[np.ndarray]:
    n_u, found, first = records.shape[1], [], 0
    unit = np.eye(n_u + n_pulses * records.n_records, dtype=bool)
    for part in records.parts:
        n = 0 if part.samples is None else n_pulses
        found.append(unit[np.r_[:n_u, n_u + first : n_u + first + n]])
        first += n
    return found
