"""What the plots share: colours, axes, and labels that stay text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import is_traced
from msjax._labels import Labels
from msjax.fitting.result.fit import Fit
from msjax.uncertainty.cover import Cover

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the palette of Okabe and Ito (2008), whose colours colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLORS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY = "#777777"
# What a legend calls the band of a cover.
SET = "all plants of the cover"

# Options for text, without which Matplotlib would typeset anything between two $ signs as maths.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def plain(text: object) -> str:
    """Text on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def shortened(text: str, limit: int = 32) -> str:
    """Text that fits a label."""
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"


def names_of(given: Sequence[str] | str | None, n: int, stem: str, what: str) -> list[str]:
    """`n` names: those given, or the stem with a number."""
    if given is None:
        return [f"{stem}{k + 1}" for k in range(n)]
    names = [plain(name) for name in ([given] if isinstance(given, str) else given)]
    if len(names) != n:
        raise ValueError(f"{what} has {len(names)} names, but there must be {n}")
    return names


def one_axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.grid(alpha=0.25)
    return ax


def legend(owner: "Axes | Figure", entries: Sequence[tuple["Artist", str]], **options: Any) -> None:
    """A legend of (artist, label) pairs on axes or a figure."""
    artists = [artist for artist, _ in entries]
    box = owner.legend(artists, ["label"] * len(entries), fontsize="small", **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **LITERAL)


def band_entry(label: str, color: str = GREY) -> tuple["Artist", str]:
    """The entry of a legend for a shaded band."""
    from matplotlib.patches import Patch

    return Patch(color=color, alpha=0.3, linewidth=0), label


def frequency_unit(hz: bool) -> tuple[float, str]:
    """The factor from rad/s to the unit on the axis, and its name."""
    return (1 / (2 * np.pi), "Hz") if hz else (1.0, "rad/s")


def require_concrete(*results: object) -> None:
    """Raise if a result is traced, and so has no values to draw."""
    if is_traced(results):
        raise ValueError("traced values cannot be drawn: plot outside jit, vmap and grad")


def name_of(result: object) -> str:
    """The default label of a fit or a model. It says if a fit's uncertainty is the robust one."""
    result = result.fit if isinstance(result, Cover) else result
    if not isinstance(result, Fit):
        return "model"
    return "fit, robust errors" if result.robust else "fit"


def scale_for(lines: np.ndarray) -> str:
    """The scale of an axis on which these ascending frequencies lie about evenly."""
    return "log" if lines[-1] > 10 * lines[0] > 0 and np.median(lines) < lines[-1] / 4 else "linear"


def dot_size(n: int) -> float:
    """The marker size in points for a curve of `n` markers."""
    return float(np.clip(40 / max(n, 1) ** 0.35, 2, 8))


def channel_names(
    owners: Sequence[object],
    shape: tuple[int, ...],
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
) -> tuple[list[str], list[str]]:
    """The inputs' and the outputs' names: as given, or an owner's with units, or numbered."""
    labels = Labels.of(*owners)
    inputs = labels.titles("inputs", shape[1]) if inputs is None else inputs
    outputs = labels.titles("outputs", shape[0]) if outputs is None else outputs
    return names_of(inputs, shape[1], "u", "inputs"), names_of(outputs, shape[0], "y", "outputs")


def summarised(items: Sequence[str], most: int = 8) -> str:
    """A list for one line, with its middle left out if it is long."""
    if len(items) <= most:
        return ", ".join(items)
    return f"{', '.join(items[: most - 2])}, …, {items[-1]} ({len(items)} in all)"
