"""Talking to the terminal: progress, tables, and the library's messages in terms of flags."""

import re
import shutil
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from msjax.fitting.result.summary import table
from msjax.report.canvas import plain

_NAMES = "noise|transient|hold|rigid_body|integrators|delay|structure|harmonics|weight"
# Text in single quotes or inside a path is the user's own, and is never respelled.
_QUOTED = r"(?<!\w)'[^']*'"
_SPELLINGS = [
    (r"`([a-z_]+)`", "{0}"),
    (rf'\b({_NAMES})=(?:True|"([\w-]+)"|(\d+))', "{0} {1}{2}"),
    (
        r"(?<![\w/\\.-])(skip_periods|max_order|max_steps|output_limits|derivative_filter|rigid_body|time_unit)\b(?![/\\]|\.\w)",
        "{0}",
    ),
    (r"(?:(?<=give )|(?<=Check ))(period|lines)\b", "{0}"),
]
_PHRASES = {
    "raise restarts": "raise --restarts",
    "period=False": "--no-period",
    "hold=False": "--no-hold",
    "leave hold out": "leave --no-hold out",
    "measure_frf(--hold)": "msjax identify --hold",
    'pass precision="double"': "pass --precision double",
    'pass wild_lines="keep"': "pass --keep-wild-lines",
    "pass stable=False": "pass --unstable",
    'use interference="keep"': "pass --keep-interference",
    "as design_multisine does with zippered=True": "as msjax design --zippered does",
    "design_multisine does either": "msjax design does either",
    "switch --time off": "pass --no-time",
    "ask for it with --channels": "name it in --input or --output",
    "use estimate_frf": "give --design",
    ", as design_multisine does": ", as msjax design does",
}


def as_flags(message: str) -> str:
    """A message of the library on one line, with its argument names spelled as options."""
    for pattern, form in _SPELLINGS:

        def flag(found: re.Match[str], form: str = form) -> str:
            if found[1] is None:
                return found[0]
            return "--" + form.format(*found.groups("")).replace("_", "-").strip()

        message = re.sub(f"{_QUOTED}|{pattern}", flag, message)
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return plain(message)


def announce(what: str) -> None:
    """Say on standard error what is being done, unless that is a terminal."""
    if not sys.stderr.isatty():
        click.echo(f"{what} ...", err=True)


@contextmanager
def stage(what: str) -> Iterator[None]:
    """Say on standard error what is being done; on a terminal, with a running clock."""
    if not sys.stderr.isatty():
        announce(what)
        yield
        return
    from tqdm import tqdm

    finished = threading.Event()
    # The display is given a fixed size, or it would not show on terminals that report no size.
    form = {"bar_format": "{desc} ... {elapsed}", "ncols": 79, "nrows": 24}
    with tqdm(desc=what, leave=False, **form) as clock:

        def tick() -> None:
            while not finished.wait(0.5):
                clock.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()


@contextmanager
def collected_warnings(into: list[str]) -> Iterator[None]:
    """Gather the warnings that speak of the data, to be shown with the results."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    into += [str(item.message) for item in caught if item.category is UserWarning]


def show_facts(facts: Sequence[tuple[str, str]]) -> None:
    """Names and values in two columns."""
    width = max(len(name) for name, _ in facts) + 2
    for name, value in facts:
        click.echo(_wrapped(name.ljust(width), plain(value), sys.stdout.isatty()))


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A table after an empty line."""
    click.echo("\n".join(["", *table(header, rows)]))


def show_warnings(messages: Sequence[str]) -> None:
    """Print warnings on standard error, so that they are seen even if the results go to a file."""
    for message in messages:
        click.echo(_wrapped("Warning: ", message, sys.stderr.isatty()), err=True)


def _wrapped(head: str, text: str, wrap: bool) -> str:
    if not wrap:
        return head + text
    width = max(shutil.get_terminal_size().columns - 1, len(head) + 20)
    indents = {"initial_indent": head, "subsequent_indent": " " * len(head)}
    return textwrap.fill(text, width, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
