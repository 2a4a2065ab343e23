"""One run of a study as a program that can be recognised, batched and compiled.

A `RewrittenProgram` takes its numbers as arguments, does shared work once, and is batched for the
CPU's vector registers. A `PlainProgram` is the fallback, which leaves the trial as it is.
"""

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.stages import Lowered

from msjax.transforms.constants import bind, lift
from msjax.transforms.fingerprint import Fingerprint, array_digest, fingerprint
from msjax.transforms.hoisting import Stages, hoist
from msjax.transforms.jaxprs import footprint, loop_footprint
from msjax.transforms.lanes import FEWEST_LANES, batched
from msjax.transforms.lapack import serial_lapack
from msjax.transforms.origins import Origin, origins
from msjax.transforms.switch import core, enabled
from msjax.transforms.tracing import forget_loop_bodies


class Signature(NamedTuple):
    """Shapes and types. `shared` maps the constants to values, and a run those to results."""

    constants: Sequence[Any]
    values: Sequence[Any]
    results: Sequence[Any]


class Program:
    """One run, from the program's constants and the data of a key to the leaves of its result."""

    fingerprint: Fingerprint

    @property
    def signature(self) -> Signature:
        raise NotImplementedError

    @property
    def shares_much(self) -> bool:
        """Whether `shared` is worth a compilation of its own."""
        return False

    def shared(self, *constants: Any) -> Sequence[Any]:
        """The work that is the same in all runs."""
        return constants

    def batch(
        self, values: Sequence[Any], keys: jax.Array, width: int, on_cpu: bool
    ) -> list[jax.Array]:
        """The results, lanes first, of a run for each key. Loops step `width` lanes at a time."""
        raise NotImplementedError

    def without_deadlock(self, function: Callable, arguments: Sequence[Any]) -> Callable:
        """A function that calls `batch`, made safe for a CPU; see `lapack.py`."""
        return function

    @property
    def needs_one_thread(self) -> bool:
        """Whether two dispatches at once could deadlock a CPU."""
        return False

    def bytes_per_run(self) -> int:
        """The memory that each lane adds to a batch."""
        raise NotImplementedError

    def bytes_per_step(self) -> int:
        """The same within the largest loop that can step in groups, or 0 if there is none."""
        return 0

    def origins(self) -> list[Origin]:
        """Where each result comes from."""
        raise NotImplementedError


class RewrittenProgram(Program):
    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self.fingerprint = fingerprint(jaxpr)

    @functools.cached_property
    def stages(self) -> Stages:
        return hoist(self.jaxpr, calls_back=bool(self.fingerprint.callbacks))

    @property
    def signature(self) -> Signature:
        shared, each_run, _ = self.stages
        return Signature(shared.in_avals, each_run.in_avals[:-1], each_run.out_avals)

    @property
    def shares_much(self) -> bool:
        return self.stages.is_costly

    def shared(self, *constants: Any) -> Sequence[Any]:
        return core.jaxpr_as_fun(self.stages.shared)(*constants)

    def batch(
        self, values: Sequence[Any], keys: jax.Array, width: int, on_cpu: bool
    ) -> list[jax.Array]:
        each_run = self.stages.each_run
        one = functools.partial(core.jaxpr_as_fun(each_run), *values)
        # A single run needs no `vmap`, which would compute both sides of each branch and turn plain
        # matrix products into batched ones.
        if len(keys) == 1:
            return [x[None] for x in one(keys[0])]
        lanes_last = on_cpu and width >= FEWEST_LANES
        if (lanes_last or width < len(keys)) and not each_run.effects:
            return batched(each_run, values, keys, width, lanes_last)
        return jax.vmap(one)(keys)

    def without_deadlock(self, function: Callable, arguments: Sequence[Any]) -> Callable:
        return core.jaxpr_as_fun(serial_lapack(jax.make_jaxpr(function)(*arguments)))

    def bytes_per_run(self) -> int:
        each_run = self.stages.each_run.jaxpr
        return footprint(each_run, each_run.invars[-1:])

    def bytes_per_step(self) -> int:
        each_run = self.stages.each_run
        return 0 if each_run.effects else loop_footprint(each_run.jaxpr)

    def origins(self) -> list[Origin]:
        return origins(self.jaxpr)


class PlainProgram(Program):
    """The trial as it was traced. It is compiled anew for each study and each point of a sweep."""

    def __init__(self, run: Any, lowered: Lowered, listing: str) -> None:
        self.run, self.lowered, self.listing = run, lowered, listing
        text = lowered.as_text()
        self.calls_lapack = "@lapack_" in text
        # The compiler's input may leave out the values of arrays, so its hash cannot identify the
        # program. A new object in the place of the program's callbacks makes the fingerprint equal
        # to no other, and makes a checkpoint recognise the trial only by its results.
        self.fingerprint = Fingerprint(hashlib.sha256(text.encode()).hexdigest(), (object(),))

    @property
    def signature(self) -> Signature:
        return Signature((), (), self.lowered.out_info)

    def batch(
        self, values: Sequence[Any], keys: jax.Array, width: int, on_cpu: bool
    ) -> list[jax.Array]:
        # A batch of LAPACK calls can deadlock a CPU, so there the runs go one by one.
        if len(keys) == 1 or (on_cpu and self.calls_lapack):
            return jax.lax.map(self.run, keys)
        return jax.vmap(self.run)(keys)

    @property
    def needs_one_thread(self) -> bool:
        return self.calls_lapack

    def bytes_per_run(self) -> int:
        memory: Any = self.lowered.compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    def origins(self) -> list[Origin]:
        """Without the jaxpr, every result may depend on any loop that the trial has."""
        origin = Origin.ITERATION if " while[" in self.listing else Origin.FORMULA
        return [origin] * len(self.signature.results)


def trace(
    run: Callable[[jax.Array], list[jax.Array]], key_data: jax.Array, check: Callable[[Any], None]
) -> tuple[Program, list[Any]]:
    """The program of `run` and its constants. `check` sees the arrays that `run` closes over."""
    forget_loop_bodies()
    function: Any = run if enabled() else jax.jit(run)
    traced = jax.make_jaxpr(function)(key_data)
    check(traced.consts)
    if not enabled():
        return PlainProgram(function, function.lower(key_data), str(traced)), []
    jaxpr, constants = lift(traced, kernels=False)
    return RewrittenProgram(jaxpr), constants


def merged(programs: Sequence[Program]) -> dict[Program, tuple[Program, list[Any]]]:
    """Join the programs that differ only in numbers within a kernel, such as a penalty's weight.

    Each that was joined maps to the common program, and to the constants to put before its own.
    """
    alike: dict[tuple[Any, ...], list[RewrittenProgram]] = {}
    for program in (p for p in programs if isinstance(p, RewrittenProgram)):
        outline = [tuple(v.aval for v in eqn.outvars) for eqn in program.jaxpr.eqns]
        alike.setdefault(tuple(outline), []).append(program)
    groups: dict[Fingerprint, list[tuple[Program, Any, list[Any]]]] = {}
    for program in (p for group in alike.values() if len(group) > 1 for p in group):
        jaxpr, inner = lift(program.jaxpr, kernels=True)
        groups.setdefault(fingerprint(jaxpr), []).append((program, jaxpr, inner))
    joined: dict[Program, tuple[Program, list[Any]]] = {}
    for group in (group for group in groups.values() if len(group) > 1):
        members, jaxprs, numbers = zip(*group, strict=True)
        # Only numbers that differ between the sweep's points become arguments. The others stay
        # constants, for which XLA makes faster code.
        differs = [len(set(map(array_digest, each))) > 1 for each in zip(*numbers, strict=True)]
        common = RewrittenProgram(bind(jaxprs[0], numbers[0], differs))
        for member, inner in zip(members, numbers, strict=True):
            joined[member] = common, list(itertools.compress(inner, differs))
    return joined
