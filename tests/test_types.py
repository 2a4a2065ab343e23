"""The annotations of the public interface."""

import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from matplotlib.axes import Axes

import msjax as ms

ROOT = Path(ms.__file__).parent.parent

# True pytrees, and the systems of libraries that have no types.
ANY_PARAMETERS = {
    "Parametric.__init__(theta)",
    "Parametric.with_theta(theta)",
    "GreyBox.__init__(theta)",
    "write_report(study)",
    "from_control(system)",
    "from_scipy(system)",
}
# Read where they are found, so that a program has no need to name their types.
ATTRIBUTE_TYPES = {"Measurement"}
PROPERTY_TYPES = {"Candidate"}


def public_functions():
    """Exported functions, and the methods, properties and written constructors of classes."""
    for name in ms.__all__:
        item = getattr(ms, name)
        if not inspect.isclass(item):
            yield name, item
            continue
        for member, value in vars(item).items():
            value = value.fget if isinstance(value, property) else getattr(value, "__func__", value)
            written = inspect.isfunction(value) and value.__code__.co_filename.startswith(str(ROOT))
            if written and (member == "__init__" or not member.startswith("_")):
                yield f"{name}.{member}", value


def hints(item):
    """The annotations, with the names that msjax imports for type checkers alone."""
    return typing.get_type_hints(item, localns={"Axes": Axes, "StateSpace": ms.StateSpace})


def is_any(hint):
    """Whether a hint admits everything: `Any` or `object`, alone or in a union."""
    if typing.get_origin(hint) in (typing.Union, type(int | str)):
        return any(map(is_any, typing.get_args(hint)))
    return hint in (typing.Any, object)


def unexported(hint):
    """The names of the msjax classes in a hint that `msjax` does not export."""
    found = {name for part in typing.get_args(hint) for name in unexported(part)}
    ours = inspect.isclass(hint) and hint.__module__.startswith("msjax.")
    # A protocol describes the caller's objects, and msjax makes none of its own.
    if ours and typing.Protocol not in hint.__bases__ and hint.__name__ not in ms.__all__:
        found.add(hint.__name__)
    return found


def test_public_parameters_have_real_types():
    loose = set()
    for name, function in public_functions():
        types = hints(function)
        assert "return" in types, name
        for parameter in inspect.signature(function).parameters:
            if parameter != "self" and is_any(types.get(parameter, typing.Any)):
                loose.add(f"{name}({parameter})")
    assert loose == ANY_PARAMETERS


def test_returned_classes_are_exported():
    for name, function in public_functions():
        assert unexported(hints(function)["return"]) <= PROPERTY_TYPES, name


def test_the_classes_of_attributes_are_exported():
    classes = [item for name in ms.__all__ if inspect.isclass(item := getattr(ms, name))]
    types = [hint for item in classes for name, hint in hints(item).items() if name[0] != "_"]
    assert set().union(*map(unexported, types)) == ATTRIBUTE_TYPES


PROGRAM = """
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import msjax as ms

A = [[0, 1], [-4, -0.4]]
plant = ms.StateSpace(A, (0, 1), np.array([1.0, 0.0]), delay=np.float32(0.1))
start = ms.Modal([2], 0.1, jnp.ones((1, 1)), [[1.0]])
custom = ms.Parametric(lambda p, s: p["gain"] / (s + 1), {"gain": 1.0})
u = ms.design_multisine(ms.frequency_grid(0.1, 1, 0.1), rms=[1], key=jax.random.key(0))
check: ms.ExperimentCheck = ms.check_experiment(ms.Multisine(range(1, 4), 1, -np.pi / 2), 0.1, 9)
y = ms.simulate(plant, u, jnp.asarray(0.1), 300, noise_cov=0.01, key=0)
frf = ms.estimate_frf(u, y, np.float64(0.1), t0=1)
frf = ms.measure_frf([np.zeros(9), np.zeros(9)], y, 0.1, reference=u)
frf = ms.FRF.from_response([1, 2], [1j, 0.5 - 1j], std=0.1)
limits = {"damping": (0, 1), "frequencies": ([1.0], None)}
held = ["damping", 0]
fit = ms.fit(frf, start, bounds=limits, fixed=held, optimizer=optax.adam(0.1))
fit = ms.fit(frf, start, bounds=(0, None), fixed="damping", penalty=lambda m: m.theta.sum())
fit = ms.fit(frf, start, bounds=np.zeros((2, 4)), fixed=np.arange(4) > 2)
modes: ms.Modes = fit.modes()
region: ms.ConfidenceRegion = ms.confidence_region(frf, fit.model, fixed={"damping"})
region.contains([1, 2.0]), region.contains(start), region.contains({"gain": 1.0})
validation: ms.Validation = ms.validate(fit, u, y, 0.1)
study = ms.monte_carlo(lambda key: ms.sample_frf(key, plant, u, 0.1, 300, 1).std, 0, 10)
ms.plot_histogram(study, bins=20, truth=plant.theta[0], ax=plt.gca()).set_title("runs")
ms.plot_bode(frf, fit, axes=[plt.gca(), plt.gca()])
ms.save(Path("fit.json"), fit)

ms.estimate_frf(u, plant, 0.1)  # wrong
ms.estimate_frf(u, y, "0.1")  # wrong
ms.simulate(plant, u, 0.1, 300, key=0.5)  # wrong
ms.fit(frf, start, bounds=1.0)  # wrong
ms.fit(frf, start, optimizer="adam")  # wrong
ms.save(fit, "fit.json")  # wrong
ms.plot_poles(fit, ax=plt.gcf())  # wrong
"""


def test_mypy_accepts_correct_calls_and_refuses_wrong_ones(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "program.py"
    script.write_text(PROGRAM, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", str(script)]
    output = subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout
    refused = set(map(int, re.findall(r"program\.py:(\d+): error", output)))
    wrong = {i for i, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}
    assert refused == wrong, output
