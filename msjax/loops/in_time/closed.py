"""The signals of a closed loop, for samples of its reference, its disturbances and its noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import dot, each, is_traced, local, namespace
from msjax._labels import Labels
from msjax._linalg import solve_stack
from msjax._pytree import over_stack
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.in_time.step import superposed
from msjax.models.algebra.connection import Connection, Feedback, chain
from msjax.models.algebra.operations import connected, gain_of, stacked_alike
from msjax.models.algebra.terms import terms_of
from msjax.models.algebra.wiring import OUTSIDE, Wiring, link, whole
from msjax.models.model import Model, model_kernel
from msjax.models.sampled.driven import outputs_of, shifted, taps
from msjax.models.sampled.hold import in_samples, step_of
from msjax.models.sampled.system import Digital
from msjax.transforms.compiling import kernel


class Inputs(NamedTuple):
    """Each is (samples, channels), or has a leading axis of records."""

    reference: Any
    disturbance: Any
    output_disturbance: Any
    noise: Any


def signals_of(closed: Feedback, inputs: Inputs, dt: Any, hold: bool) -> tuple[Array, Array]:
    """The plant's inputs and outputs."""
    plant = closed.first
    if measured_of(closed):
        raise ValueError("an FRF has no response in time: use identify's fit as plant")
    if not isinstance(plant, Sampled):
        return _continuous(closed, inputs, dt, hold)
    if not is_traced(plant.dt, dt):
        ratio = np.asarray(plant.dt) / dt
        if not np.allclose(ratio, np.round(ratio) if plant.hold else 1, 1e-6, 0):
            fraction = ", or a whole fraction of it" * plant.hold
            raise ValueError(
                f"dt is {dt:g} s: pass the controller's {np.max(plant.dt):g} s{fraction}"
            )
    return (
        _digital(closed, inputs, dt, hold=hold) if plant.hold else _band_limited(closed, inputs, dt)
    )


def _continuous(closed: Feedback, inputs: Inputs, dt: Any, hold: bool) -> tuple[Array, Array]:
    """By one model from [e, d] to [u, G·u], where e is the reference less what adds to G·u."""
    n_y, n_u = closed._shape()
    links = (
        *(link(OUTSIDE, range(n_y), 0, range(n_y)), whole(2, 0, n_y, -1)),
        *(whole(0, 1, n_u), link(OUTSIDE, range(n_y, n_y + n_u), 1, range(n_u))),
        *(
            whole(1, 2, n_u),
            whole(1, OUTSIDE, n_u),
            link(2, range(n_y), OUTSIDE, range(n_u, n_u + n_y)),
        ),
    )
    parts = stacked_alike([closed.second, gain_of(1.0, n_u), closed.first])
    model = connected(Connection.of(parts, Wiring((n_u + n_y, n_y + n_u), links)), Labels())
    r, d, v, noise = map(local, inputs)
    samples = namespace(inputs).concatenate([r - v - noise, d], axis=-1)
    outputs = superposed(model, samples, dt, hold) if isinstance(model, Connection) else None
    return _apart(model, samples, dt, outputs, v, hold=hold)


@model_kernel("hold")
def _apart(
    model: Model, samples: Array, dt: Array, outputs: Array | None, v: Array, hold: bool
) -> tuple[Array, Array]:
    def one(model: Model) -> Array:
        found = each(
            lambda x: outputs_of(model, x, dt, hold), samples.reshape(-1, *samples.shape[-2:])
        )
        return found.reshape(*samples.shape[:-1], -1)

    outputs = over_stack(one, model, model._depth) if outputs is None else outputs
    return outputs[..., : -v.shape[-1]], outputs[..., -v.shape[-1] :] + v[(None,) * model._depth]


@kernel("hold")
def _digital(closed: Feedback, inputs: Inputs, dt: Array, hold: bool) -> tuple[Array, Array]:
    def one(closed: Feedback) -> tuple[Array, Array]:
        def record(inputs: Inputs) -> tuple[Array, Array]:
            return _step_by_step(closed.first, closed.second, inputs, dt, hold)  # type: ignore[arg-type]

        return record(inputs) if inputs.reference.ndim == 2 else jax.vmap(record)(inputs)

    return over_stack(one, closed, closed._depth)


def _step_by_step(
    sampled: Sampled, controller: Digital, inputs: Inputs, dt: Array, hold: bool
) -> tuple[Array, Array]:
    """The commands are kept in one array, which each term of the plant reads at its own delay."""
    r, d, v, noise = inputs
    (n_samples, n_u), every = d.shape, jnp.round(sampled.dt / dt).astype(np.int32)
    terms = terms_of(sampled.plant)
    steps = [step_of(term.later(sampled.latency), dt) for term in terms]
    # The disturbance does not wait for the latency, so it has steps of its own.
    pushes, given = [], v
    for term in terms:
        B, drive, direct = taps(step_of(term, dt), d, hold, delayed=term.delay is not None)
        pushes.append(dot(drive, B.T))
        given = given + dot(direct, term.D.T)
    at_once = jnp.stack([step.D * (step.age == 0)[None] for step in steps]).sum(axis=0)
    identity = jnp.eye(n_u, dtype=d.dtype)
    solved = solve_stack(identity + dot(controller.D, at_once), identity)

    def advance(carry: tuple, now: tuple) -> tuple[tuple, Array]:
        (states, own, commands), (k, wanted, y, pushes) = carry, now

        def before(age: Array) -> Array:
            row = k - jnp.minimum(age, n_samples).astype(np.int32)
            return jnp.where(row >= 0, commands[jnp.maximum(row, 0), np.arange(n_u)], 0)

        for step, x in zip(steps, states, strict=True):
            y = y + dot(step.C, x) + dot(step.D, before(step.age))
        command = dot(solved, dot(controller.C, own) + dot(controller.D, wanted - y))
        command = jnp.where(k % every == 0, command, before(jnp.ones(n_u)))
        y, commands = y + dot(at_once, command), commands.at[k].set(command)
        moved = dot(controller.A, own) + dot(controller.B, wanted - y)
        states = [
            x
            + dot(step.change, x)
            + push
            + sum(dot(step.level[i], before(step.whole + i)) for i in (0, 1))
            for step, x, push in zip(steps, states, pushes, strict=True)
        ]
        return (states, jnp.where(k % every == 0, moved, own), commands), y

    start = [jnp.zeros_like(x[0]) for x in pushes], jnp.zeros(len(controller.A), d.dtype), 0 * d
    times = jnp.arange(n_samples, dtype=np.int32)
    (*_, commands), y = jax.lax.scan(advance, start, (times, r - noise, given, pushes))
    return _arriving(commands, sampled.latency, dt) + d, y


def _arriving(commands: Array, latency: Array, dt: Array) -> Array:
    whole, fraction = in_samples(latency, dt)
    return shifted(commands, (whole + (fraction > 0)) * np.ones(commands.shape[1], np.float32))


def _band_limited(closed: Feedback, inputs: Inputs, dt: Any) -> tuple[Array, Array]:
    """A plant that contains its hold is known by its response alone, and so is its loop."""
    plant, controller = closed.parts
    assert isinstance(plant, Sampled)
    prompt = Sampled.of(plant.plant, plant.dt, 0 * plant.latency, hold=False)
    unit_u, unit_y = (stacked_alike([gain_of(1.0, n), plant])[0] for n in plant._shape()[::-1])
    late = Sampled.of(unit_u, plant.dt, plant.latency, hold=False)
    r, d, v, noise = inputs
    # Each path is a loop as a whole, since a part of it may be unstable alone.
    around = Feedback.around
    to_outputs = around(chain(controller, plant), unit_y), around(prompt, chain(controller, late))
    to_commands = around(controller, plant), around(chain(prompt, controller), late)
    (tracked, pushed), (asked, opposed) = (
        [
            superposed(model, x, dt, True)
            for model, x in zip(models, (r - v - noise, d), strict=True)
        ]
        for models in (to_outputs, to_commands)
    )
    lead = (None,) * closed._depth

    def arriving(given: tuple[Array, Array]) -> Array:
        commands, latency = given
        records = commands.reshape(-1, *commands.shape[-2:])
        return each(lambda x: _arriving(x, local(latency), dt), local(records)).reshape(
            commands.shape
        )

    return over_stack(arriving, (asked - opposed, plant.latency), closed._depth) + d[
        lead
    ], tracked + pushed + v[lead]
