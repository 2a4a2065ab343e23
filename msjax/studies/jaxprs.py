"""What the traced program of a trial tells: its identity, and the memory that one run needs."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from msjax._arrays import is_traced
from msjax.studies.snapshot import array_digest, snapshot


def fingerprint(program: core.ClosedJaxpr) -> str:
    """Digest the operations and every constant, alike in each process that traces the trial."""
    return hashlib.sha256("\n".join(_describe(program)).encode()).hexdigest()


def calls_back(jaxpr: core.Jaxpr) -> bool:
    """Whether the program calls Python code as it runs."""
    return any(
        "callback" in eqn.params or any(map(calls_back, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _describe(item: Any) -> Iterator[str]:
    # The printed form of a jaxpr will not do: it leaves out the values of arrays.
    if isinstance(item, core.ClosedJaxpr):
        # Some libraries keep a spent tracer there, and pass its value as an operand.
        for const in item.consts:
            yield str(const.aval) if is_traced(const) else array_digest(const)
        yield from _describe_equations(item.jaxpr)
    elif isinstance(item, core.Jaxpr):
        yield from _describe_equations(item)
    elif isinstance(item, tuple | list):
        yield f"({len(item)}"
        for part in item:
            yield from _describe(part)
    elif isinstance(item, np.ndarray | jax.Array):
        yield array_digest(item)
    elif isinstance(item, type) or not (callable(item) or hasattr(item, "call_wrapped")):
        # Functions are left out: they are rules for derivatives, which no run evaluates.
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(item))


def _describe_equations(jaxpr: core.Jaxpr) -> Iterator[str]:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> str:
        if isinstance(atom, core.Literal):
            return f"{atom.aval}={array_digest(atom.val)}"
        return f"{atom.aval}#{numbers.setdefault(atom, len(numbers))}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from map(name, [*eqn.invars, *eqn.outvars])
        for key in sorted(eqn.params.keys() - {"name"}):
            yield key
            yield from _describe(eqn.params[key])
        if eqn.primitive.name == "pure_callback":
            yield snapshot(getattr(eqn.params["callback"], "callback_func", None))
    yield "return"
    yield from map(name, jaxpr.outvars)


def footprint(jaxpr: core.Jaxpr, inputs: Sequence[Any] | None = None) -> int:
    """The peak bytes of live values that depend on `inputs`: what each run adds to a batch.

    Fusion keeps some of these values out of memory, so the estimate errs on the large side.
    """
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in variables(eqn.invars)}
    last_use.update(dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns)))
    live = {v: _bytes(v) for v in (jaxpr.invars if inputs is None else inputs)}
    peak = total = sum(live.values())
    for i, eqn in enumerate(jaxpr.eqns):
        varying = [isinstance(v, core.Var) and v in live for v in eqn.invars]
        if not any(varying):
            continue
        operands = sum(live.get(v, 0) for v in set(variables(eqn.invars)))
        for inner in core.jaxprs_in_params(eqn.params):
            peak = max(
                peak, total - operands + footprint(inner, _inner_inputs(eqn, inner, varying))
            )
        live.update({v: _bytes(v) for v in eqn.outvars})
        total += sum(map(_bytes, eqn.outvars))
        peak = max(peak, total)
        for v in variables([*eqn.invars, *eqn.outvars]):
            if last_use.get(v, i) == i:
                total -= live.pop(v, 0)
    return peak


def _inner_inputs(eqn: core.JaxprEqn, inner: core.Jaxpr, varying: list[bool]) -> list[Any]:
    """The inputs of an inner program that differ between runs; they are the last operands."""
    flags = dict(zip(reversed(inner.invars), reversed(varying), strict=False))
    # A loop's state may start from a constant and vary later. It has the types of the results.
    loop = eqn.primitive.name in ("while", "scan")
    state = {v.aval for v in inner.outvars} if loop else set()
    return [v for v in inner.invars if flags.get(v, True) or v.aval in state]


def variables(atoms: Sequence[Any]) -> list[core.Var]:
    """The operands that are not literals."""
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
