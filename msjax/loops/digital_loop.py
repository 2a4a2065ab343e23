"""Closing a loop through a digital controller, and checking that its hold is counted once."""

from typing import Any

import numpy as np

from msjax._arrays import host_where_concrete, is_traced, namespace, to_host
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.loops.digital import Sampled, measured_of
from msjax.models.algebra.connection import Feedback, chain, members_of, realized, unsolvable
from msjax.models.algebra.delayed import Delayed, wired
from msjax.models.algebra.operations import gain_of, repeated, stacked_alike
from msjax.models.algebra.terms import Term
from msjax.models.model import Model
from msjax.models.sampled.discretize import sampled
from msjax.models.sampled.system import Digital, DiscreteSystem
from msjax.uncertainty.cover import Cover


def closed(plant: Model, controller: Digital, latency: Any, hold: bool | None) -> Feedback:
    """The sampled loop. The plant and the controller are stacked alike."""
    if not (hold is None or isinstance(hold, bool | np.bool_)):
        raise ValueError(f"hold must be True or False, but is {hold!r}")
    if not is_traced(latency) and latency < 0:
        raise ValueError(f"latency must be 0 or more seconds, but is {latency:g}")
    latency = repeated(namespace(latency).where(latency < 0, 0.0, latency), controller.dt.shape)
    loop = Feedback.around(
        Sampled.of(plant, controller.dt, latency, hold is None or bool(hold)), controller
    )
    if not (is_traced(loop) or loop._depth or measured_of(loop)):
        prompt = sum(step.D * (step.age == 0)[None] for step in to_host(loop.first.steps))  # type: ignore[attr-defined]
        gain = np.zeros(plant._shape()) + prompt
        if not np.isfinite(realized(Feedback.around(gain_of(gain), gain_of(controller.D))).D).all():
            raise ValueError(unsolvable(loop))
    return loop


def tracking(plant: Sampled, controller: Digital) -> Model | DiscreteSystem:
    """T of the sampled loop. It has states only if their number is known."""
    delays = [plant.dt, plant.latency, *(x.delay for x in members_of(plant.plant))]
    n_y = plant.n_outputs
    if not plant.hold or plant._depth or is_traced(delays):
        return Feedback.around(*stacked_alike([chain(controller, plant), gain_of(1.0, n_y)]))
    dt, own = float(plant.dt), host_where_concrete(controller)
    held = Term(*sampled(plant.plant, dt, latency=np.asarray(plant.latency, float)))
    A, B, C, D, _ = held.after(Term(own.A, own.B, own.C, own.D))
    ports = np.arange(n_y)
    return DiscreteSystem(*wired(Delayed(A, B, C, D, np.zeros(0)), ports, ports, -1.0)[:4], dt)


def doubts_of_hold(given: Any, plant: Sampled, hold: bool | None) -> list[str]:
    """Warnings that the hold may be counted twice or never, from how the plant was measured."""
    given = given.fit if isinstance(given, Cover) else given
    record = given._sampling if isinstance(given, Fit | FRF) else None
    if record is None or is_traced(record, plant.dt) or plant._depth:
        return []
    (dt, divided_out), own = np.asarray(record), float(plant.dt)
    same_rate = abs(dt / own - 1) < 1e-3
    if hold is None and same_rate and not divided_out:
        return [
            "The plant was identified from records at the controller's rate. If their input was "
            "the commands to the converter, it contains the hold already: pass hold=False, or the "
            "hold is counted twice. If the input was measured behind it, pass hold=True."
        ]
    if not plant.hold and divided_out:
        return [
            "The hold was divided out of this plant by measure_frf(hold=True), so with hold=False "
            "the loop lacks half a sample of delay: leave hold out."
        ]
    if not plant.hold and not same_rate:
        return [
            f"The plant was identified from records at {1 / dt:.6g} Hz, but the controller runs at "
            f"{1 / own:.6g} Hz. hold=False is right only if the commands were held at the latter. "
            "Otherwise divide their hold out with measure_frf(hold=True), and leave hold out here."
        ]
    return []


def described(plant: Sampled) -> str:
    """One line on the rate, the latency and the hold."""
    dt, latency = float(plant.dt), float(plant.latency)
    hold = (
        "with the hold added to the plant" if plant.hold else "with the hold as part of the plant"
    )
    late = f"{latency / dt:.4g}"
    return f"{1 / dt:.6g} Hz, a latency of {late} sample{'s' * (late != '1')}, {hold}"
