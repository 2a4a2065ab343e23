"""Every public name says what it takes, returns and raises, and has an example that runs."""

import doctest
import functools
import inspect
import re

import griffe
import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import msjax as ms
from msjax.fitting.result.fit import Candidate
from msjax.frf.measurement import Measurement

# The other classes are returned by a function, and their constructors are not public.
BUILT = {"Multisine", "Loop", "StateSpace", "TransferFunction", "MatrixFraction", "Modal"}
BUILT |= {"Parametric", "GreyBox"}
UNITS = {
    "seconds": "dt t t0 delay span checkpoint_every",
    "rad/s": "omega band lines",
    "Hz": "f_min f_max fs resolution",
    "samples": "period first_tap n_samples",
    "squared output units": "noise_cov",
}
# An array, unless it is only what a function returns or a mapping holds.
ARRAY = re.compile(r"((?!Callable|Mapping).)*(ArrayLike|SupportsArray)")
SHAPE = re.compile(r"\([^)]*,[^)]*\)|one number|shape", re.I)


def public():
    """Exported names, the types of their attributes, and the members that each class defines."""
    for item in (*(getattr(ms, name) for name in ms.__all__), Measurement, Candidate):
        yield item.__name__, item
        for name, member in vars(item).items() if inspect.isclass(item) else ():
            member = getattr(member, "__func__", member)
            if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                yield f"{item.__name__}.{name}", member


PUBLIC = dict(public())
WITH_EXAMPLES = [name for name, item in PUBLIC.items() if not isinstance(item, property)]


def faults(name, item):
    """What the docstring lacks."""
    text = inspect.cleandoc(item.__doc__ or "")
    if not re.fullmatch(r".{10,}[.:]", text.partition("\n")[0]):
        yield "a summary in one line"
    if isinstance(item, property):
        return
    sections = {
        x.kind.value: x.value for x in griffe.Docstring(text).parse("google", warnings=False)
    }
    described = functools.partial(_described, sections)
    if "examples" not in sections:
        yield "an example"
    if inspect.isclass(item):
        known = {**described("attributes"), **described("parameters")}
        fields = getattr(item, "_fields", None) or inspect.get_annotations(item)
        yield from (f"the attribute {x}" for x in fields if x[0] != "_" and x not in known)
        if name not in BUILT:
            return
    signature = inspect.signature(item)
    parameters = {key: x for key, x in signature.parameters.items() if key != "self"}
    if list(described("parameters")) != list(parameters):
        yield "each argument, in order"
    for key, words in described("parameters").items():
        hint = str(parameters[key].annotation) if key in parameters else ""
        if ARRAY.match(hint) and not SHAPE.search(words):
            yield f"the shape of {key}"
        unit = next((x for x, keys in UNITS.items() if key in keys.split()), "")
        if unit not in words and (name, key) != ("identify", "delay"):
            yield f"the unit of {key}"
    returns = not inspect.isclass(item) and signature.return_annotation is not None
    if returns and "returns" not in sections:
        yield "what it returns"
    if parameters and "raises" not in sections:
        yield "what it raises"
    if inspect.isfunction(item) and "." not in name and not re.search("a (kernel|workflow):", text):
        yield "whether it is a kernel"


def _described(sections, kind):
    return {x.name.lstrip("*"): " ".join(x.description.split()) for x in sections.get(kind, ())}


def test_every_docstring_is_complete():
    lacking = {name: list(faults(name, item)) for name, item in PUBLIC.items()}
    assert {name: missing for name, missing in lacking.items() if missing} == {}


def test_a_terse_docstring_is_caught():
    def delayed(omega: "ArrayLike", dt: float) -> float:
        """Some number that depends on both.

        Args:
            omega: The lines.
        """

    assert list(faults("delayed", delayed)) == [
        *("an example", "each argument, in order", "the shape of omega", "the unit of omega"),
        *("what it returns", "what it raises", "whether it is a kernel"),
    ]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "use_cache":  # Its settings would outlast this test.
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
    matplotlib.use("Agg")
    assumed = {"jax": jax, "jnp": jnp, "ms": ms, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, assumed, name, None, None)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert result.attempted and not result.failed, "".join(report)
