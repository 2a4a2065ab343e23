"""What the report pages share: pictures, and one HTML file that needs no other."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

from msjax._files import atomic_write
from msjax._types import FilePath
from msjax.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Convention: a page has three sizes of picture, in inches.
WIDE, SMALL, TINY = (11, 4.6), (5.6, 3.9), (3.9, 2.9)


class Picture(NamedTuple):
    source: str  # a data URL
    width: int  # in pixels
    caption: str


class Gallery(NamedTuple):
    heading: str
    style: str  # "wide", "columns" or "histograms"
    pictures: Sequence[Picture]
    kind: str = ""  # what a screen reader says for a picture without a caption


class Table(NamedTuple):
    heading: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    hint: str = ""


def write_page(
    path: FilePath,
    title: str,
    boxes: Mapping[str, Sequence[str]],
    facts: Mapping[str, Sequence[tuple[str, str]]],
    tables: Sequence[Table],
    galleries: Sequence[Gallery],
) -> None:
    """`boxes` and `facts` are by their headings. Whatever is empty is left out."""
    import jinja2

    template = resources.files("msjax.report").joinpath("page.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_printable
    )
    page = environment.from_string(template).render(
        title=title, boxes=boxes, facts=facts, tables=tables, galleries=galleries
    )
    with atomic_write(path) as stream:
        stream.write(page.encode())


@contextmanager
def new_figure() -> Iterator["Figure"]:
    """A figure that needs no display, and that no user's style or backend affects."""
    import matplotlib.figure
    import matplotlib.style

    # Text stays text in an SVG, so the browser finds fonts for scripts that Matplotlib lacks.
    style: list[Any] = [
        "default",
        {"svg.fonttype": "none", "svg.hashsalt": "msjax", "font.size": 9},
    ]
    with matplotlib.style.context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield matplotlib.figure.Figure(layout="constrained")


def picture(draw: Callable[["Figure"], object], size: tuple[float, float], caption: str) -> Picture:
    stream = io.BytesIO()
    with new_figure() as figure:
        figure.set_size_inches(size)
        draw(figure)
        figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return Picture(source, round(100 * figure.get_figwidth()), caption)


def _printable(value: Any) -> Any:
    return canvas.plain(value) if type(value) is str and not value.isprintable() else value
