"""Writing and reading the file around a result."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from msjax._arrays import is_traced, to_device
from msjax._files import atomic_write
from msjax._types import FilePath
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.frf.noise.spectrum import NoiseSpectrum
from msjax.io.readers.variables import MAX_BYTES
from msjax.io.saved.fields import DamagedError
from msjax.io.saved.schema import RESULT, least_version
from msjax.models.model import Model
from msjax.models.sampled.system import DiscreteSystem
from msjax.signals.multisine import Multisine
from msjax.studies.checkpoints.file import is_checkpoint, load_checkpoint
from msjax.tuning.result import Tuned
from msjax.uncertainty.cover import Cover

# Convention: the format's name, and its newest version, as in docs/saved-formats.md.
FORMAT, VERSION = "msjax", 2


def save(
    path: FilePath,
    result: Multisine | FRF | Model | Fit | DiscreteSystem | NoiseSpectrum,
    *,
    about: Mapping[str, object] | None = None,
) -> None:
    """Save a multisine, an FRF, a model, a fit, a discrete system or a noise spectrum as JSON.

    The file is replaced atomically. `load` gives the result back bit for bit, covariance included,
    in this release and in every later one.

    This is a workflow: it needs concrete values.

    Args:
        path: The file to write.
        result: A `Multisine`, an `FRF`, a `Fit`, a `DiscreteSystem`, a `NoiseSpectrum`, or a model
            that contains no function.
        about: Anything that JSON can store, such as a date or a rig, for the file's field "about".

    Raises:
        ValueError: If the result is traced or a stack, or is a `GreyBox` or `Parametric` model or a
            fit of one.

    Examples:
        >>> ms.save("model.json", ms.TransferFunction([2], [1, 3]), about={"rig": "bench 4"})
        >>> print(ms.load("model.json").den)
        [1. 3.]
    """
    if is_traced(result):
        raise ValueError("a traced result cannot be saved: do it outside jit, vmap and grad")
    if isinstance(result, Cover):
        raise ValueError("save the cover's fit and its FRFs, from which cover makes the same set")
    if isinstance(result, Tuned):
        raise ValueError("save the controller itself: tuned.digital, or tuned.controller")
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"the path comes first, but a {type(path).__name__} was given")
    try:
        about = json.loads(json.dumps(dict(about or {}), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"about must be a dict of text, finite numbers and lists: {error}"
        ) from None
    node = RESULT.encode(result)
    document = {"format": FORMAT, "version": least_version(node), "about": about, "result": node}
    with atomic_write(path) as stream:
        stream.writelines(piece.encode("ascii") for piece in _laid_out(document, ""))
        stream.write(b"\n")


def load(path: FilePath) -> Any:
    """Load what `save` wrote, or the runs in a checkpoint of `monte_carlo`.

    Nothing is unpickled, and no code from the file is run.

    This is a workflow: it needs concrete values.

    Args:
        path: The file.

    Returns:
        The saved result, in the working precision. A checkpoint gives the runs done so far, with
        dicts in place of classes.

    Raises:
        ValueError: For a damaged file, one of another kind, or one from a newer version.

    Examples:
        >>> ms.save("design.json", ms.design_multisine([1.0, 2.0], n_inputs=2))
        >>> ms.load("design.json").n_experiments
        2
    """
    return load_checkpoint(path) if is_checkpoint(path) else load_with_about(path)[0]


def load_with_about(path: FilePath) -> tuple[Any, dict[str, Any]]:
    """The result, and the file's "about" field."""
    document = _parsed(Path(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved result: it lacks "format": "{FORMAT}"')
    version, about = document.get("version"), document.get("about", {})
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} is in version {version} of the format, and this msjax reads up to version "
            f"{VERSION}: upgrade msjax"
        )
    try:
        if type(version) is not int or version < 1:
            raise DamagedError(f"its version is {version!r:.40}")
        if not isinstance(about, dict):
            raise DamagedError("about must be an object")
        result = RESULT.decode(document.get("result"), "result", {})
        return result if isinstance(result, DiscreteSystem) else to_device(result), about
    except DamagedError as error:
        raise ValueError(f"{path} is damaged: {error}; copy or save it again") from None


def _parsed(path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is above the limit of {MAX_BYTES >> 30} GiB: save fewer lines")
    data = path.read_bytes()
    try:
        # The parser tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
        return json.loads(data, parse_float=_number)
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno}: {error.msg.removesuffix(' at')}"
        ours = error.doc.lstrip().startswith("{")
    except (ValueError, RecursionError):
        cause, ours = "it is not JSON in Unicode", data.lstrip().startswith(b"{")
    if ours:
        raise ValueError(f"{path} is damaged or cut short ({cause}); copy or save it again")
    raise ValueError(f"{path} is not a saved result, which is JSON; for measurements use read")


def _number(text: str) -> float:
    """Parse a number, as an int if it is whole, since other programs may write 1.0 for 1."""
    value = float(text)
    exact = value.is_integer() and abs(value) < 2**53 and str(value) != "-0.0"
    return int(value) if exact else value


def _laid_out(node: Any, indent: str) -> Iterator[str]:
    """JSON with a line for each field and for each row of a matrix."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    if not any(isinstance(x, dict) or (isinstance(x, list | str) and x) for x in children) or (
        isinstance(node, dict) and node.get("shape") == []
    ):
        yield json.dumps(node, allow_nan=False)
        return
    keys = [f"{json.dumps(key)}: " for key in node] if isinstance(node, dict) else [""] * len(node)
    opening, closing = "{}" if isinstance(node, dict) else "[]"
    for k, (key, child) in enumerate(zip(keys, children, strict=True)):
        yield f"{',' if k else opening}\n{indent} {key}"
        yield from _laid_out(child, indent + " ")
    yield f"\n{indent}{closing}"
