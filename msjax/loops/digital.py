"""A continuous plant as a digital controller sees it: through a hold, a latency and a sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from msjax._arrays import is_traced, local, namespace, to_device
from msjax._pair import Pair
from msjax._pytree import built, over_stack, pytree, static
from msjax.loops.measured import Measured
from msjax.models.algebra.connection import (
    members_of,
    realized,
    state_poles,
    without_delays,
)
from msjax.models.algebra.terms import Term, terms_of
from msjax.models.model import Model, lag, model_kernel, response_of
from msjax.models.sampled.hold import Step, step_of
from msjax.models.sampled.system import through_states
from msjax.models.state_space import StateSpace

# Of an FRF's lines above the Nyquist frequency, those up to _MOST_ALIASES sampling frequencies are
# folded into the band, or up to _TRACED_ALIASES if the lines or the period are traced.
# Derived: the hold passes at most 1/(2k − 1) of the k-th alias, which is 0.8 % and 7 % at these.
_MOST_ALIASES, _TRACED_ALIASES = 64, 8


@pytree
class Sampled(Model):
    """The response from commands to sampled outputs, which repeats with the sampling frequency.

    Attributes:
        steps: for a model under a hold, the `Step` of each of its terms, with the latency.
        hold: whether the hold is still to be added to the plant.
        aliases: how many multiples of the sampling frequency an FRF's lines reach.
    """

    plant: Model
    dt: Array
    latency: Array
    steps: tuple[Step, ...]
    hold: bool = static()
    aliases: int = static()
    delay: None = None
    _runs_on_host = True

    @staticmethod
    def of(plant: Model, dt: Array, latency: Array, hold: bool) -> "Sampled":
        if isinstance(plant, Measured):
            aliases = _TRACED_ALIASES
            if not is_traced(plant.lines, dt):
                turns = (local(plant.lines)[..., -1] * local(dt)).max() / (2 * np.pi)
                aliases = min(int(turns + 0.5), _MOST_ALIASES)
            return Sampled(plant, dt, latency, (), hold, aliases * hold)
        steps = _steps(plant, dt, latency)  # It also refuses a plant that has no exact samples.
        return to_device(Sampled(plant, dt, latency, steps * hold, hold, 0))

    @property
    def nyquist(self) -> Array:
        return np.pi / self.dt

    @property
    def _depth(self) -> int:
        return self.plant._depth

    def _shape(self) -> tuple[int, ...]:
        return self.plant._shape()

    def _is_rational(self) -> bool:
        return False

    def _at(self, omega: Array) -> Pair:
        return Pair.lines_last(self.bounded(omega)[0])

    def bounded(self, omega: Array) -> tuple[Array, Array]:
        """The response, and a bound on each entry's modulus for any phases of the delays."""
        xp, omega = namespace(self, omega), self.folded(omega)
        if self.steps:
            parts = [_stepped(step, omega * self.dt) for step in self.steps]
        elif self.hold:
            orders = range(-self.aliases, self.aliases + 1)
            parts = [self._image(omega + 2 * k * self.nyquist, alias=k != 0) for k in orders]
            parts = [sum(parts[1:], parts[0])]
        else:
            terms = [self.plant] if len(members_of(self.plant)) == 1 else _as_models(self.plant)
            late = xp.exp(-1j * omega * self.latency)[:, None, None]
            parts = [_at_any_sign(term, omega) * late for term in terms]
        return sum(parts[1:], parts[0]), sum(map(xp.abs, parts[1:]), xp.abs(parts[0]))

    def folded(self, omega: Array) -> Array:
        """The frequency between ± the Nyquist frequency that has the same samples."""
        return omega - 2 * self.nyquist * namespace(self, omega).round(omega / (2 * self.nyquist))

    def _image(self, omega: Array, alias: bool) -> Array:
        """What an FRF and the hold pass at `omega`. An alias counts only if it was measured."""
        xp = namespace(self, omega)
        gain = xp.sinc(omega / (2 * self.nyquist)) * xp.exp(
            -1j * omega * (self.dt / 2 + self.latency)
        )
        if alias:
            gain = gain * (xp.abs(omega) <= self.plant.lines[-1])  # type: ignore[attr-defined]
        return _at_any_sign(self.plant, omega) * gain[:, None, None]

    def _delay_range(self, delay_of: Callable[[Model], Any]) -> tuple[Any, Any]:
        return self.plant._delay_range(delay_of)

    def _poles(self) -> Array:
        """The plant's, with their frequencies folded. Without a hold, no stable one folds."""
        xp, poles = namespace(self), state_poles(self.plant)
        unseen = (xp.abs(poles.imag) > self.nyquist) & (poles.real <= 0) & (not self.hold)
        return xp.where(unseen, -self.nyquist, poles.real + 1j * self.folded(poles.imag))

    def _realize(self) -> StateSpace:
        """The plant under a hold but without delays, in terms of z − 1 as `Digital` is."""
        A, B, C, D, _ = realized(without_delays(self.plant))
        step = step_of(Term(A, B, C, D), self.dt)
        return built(StateSpace, A=step.change, B=step.level[0], C=C, D=D, delay=None)

    def _describe(self) -> str:
        return repr(self.plant)


def measured_of(model: Model) -> Measured | None:
    """The FRF among a model's parts, sampled or not."""
    parts = (x.plant if isinstance(x, Sampled) else x for x in members_of(model))
    return next((x for x in parts if isinstance(x, Measured)), None)


@model_kernel()
def _steps(plant: Model, dt: Array, latency: Array) -> tuple[Step, ...]:
    def one(given: tuple[Model, Array, Array]) -> tuple[Step, ...]:
        plant, dt, latency = given
        return tuple(step_of(term.later(latency), dt) for term in terms_of(plant))

    return over_stack(one, (plant, dt, latency), plant._depth)


def _stepped(step: Step, angle: Array) -> Array:
    """(lines, n_y, n_u): the response of a `Step` at z = exp(i·angle)."""
    xp, n_u = namespace(step, angle), len(step.whole)
    both = through_states(step.change, xp.concatenate([*step.level], axis=1), step.C, angle)
    both = both.lines_first()

    def late(samples: Array) -> Array:
        return lag(angle[None, None] * samples[None, :, None]).lines_first()

    moved = both[:, :, :n_u] * late(step.whole) + both[:, :, n_u:] * late(step.whole + 1)
    return moved + step.D[None] * late(step.age)


def _at_any_sign(model: Model, omega: Array) -> Array:
    xp, values = namespace(model, omega), response_of(model, abs(omega))
    return xp.where(omega[:, None, None] < 0, values.conj(), values)


def _as_models(plant: Model) -> list[Model]:
    return [
        built(StateSpace, A=A, B=B, C=C, D=D, delay=delay if np.ndim(delay) == 0 else delay[None])
        for A, B, C, D, delay in terms_of(plant)
    ]
