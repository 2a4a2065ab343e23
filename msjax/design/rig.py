"""A plant, alone or in a loop, as a planned multisine meets it."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from msjax._arrays import is_traced, local, namespace, to_device
from msjax._linalg import adjoint, cholesky, inverse, small_product
from msjax._pytree import replace
from msjax.frf.information import Design
from msjax.frf.noise.spectrum import Noise, at_lines
from msjax.frf.noise.whitener import Whitener
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.loop import Loop, with_plant
from msjax.models.algebra.operations import System
from msjax.models.model import HasModel, Model, require_model
from msjax.models.sampled.hold import hold_gain
from msjax.models.simulate import excited_response
from msjax.signals.multisine import Multisine, host_omega, lines, require_multisine
from msjax.uncertainty.cover import Cover

Excite: TypeAlias = Literal["reference", "input"]


class Rig(NamedTuple):
    """The model whose parameters are sought, and any loop around it."""

    model: Model
    loop: Loop | None
    excite: Excite

    @staticmethod
    def of(system: System | Loop, excite: Excite) -> "Rig":
        if not isinstance(excite, str) or excite not in ("reference", "input"):
            raise ValueError(f'excite must be "reference" or "input", but is {excite!r}')
        loop = system if isinstance(system, Loop) else None
        if loop is not None and (measured_of(loop._closed) or loop._depth):
            raise ValueError("the loop must have one model or fit as its plant: no FRF or stack")
        plant = plant_of(system)
        require_model(model := plant.model if isinstance(plant, HasModel) else plant)
        return Rig(model, loop, excite)

    def with_model(self, model: Model) -> "Rig":
        return Rig(model, None if self.loop is None else with_plant(self.loop, model), self.excite)

    def checked(self, u: Multisine, dt: Any) -> tuple[Any, Any]:
        """The response and the `drive` at the lines of a multisine that suits the rig."""
        if self.loop is None:
            return excited_response(self.model, u), None
        require_multisine(u)
        n, sampled = self.model._shape()[self.excite == "input"], self.loop._closed.first
        if u.n_inputs != n:
            raise ValueError(
                f"the loop has {n} channels at its {self.excite}, but the multisine has "
                f'{u.n_inputs}; excite is "reference" or "input"'
            )
        if not is_traced(self.loop) and not self.loop.stable:
            raise ValueError("the loop is unstable, so it has no steady state to measure")
        omega = host_omega(u)
        if isinstance(sampled, Sampled) and not is_traced(sampled.dt, dt):
            if not np.isclose(sampled.dt, dt, 1e-6, 0):
                raise ValueError(f"dt must be the controller's, {float(sampled.dt):g} s")
            if omega is not None and omega[-1] * dt >= np.pi:
                raise ValueError("a digital loop cannot play lines above its Nyquist frequency")
        with np.errstate(all="ignore"):
            response, drive = self.model.response(lines(u)), self.drive(lines(u))
        if not is_traced(response, drive) and not np.isfinite(local(response) @ local(drive)).all():
            raise ValueError("a line lies on a pole of the plant or the controller: leave DC out")
        return response, drive

    def drive(self, omega: Any) -> Any:
        """(lines, n_u, channels) from the multisine to what acts on the plant, if in a loop."""
        if self.loop is None:
            return None
        plant, found = self.loop._closed.first, self._commands(omega)
        if not isinstance(plant, Sampled):
            return found
        omega, dt, latency = local(omega), local(plant.dt), local(plant.latency)
        held = hold_gain(plant.hold * omega * dt / (2 * np.pi))
        return found * (held * namespace(omega, latency).exp(-1j * omega * latency))[:, None, None]

    def signals(self, omega: Any) -> Any:
        """(lines, n_u + n_y, channels) from the multisine to the plant's inputs and outputs."""
        response, drive = local(self.model.response(omega)), self.drive(omega)
        if drive is None:
            inputs = np.eye(response.shape[2], dtype=bool)[None] + 0 * response[:, :1]
            return namespace(response).concatenate([inputs, response], axis=1)
        both = [self._commands(omega), small_product(response, drive)]
        return namespace(both).concatenate(both, axis=1)

    def _commands(self, omega: Any) -> Any:
        assert self.loop is not None
        seen, gains = (local(x.response(omega)) for x in self.loop._closed.parts)
        found = inverse(np.eye(gains.shape[1], dtype=bool)[None] + small_product(gains, seen))
        return small_product(found, gains) if self.excite == "reference" else found


def plant_of(system: System | Loop) -> Any:
    """The model or the fit, from within any loop and any cover."""
    plant = system.plant if isinstance(system, Loop) else system
    return plant.fit if isinstance(plant, Cover) else plant


def whitener(design: Design, noise: Noise, response: Any, drive: Any, dt: Any) -> Whitener:
    """The whitener of Y − G·U. In a loop, U is what the multisine causes at the plant."""
    found = design.noise(at_lines(noise, response, design.omega, dt))
    if drive is not None:
        found = replace(found, right=small_product(local(drive), local(found.right)))
    return to_device(found)


def squared_up(noise: Whitener) -> Whitener:
    """The whitener of an FRF, which needs as many excited channels as the plant has inputs."""
    n_u, rank = noise.right.shape[1:]
    if rank == n_u or (noise.pattern is not None and noise.pattern.mask.shape[2] == n_u):
        return noise
    if rank < n_u or noise.is_coupled:
        raise ValueError(
            f"the reference does not excite the plant's {n_u} inputs one by one"
            f'{", without leakage" * (rank > n_u)}: pass excite="input"'
        )
    right = local(noise.right)
    return replace(noise, right=to_device(cholesky(small_product(right, adjoint(right)))))
