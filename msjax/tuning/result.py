"""The result of `tune`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import is_traced
from msjax._pytree import pytree, static
from msjax._text import in_both_units
from msjax.loops.loop import Loop
from msjax.loops.summary import assumptions_of, facts_of
from msjax.models.model import Model, shown
from msjax.models.sampled.system import DiscreteSystem
from msjax.tuning.structures import Gains


class LimitCheck(NamedTuple):
    """Where one limit comes closest to being broken, as an item of `Tuned.checks`.

    Attributes:
        name: "S", "T", "KS", "GS" or "K". A cover adds "robustness", whose gain must be below 1 for
            all its plants to be stable. An FRF adds "L", the loop's gain above its last line.
        plant: The index of the plant in the list, or 0.
        omega: The frequency in rad/s.
        gain: The largest singular value there; on a cover, that of its worst plant.
        limit: The limit there.

    Examples:
        >>> tuned = ms.tune(ms.TransferFunction([1], [1, 1], delay=0.5), "pi", {"S": 1.6})
        >>> print(tuned.checks[0].name, round(tuned.checks[0].gain, 2))
        S 1.6
    """

    name: str
    plant: int
    omega: float
    gain: float
    limit: float


@pytree
class Tuned:
    """A tuned controller and what it achieves, from `tune`. Print it for a summary.

    Attributes:
        controller: The controller in continuous time: a `TransferFunction` for "pi" and "pid", a
            `StateSpace` for a number of states, and else a model like the one that was given. With
            `dt`, it is the one whose Tustin transform is `digital`.
        digital: With `dt`, the controller that was tuned, as a `DiscreteSystem`; otherwise None.
        loops: A `Loop` for each plant, with the digital controller if there is one.
        value: The objective on the worst plant: the bandwidth in rad/s, the H∞ norm, or the
            function's value. It is 0 for the bandwidth of an unstable loop, and else infinite.
        gains: For "pi" and "pid", the matrices "kp" and "ki", and "kd" with the time constant "tf",
            of kp + ki/s + kd·s/(tf·s + 1). Otherwise None.
        met: Whether every loop is stable and keeps every limit, at all frequencies.
        checks: A `LimitCheck` for each limit and plant; none if a loop is unstable.
        message: How the tuning ended in words and, if a limit is broken, which, where and by how
            much.

    Examples:
        >>> tuned = ms.tune(ms.TransferFunction([1], [1, 1], delay=0.5), "pi", {"S": 1.6})
        >>> print(tuned.met, round(float(tuned.loop.sensitivity_peak), 2))
        True 1.6
    """

    controller: Model
    digital: DiscreteSystem | None
    loops: tuple[Loop, ...]
    value: Float[Array, ""]
    gains: dict[str, Array] | None
    met: bool = static()
    checks: tuple[LimitCheck, ...] = static()
    message: str = static()
    _objective: str = static()  # "bandwidth", "H∞ norm" or "objective"

    @property
    def loop(self) -> Loop:
        """The loop with the plant or, for a list, with the first one."""
        return self.loops[0]

    def __repr__(self) -> str:
        value = shown(self.value) if hasattr(self.value, "shape") else "..."
        return f"Tuned({type(self.controller).__name__}, value={value}, met={self.met})"

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        lines = [self.message, *(f"{name:15}{text}" for name, text in tuning_facts(self))]
        for k, loop in enumerate(self.loops):
            lines += ["", f"plant {k}"] if len(self.loops) > 1 else []
            lines += [f"{name:15}{text}" for name, text in facts_of(loop)]
        notes = dict.fromkeys(x for loop in self.loops for x in assumptions_of(loop))
        return "\n".join([*lines, *notes])


def tuning_facts(tuned: Tuned) -> list[tuple[str, str]]:
    """The controller, the objective and the limits, each with its name."""
    value, gains = float(tuned.value), tuned.gains or {}
    text = f"bandwidth {in_both_units(value)}" if tuned._objective == "bandwidth" else ""
    facts = [(x, shown(np.squeeze(gains[x]))) for x in Gains._fields if x in gains]
    facts = facts or [("controller", repr(tuned.controller))]
    facts.append(("achieved", text or f"{tuned._objective} {value:.4g}"))
    return facts + [("limit", described(x, len(tuned.loops))) for x in tuned.checks]


def described(check: Any, n_plants: int) -> str:
    """One limit in a clause."""
    name = {"robustness": "the loop's gain around the cover's error", "L": "L above the last line"}
    excess = 100 * (check.gain / check.limit - 1)
    return (
        f"{name.get(check.name, check.name)}{f' of plant {check.plant}' * (n_plants > 1)} is "
        f"{check.gain:.4g} at {in_both_units(check.omega)}, "
        f"{f'{excess:.3g} % above' if excess > 0 else 'within'} its limit of {check.limit:.4g}"
    )
