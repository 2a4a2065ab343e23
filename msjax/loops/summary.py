"""What a printed loop says, which the report shows too."""

from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._text import in_both_units
from msjax.loops import digital_loop
from msjax.loops.digital import Sampled, measured_of
from msjax.uncertainty.cover import Cover

if TYPE_CHECKING:
    from msjax.loops.loop import Loop


def facts_of(loop: "Loop") -> list[tuple[str, str]]:
    """The figures of one concrete loop, each with its name."""
    plant, facts = loop._closed.first, []
    if isinstance(plant, Sampled):
        facts.append(("sampling", digital_loop.described(plant)))
    if not loop.stable:
        return facts
    m = loop.margins()
    facts += [
        ("peaks", _peaks(loop.sensitivity_peak, loop.complementary_sensitivity_peak)),
        ("bandwidth", in_both_units(float(loop.bandwidth))),
        ("gain margin", f"{float(m.gain):.4g}{_where(m.gain_frequency)}"),
        ("phase margin", f"{float(m.phase):.4g}°{_where(m.phase_frequency)}"),
        ("delay margin", f"{float(m.delay):.4g} s"),
        ("disk margin", f"{float(m.disk):.4g}"),
    ]
    if not isinstance(loop.plant, Cover):
        return facts
    if (margin := float(loop.robust_margin)) <= 1:
        return [*facts, ("whole cover", f"NOT STABLE beyond {margin:.3g} times its radius")]
    peaks = _peaks(loop.worst_sensitivity_peak, loop.worst_complementary_sensitivity_peak)
    return [
        *facts,
        ("whole cover", f"stable, up to {margin:.3g} times its radius"),
        ("worst case", f"{peaks}, bandwidth {in_both_units(float(loop.worst_bandwidth))}"),
    ]


def assumptions_of(loop: "Loop") -> list[str]:
    """What the figures take for granted about a measured plant."""
    if isinstance(loop.plant, Cover):
        return list(loop.plant.notes)
    return [measured.blind_spots()] if (measured := measured_of(loop._closed)) else []


def _peaks(S: Any, T: Any) -> str:
    return f"S {float(S):.4g}, T {float(T):.4g}"


def _where(omega: Any) -> str:
    return "" if np.isnan(omega) else f" at {in_both_units(float(omega))}"
