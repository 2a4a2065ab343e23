"""One plant that the controller must serve, with its goals; and the kernels that evaluate it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msjax._arrays import namespace, to_host
from msjax.loops.digital import Sampled
from msjax.loops.loop import Loop, with_controller
from msjax.loops.robust.gains import Blocks, Plants, blocks_of, log_gain
from msjax.loops.robust.peaks import plants_at
from msjax.models.algebra.connection import Feedback
from msjax.models.algebra.operations import system_of
from msjax.models.model import Model
from msjax.models.sampled.discretize import discretize
from msjax.tuning.goals import Goal, Transfer
from msjax.tuning.structures import Structure
from msjax.uncertainty.cover import Cover

# Convention: the kernels take CHUNK lines at once, so that any number of lines compiles them once.
CHUNK = 256


class Table(NamedTuple):
    """All that does not depend on the controller, at some frequencies."""

    omega: np.ndarray
    warped: np.ndarray  # where the continuous controller has the digital one's response
    plants: Plants
    weights: tuple[tuple[Any, ...], ...]  # for each transfer
    log_limits: tuple[Any, ...]  # for each goal


class Gains(NamedTuple):
    """What a controller makes of a `Table`."""

    logs: np.ndarray  # (lines, transfers) the logarithms of the worst gains
    slopes: np.ndarray  # (lines, transfers, n_u, n_y) their cotangents by K
    difference: np.ndarray  # (lines,) the logarithm of det(I + G·K)
    K: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A plant in its loop, which is closed by a placeholder, and what is asked of it."""

    template: Loop
    goals: tuple[Goal, ...]

    @property
    def plant(self) -> Model:
        """The plant as the controller sees it."""
        return self.template._closed.first

    @property
    def cover(self) -> Cover | None:
        return self.template._cover() if isinstance(self.template.plant, Cover) else None

    @property
    def dt(self) -> Any:
        return self.plant.dt if isinstance(self.plant, Sampled) else None

    @functools.cached_property
    def transfers(self) -> list[Transfer]:
        return list(dict.fromkeys(goal.transfer for goal in self.goals))

    def column(self, goal: Goal) -> int:
        return self.transfers.index(goal.transfer)

    def loop(self, controller: Model) -> Loop:
        """The loop that a continuous controller closes, in its digital form if there is one."""
        own: Any = system_of(controller)
        own = own if self.dt is None else discretize(own, self.dt, "tustin")
        return with_controller(self.template, own)

    def closed(self, controller: Model) -> Feedback:
        return to_host(self.loop(controller)._closed)

    def table(self, omega: np.ndarray) -> Table:
        dt = self.dt
        return Table(
            omega,
            omega if dt is None else 2 / dt * namespace(dt).tan(omega * dt / 2),
            plants_at(self.plant, self.cover, omega),
            tuple(tuple(w and w.at(omega) for w in x.weights) for x in self.transfers),
            tuple(goal.log_limit(omega) for goal in self.goals),
        )

    def gains(self, structure: Structure, x: np.ndarray, table: Table, squarings: int) -> Gains:
        names = tuple(x.names for x in self.transfers)

        def of_chunk(warped: Any, plants: Plants, weights: Any) -> Gains:
            K = _response(structure, x, warped)
            return Gains._make((*_gains(names, weights, plants, K, squarings), K))

        return in_chunks(of_chunk, table.warped, table.plants, table.weights)


def log_gains(names: Any, weights: Any, plants: Plants, each_K: Any, squarings: Any) -> Any:
    """(lines, transfers), for a controller (lines, n_u, n_y) for each transfer.

    Transfers of one shape are put end to end, so that the search for their gains compiles once.
    """
    blocks = [blocks_of(x, w, plants, K) for x, w, K in zip(names, weights, each_K, strict=True)]
    kinds, found = [str(jax.tree.map(jnp.shape, x)) for x in blocks], dict[int, Any]()
    for kind in dict.fromkeys(kinds):
        members = [k for k, x in enumerate(kinds) if x == kind]
        joined: Blocks = jax.tree.map(lambda *x: jnp.concatenate(x), *(blocks[k] for k in members))
        found |= zip(members, log_gain(joined, squarings).reshape(len(members), -1), strict=True)
    return jnp.stack([found[k] for k in range(len(blocks))], axis=1)


@jax.jit(static_argnames="names")
def _gains(names: Any, weights: Any, plants: Plants, K: Any, squarings: Any) -> tuple:
    loop = (plants.response[:, :, :, None] * K[:, None]).sum(axis=2)
    sign, size = jnp.linalg.slogdet(np.eye(loop.shape[1])[None] + loop)
    difference = size + 1j * jnp.angle(sign)
    if not names:
        return jnp.zeros((len(K), 0)), K[:, None][:, :0], difference
    # The lines are independent, so one backward pass gives each line's own gradient.
    logs, back = jax.vjp(
        lambda K: log_gains(names, weights, plants, K, squarings), [K] * len(names)
    )
    return logs, jnp.stack(back(jnp.ones_like(logs))[0], axis=1), difference


@jax.jit
def _response(structure: Structure, x: Any, omega: Any) -> Any:
    return structure.response(x, omega)


@jax.jit
def _pulled_back(structure: Structure, x: Any, omega: Any, cotangents: Any) -> Any:
    def one(omega: Any, cotangent: Any) -> Any:
        return jax.vjp(lambda x: structure.response(x, omega[None])[0], x)[1](cotangent)[0]

    return jax.vmap(one)(omega, cotangents)


def response_at(structure: Structure, x: np.ndarray, omega: np.ndarray) -> np.ndarray:
    return in_chunks(lambda omega: _response(structure, x, omega), omega)


def by_parameters(structure: Structure, x: np.ndarray, omega: Any, cotangents: Any) -> np.ndarray:
    """(lines, parameters): the gradient of a number at each line, from its cotangent by K."""
    return in_chunks(functools.partial(_pulled_back, structure, x), omega, cotangents + 0j)


@jax.jit
def poles_at(structure: Structure, x: Any) -> Any:
    return structure.poles(x)


def in_chunks(function: Callable[..., Any], *rows: Any) -> Any:
    """`function` of arrays with a row for each line, which is called on CHUNK lines at once."""
    n = len(jax.tree.leaves(rows)[0])
    results = [
        function(*jax.tree.map(lambda x, index=index: x[index], rows))
        for index in np.minimum(np.arange(n + -n % CHUNK), n - 1).reshape(-1, CHUNK)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *results)
