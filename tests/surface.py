"""What a user's program can rely on, one name a line, and what would break such a program.

`python tests/surface.py` prints the surface of the msjax that Python imports.
"""

import ast
import enum
import inspect
import re
import sys

import click

import msjax as ms
from msjax.cli.main import main

# Version 0.1.0 returned these without exporting them.
RETURNED = (
    *("Candidate", "ConfidenceRegion", "DiscreteSystem", "Ellipses", "ExperimentCheck"),
    *("InterpolatedFRF", "LMFDFamily", "Measurement", "ModelErrorBound", "Modes", "Propagated"),
    "Validation",
)
PROTOCOLS = {"__bool__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def current():
    """The lines for the library and for the command."""
    lines = []
    for name in ms.__all__:
        lines += describe(name, getattr(ms, name))
    for name in RETURNED:
        if name not in ms.__all__:
            lines += members(name, _class_named(name))
    return [*lines, *describe_command("msjax", main)]


def describe(name, value):
    """The lines for an exported function or class."""
    if not inspect.isclass(value):
        return [name + _signature(value) if callable(value) else name]
    return [name + _constructor(value), *members(name, value)]


def members(name, cls):
    """The lines for a class's bases, fields, properties and methods, inherited ones included."""
    own = [base for base in cls.__mro__ if base is cls or base.__module__.startswith("msjax")]
    own = [base for base in own if base.__name__ != "Internal"]
    for base in cls.__mro__[1:-1]:
        if base.__name__ in ms.__all__ or base.__module__ == "builtins":
            yield f"{name} is {base.__name__}"
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{key} = {item.value!r}" for key, item in cls.__members__.items())
        return
    if issubclass(cls, tuple):  # Programs unpack it, so even a further field would break them.
        yield f"{name} unpacks = {', '.join(cls._fields)}"
    for key in sorted({key for base in own for key in (*vars(base), *_fields(base))}):
        if not key.startswith("_") or key in PROTOCOLS:
            value = getattr(cls, key, None)
            is_method = callable(value) and not any(key in _fields(base) for base in own)
            yield f"{name}.{key}{_signature(value) if is_method else ''}"


def describe_command(name, command, parent=None):
    """The lines for a command's arguments, flags and choices, and for its subcommands."""
    context = click.Context(command, parent, **command.context_settings)
    parameters = command.get_params(context)
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    labels = {p: f"argument {i}" for i, p in enumerate(arguments, 1)}
    labels |= {p: max(p.opts, key=len) for p in parameters if p not in arguments}
    yield f"{name} requires = {', '.join(labels[p] for p in parameters if p.required) or 'nothing'}"
    for parameter in parameters:
        label = labels[parameter]
        yield f"{name} {label} = {_usage(parameter)}"
        if parameter not in arguments:
            yield from (f"{name} {o} = {label}" for o in sorted({*parameter.opts} - {label}))
            yield from (f"{name} {o} = not {label}" for o in parameter.secondary_opts)
        yield from (f"{name} {label} {choice}" for choice in _choices(parameter))
    for key, subcommand in getattr(command, "commands", {}).items():
        yield from describe_command(f"{name} {key}", subcommand, context)


def breaks(released, now):
    """A sentence for each line of `released` that a program could no longer rely on."""
    found, today = [], dict(map(_split, now))
    for name, old in map(_split, released):
        if name not in today:
            found.append(f"{name} is gone")
        elif not _still_serves(name, old, today[name]):
            found.append(f"{name}{old} became {name}{today[name]}")
    return found


# These defaults became None, which means the same for all the data that a release took.
SAME_DEFAULTS = {"identify": ("delay=False", "delay=None")}


def _still_serves(name, old, new):
    if old.startswith("("):
        old = old.replace(*SAME_DEFAULTS.get(name, ("", "")))
        return new.startswith("(") and _accepts_every_call(old, new)
    if name.endswith(" requires"):
        return {*new[3:].split(", ")} <= {*old[3:].split(", "), "nothing"}
    # A class may gain a constructor, but an attribute may not turn into a method.
    return new == old or (old == "" and "." not in name)


def _accepts_every_call(old, new):
    (positional, named), (positional_now, named_now) = _parameters(old), _parameters(new)
    before, after = positional | named, positional_now | named_now
    return (
        list(positional_now)[: len(positional)] == list(positional)
        and [key for key in named_now if key in named] == list(named)
        and all(default in (None, after[key]) for key, default in before.items())
        and all(default is not None for key, default in after.items() if key not in before)
    )


def _parameters(signature):
    """The positional parameters and the others, each with its default as text, or None."""
    found = ast.parse(f"def f{signature}: ...").body[0].args
    names = [f"{a.arg}/" for a in found.posonlyargs] + [a.arg for a in found.args]
    defaults = [None] * (len(names) - len(found.defaults)) + found.defaults
    positional = {n: d and ast.unparse(d) for n, d in zip(names, defaults, strict=True)}
    pairs = zip(found.kwonlyargs, found.kw_defaults, strict=True)
    named = {a.arg: d and ast.unparse(d) for a, d in pairs}
    return positional | ({"*": "()"} if found.vararg else {}), (
        named | ({"**": "{}"} if found.kwarg else {})
    )


def _split(line):
    return re.fullmatch(r"(.*?)(\(.*| = .*|)", line).groups()


def _signature(function):
    public = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if not (parameter.name.startswith("_") and parameter.default is not parameter.empty)
    ]
    # A default such as a function or a sentinel has no lasting text.
    return re.sub(r"=<[^>]*>", "=...", str(inspect.Signature(public)))


def _constructor(cls):
    """Its signature, or nothing if only msjax can make an instance."""
    if issubclass(cls, enum.Enum) or not inspect.isfunction(cls.__init__):
        return ""
    signature = _signature(cls)
    return "" if re.search(r"[( ]_", signature) else signature


def _fields(cls):
    return inspect.get_annotations(cls)


def _class_named(name):
    modules = [module for key, module in sys.modules.items() if key.startswith("msjax.")]
    (cls,) = {vars(module)[name] for module in modules if name in vars(module)}
    return cls


def _choices(parameter):
    """An option that takes a list of choices shows them in its help, as in `csv,wav,mat`."""
    if re.fullmatch(r"[a-z]+(,[a-z]+)+", parameter.metavar or ""):
        return parameter.metavar.split(",")
    return getattr(parameter.type, "choices", ())


def _usage(parameter):
    default = parameter.to_info_dict()["default"]
    if getattr(parameter, "is_flag", False):
        return f"switch, default {default}" if parameter.secondary_opts or default else "switch"
    text = {1: "value", -1: "any number of values"}.get(
        parameter.nargs, f"{parameter.nargs} values"
    )
    text += ", repeatable" if parameter.multiple else ""
    return text if default is None else f"{text}, default {default!r}"


if __name__ == "__main__":
    print("\n".join(current()))
