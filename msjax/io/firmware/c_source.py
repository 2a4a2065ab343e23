"""A digital controller as one file of C."""

import re
import string
import textwrap
import warnings
from importlib import resources
from typing import Any, Literal

import jax
import numpy as np
import scipy.linalg

from msjax._arrays import to_host
from msjax._files import atomic_write
from msjax._text import in_both_units
from msjax._types import ArrayLike, FilePath
from msjax.io.firmware.saturation import anti_windup, lost_at_limits
from msjax.io.firmware.sections import angles_of, digital_of, response_in_z
from msjax.loops.digital import Sampled
from msjax.loops.loop import Loop, frequency_grid_of, with_controller
from msjax.models.model import response_of
from msjax.models.sampled.system import DiscreteSystem
from msjax.tuning.result import Tuned

# Convention: rounding has moved a loop if it changes S by _MOVED of its size, which is ten times
# the margin that `tune` keeps from a limit.
_MOVED = 1e-3


def write_c(
    path: FilePath,
    controller: Tuned | Loop | DiscreteSystem,
    *,
    output_limits: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    precision: Literal["float", "double"] = "float",
    name: str = "controller",
) -> None:
    """Write a digital controller as one file of C99 that needs no header and no library.

    The file has a state, a reset and a step, which takes the errors r − y and gives the commands.
    While a command is at a limit, the state is fed back so that it does not wind up. You are warned
    if rounding the coefficients moves the loop's S, or without a loop the controller, by 0.1 %,
    and if the loop may not recover from its limits.

    This is a workflow: it needs concrete values.

    Args:
        path: The file to write.
        controller: What `tune` returned with `dt`, a digital `Loop`, or a `DiscreteSystem`.
        output_limits: The lowest and the highest command, each one number, (n_u,) or None.
        precision: The C type of all its numbers.
        name: The C identifier with which all names in the file begin.

    Raises:
        ValueError: If the controller is not digital or does not meet its limits, `name` is no
            identifier, or a lowest command is not below the highest.

    Examples:
        >>> digital = ms.discretize(ms.TransferFunction([2, 1], [1, 0]), 0.1, "tustin")
        >>> ms.write_c("heater.c", digital, output_limits=(0, 10), name="heater")
    """
    system, loops = digital_of(controller)
    labels, (n_u, n_y) = system._labels, system.D.shape
    low, high = checked_options(n_u, output_limits, precision, name)
    real, system = low.dtype, _scaled(system)
    exact: Any = {key: getattr(system, key) for key in "BCD"}
    exact |= {"F": system.A - np.eye(len(system.A)), "W": anti_windup(system)}
    if max(abs(x).max() for x in exact.values()) > np.finfo(real).max:
        raise ValueError(f'a gain is too large for a {precision}: use other units, or "double"')
    rounded = {key: x.astype(real) for key, x in exact.items()}
    if doubt := _moved(system, rounded, loops):
        warnings.warn(f'Rounding to {precision} {doubt}: pass precision="double".', stacklevel=2)
    limited = np.minimum(-low, high) < np.finfo(real).max
    if doubt := lost_at_limits(system, exact["W"], limited, loops):
        warnings.warn(doubt, stacklevel=2)
    template = resources.files(__package__).joinpath("controller.c.in").read_text("ascii")
    text = string.Template(template).substitute(
        {key: _array(x) for key, x in {**rounded, "low": low, "high": high}.items()},
        name=name,
        NAME=name.upper(),
        real=precision,
        dt=repr(float(system.dt)),
        n=len(system.A),
        n_u=n_u,
        n_y=n_y,
        timing=_timing(loops),
        error_names=_strings(labels.transposed().titles("outputs", n_y)),
        command_names=_strings(labels.transposed().titles("inputs", n_u)),
    )
    with atomic_write(path) as stream:
        stream.write(text.encode("ascii"))


def checked_options(n_u: int, output_limits: Any, precision: str, name: str) -> tuple[Any, Any]:
    """The limits in that precision, rounded inwards so that no command lies beyond them."""
    if precision not in ("float", "double"):
        raise ValueError(f'precision must be "float" or "double", but is {precision!r}')
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"name is {name!r}, but must be a letter and then letters, digits or _")
    given, real = output_limits, np.dtype("f4" if precision == "float" else "f8")
    largest, found = float(np.finfo(real).max), []
    try:
        for x, sign in zip(given, (-1, 1), strict=True):
            x = np.broadcast_to(np.asarray(sign * np.inf if x is None else x, float), (n_u,))
            near = np.clip(x, -largest, largest).astype(real)
            inward = np.nextafter(near, real.type(-sign * largest))
            found.append(np.where(sign * near.astype(float) > sign * x, inward, near))
    except (TypeError, ValueError):
        raise ValueError(
            f"output_limits must be (lowest, highest), each one number, {n_u} numbers or None"
        ) from None
    if not (found[0] < found[1]).all():
        raise ValueError(f"output_limits is {given!r}, but each lowest must be below its highest")
    return found[0], found[1]


# SciPy's balancing casts its scales to integers that it does not use, and large ones overflow.
@np.errstate(invalid="ignore")
def _scaled(system: Any) -> DiscreteSystem:
    """The states scaled by powers of two, to keep them within the range of a float. C has no empty
    arrays, so a pure gain gets one idle state."""
    A, B, C, D, dt = system
    if not (n := len(A)):
        return DiscreteSystem(np.zeros((1, 1)), 0 * D[:1], 0 * D[:, :1], D, dt)
    sizes = np.block([[abs(A - np.eye(n)), abs(B).sum(1)[:, None]], [abs(C).sum(0), np.zeros(1)]])
    scale = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    scale = scale[:-1] / scale[-1]
    return DiscreteSystem(
        A * scale[None] / scale[:, None], B / scale[:, None], C * scale[None], D, dt
    )


def _moved(system: Any, rounded: dict[str, Any], loops: tuple[Loop, ...]) -> str:
    """What rounding does to the loops, or else to the controller; nothing if it is little."""
    F, B, C, D = (rounded[key].astype(float) for key in "FBCD")
    other, dt = DiscreteSystem(F + np.eye(len(F)), B, C, D, system.dt), float(system.dt)
    for loop in loops or (None,):
        angles = angles_of(system) if loop is None else frequency_grid_of(loop) * dt
        old = response_in_z(system.A - np.eye(len(F)), system, angles)
        new = response_in_z(F, other, angles)
        if loop is not None:
            with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
                closed = loop._closed
                G = to_host(response_of(closed.first, angles / dt))
                if loop.stable and not with_controller(loop, other).stable:
                    return "makes the loop unstable"
            old, new = (np.linalg.inv(np.eye(len(G[0]))[None] + G @ K) for K in (old, new))
        change, size = (np.linalg.norm(x, 2, axis=(1, 2)) for x in (new - old, old))
        share = change / (size + _MOVED * np.median(size) + 1e-300)
        if share.max() > _MOVED:
            what = "the controller's response" if loop is None else "the loop's sensitivity"
            where = in_both_units(angles[share.argmax()] / dt)
            return f"changes {what} by {100 * share.max():.2g} % at {where}"
    return ""


def _timing(loops: tuple[Loop, ...]) -> str:
    if not loops or not isinstance(plant := loops[0]._closed.first, Sampled):
        return ""
    beyond = "" if plant.hold else ",\n * beyond the latency with which the plant was measured"
    return (
        f"\n * The design assumes that a command is applied {float(plant.latency):.6g} s after its "
        f"sample{beyond}."
    )


def _array(values: np.ndarray) -> str:
    """An initialiser whose literals read back as the same bits."""
    if values.ndim == 1:
        suffix = "f" * (values.dtype == np.float32)
        return "{" + ", ".join(f"{x!s}{suffix}" if x else "0" for x in values) + "}"
    indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 5}
    rows = (textwrap.fill(_array(x) + ",", 100, break_on_hyphens=False, **indents) for x in values)
    return "{\n" + "\n".join(rows) + "\n}"


def _strings(names: Any) -> str:
    """String literals in UTF-8. Any byte that could end one, or begin a trigraph, is in octal."""

    def escaped(byte: int) -> str:
        return chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?*' else f"\\{byte:03o}"

    texts = ("".join(map(escaped, x.encode("utf-8", "replace"))) for x in names)
    return "{" + ", ".join(f'"{x}"' for x in texts) + "}"
