"""Reading a traced program: opening its calls, and finding the memory that one run needs."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from msjax._batched import FLAGGED_GROUPS
from msjax.transforms.switch import core

# The calls that can be replaced by their bodies, and the parameter that has each one's body. This
# drops custom derivatives, which is safe since the program is not differentiated any more.
_BODIES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_MSJAX = f"{Path(__file__).parents[1]}{os.sep}"


def is_kernel(eqn: core.JaxprEqn, folders: tuple[str, ...] = (_MSJAX,)) -> bool:
    """Whether an equation calls a jitted function of msjax."""
    if eqn.primitive.name != "jit":
        return False
    return (eqn.params["jaxpr"].jaxpr.debug_info.func_filename or "").startswith(folders)


def is_library_call(eqn: core.JaxprEqn) -> bool:
    """Whether an equation calls a jitted function of msjax or of JAX."""
    return is_kernel(eqn, (_MSJAX, _JAX))


def inline(
    program: core.ClosedJaxpr, keep: Callable[[core.JaxprEqn], bool] | None = None
) -> core.ClosedJaxpr:
    """An equal program with each call replaced by its body, apart from those to `keep`."""
    eqns: list[core.JaxprEqn] = []
    constants: dict[core.Var, Any] = {}

    def append(body: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(body, "jaxpr", body)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True):
            names[variable] = core.Var(variable.aval)
            constants[names[variable]] = value

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            inner = _BODIES.get(eqn.primitive.name)
            if inner and not eqn.effects and not (keep and keep(eqn)):
                results = append(eqn.params[inner], renamed(eqn.invars))
            else:
                results = [core.Var(v.aval) for v in eqn.outvars]
                eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    outputs = append(program, program.jaxpr.invars)
    return rebuilt(program, constants, program.jaxpr.invars, outputs, eqns)


def rebuilt(
    like: core.ClosedJaxpr,
    constants: dict[core.Var, Any],
    inputs: Sequence[core.Var],
    outputs: Sequence[Any],
    eqns: Sequence[core.JaxprEqn],
) -> core.ClosedJaxpr:
    """A program built from the given parts, with the debug information and effects of `like`."""
    info = like.jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr(list(constants), inputs, outputs, eqns, like.effects, debug_info=info)
    return core.ClosedJaxpr(jaxpr, list(constants.values()))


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
            within = footprint(inner, _inner_inputs(eqn, inner, varying))
            if inner.debug_info.func_name == "flagged_lanes":  # See `in_flagged_lanes`.
                within = operands + within // FLAGGED_GROUPS
            peak = max(peak, total - operands + within)
        live.update({v: _bytes(v) for v in eqn.outvars})
        total += sum(map(_bytes, eqn.outvars))
        peak = max(peak, total)
        for v in variables([*eqn.invars, *eqn.outvars]):
            if last_use.get(v, i) == i:
                total -= live.pop(v, 0)
    return peak


def loop_footprint(jaxpr: core.Jaxpr) -> int:
    """The `footprint` of the largest `while_loop` that depends on the last input, or else 0.

    It is also 0 if such a loop lies within another operation, where it cannot step in groups.
    """
    varying, peak = {jaxpr.invars[-1]}, 0
    for eqn in jaxpr.eqns:
        flags = [isinstance(v, core.Var) and v in varying for v in eqn.invars]
        if any(flags):
            varying.update(eqn.outvars)
            if _contains_loop(eqn):
                return 0
            if eqn.primitive.name == "while":
                body = eqn.params["body_jaxpr"].jaxpr
                peak = max(peak, footprint(body, _inner_inputs(eqn, body, flags)))
    return peak


def _contains_loop(eqn: core.JaxprEqn) -> bool:
    """Whether it has a `while_loop` inside, and no rule of its own for the lanes."""
    inner = (e for jaxpr in core.jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    found = (e.primitive.name == "while" or _contains_loop(e) for e in inner)
    return eqn.primitive.name != "custom_vmap_call" and any(found)


def _inner_inputs(eqn: core.JaxprEqn, inner: core.Jaxpr, varying: list[bool]) -> list[Any]:
    """The inputs of an inner program that differ between runs; they are the last operands."""
    flags = dict(zip(reversed(inner.invars), reversed(varying), strict=False))
    # A loop's state may start from a constant and vary later. So any input that has the shape and
    # type of one of the loop's results counts as varying.
    loop = eqn.primitive.name in ("while", "scan")
    state = {v.aval for v in inner.outvars} if loop else set()
    return [v for v in inner.invars if flags.get(v, True) or v.aval in state]


def variables(atoms: Sequence[Any]) -> list[core.Var]:
    """The operands that are not literals."""
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
