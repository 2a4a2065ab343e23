"""Doing the part of a trial that does not depend on its key once per study.

XLA would repeat it for every batch: it neither folds a factorisation into a constant nor moves it
out of a loop.
"""

from typing import Any

import jax
from jax.extend import core

from msjax.studies.jaxprs import calls_back, variables
from msjax.studies.lapack import serial_lapack

# Simple operations on fewer numbers than this are not worth a compilation of their own.
MIN_ELEMENTS = 4096
# The results become constants of the program, and large ones are slow to compile.
MAX_BYTES = 32 * 2**20

# Calls that can be opened, and the parameter that holds each one's body. Nothing differentiates
# the program any more, so its custom derivatives may go.
_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# These cost nothing where they are used, and memory if stored.
_FREE = ("broadcast_in_dim", "iota")
_COSTLY = ("cholesky", "eig", "eigh", "fft", "lu", "qr", "svd", "triangular_solve", "scan", "while")


def hoist(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """An equal program in which whatever does not depend on the inputs is a constant."""
    if program.effects or calls_back(program.jaxpr):
        return program
    inputs = list(program.jaxpr.invars)
    eqns: list[core.JaxprEqn] = []
    constants: dict[Any, Any] = {}
    outputs = _flatten(program, inputs, eqns, constants)

    varying, shared = set(inputs), []
    for eqn in eqns:
        if varying.intersection(variables(eqn.invars)):
            varying.update(eqn.outvars)
        else:
            shared.append(eqn)
    stored = {v for eqn in shared if eqn.primitive.name not in _FREE for v in eqn.outvars}
    each_run, needed = _needed(outputs, eqns, stored | constants.keys())
    values = [v for v in needed if v in stored]
    once, sources = _needed(values, shared, set(constants))
    elements = sum(getattr(v.aval, "size", 0) for eqn in once for v in eqn.outvars)
    worthwhile = elements >= MIN_ELEMENTS or any(eqn.primitive.name in _COSTLY for eqn in once)
    if not worthwhile or sum(v.aval.size * v.aval.dtype.itemsize for v in values) > MAX_BYTES:
        return program

    info = program.jaxpr.debug_info.with_unknown_names()
    prelude = core.ClosedJaxpr(core.Jaxpr([], sources, values, once, debug_info=info), [])
    results = jax.jit(core.jaxpr_as_fun(serial_lapack(prelude)))(*map(constants.get, sources))
    constants.update(zip(values, results, strict=True))
    used = [v for v in needed if v in constants]
    rest = core.Jaxpr(used, inputs, outputs, each_run, debug_info=info)
    return core.ClosedJaxpr(rest, [constants[v] for v in used])


def _flatten(program: Any, inputs: list[Any], eqns: list[Any], constants: dict) -> list[Any]:
    """Append the equations of `program` and of its calls under new names; return its outputs."""
    names = dict(zip(program.jaxpr.invars, inputs, strict=True))
    for variable, value in zip(program.jaxpr.constvars, program.consts, strict=True):
        names[variable] = core.Var(variable.aval)
        constants[names[variable]] = value

    def renamed(atoms: list[Any]) -> list[Any]:
        return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

    for eqn in program.jaxpr.eqns:
        if body := _BODIES.get(eqn.primitive.name):
            results = _flatten(eqn.params[body], renamed(eqn.invars), eqns, constants)
        else:
            results = [core.Var(v.aval) for v in eqn.outvars]
            eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=results))
        names.update(zip(eqn.outvars, results, strict=True))
    return renamed(program.jaxpr.outvars)


def _needed(outputs: list[Any], eqns: list[Any], given: set[Any]) -> tuple[list[Any], list[Any]]:
    """The equations that lead from the variables `given` to `outputs`, and those that they use."""
    wanted, kept = dict.fromkeys(variables(outputs)), []
    for eqn in reversed(eqns):
        if any(v in wanted and v not in given for v in eqn.outvars):
            kept.append(eqn)
            wanted.update(dict.fromkeys(variables(eqn.invars)))
    return kept[::-1], [v for v in wanted if v in given]
