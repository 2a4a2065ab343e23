"""Progress bars, which appear only once their caller has had to wait."""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

# Convention: unless asked for, a bar appears only after PATIENCE_SECONDS, so quick calls show none.
PATIENCE_SECONDS = 0.5


@contextmanager
def progress_bar(show: bool | None, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that takes the number of runs done so far."""
    options = {"total": total, "unit": "run", "unit_scale": total >= 1000}
    with _patient_bar(show if jax.process_index() == 0 else False, options) as bar_at:

        def report(done: int) -> None:
            if (bar := bar_at(done)) is not None:
                bar.update(done - bar.n)

        yield report


@contextmanager
def running_note(
    show: bool | None, title: str, unit: str = "rounds"
) -> Iterator[Callable[[str], None]]:
    """Give a function that counts one more `unit` of a search, and takes a note on where it is."""
    form = f"{title}: {{n}} {unit}{{postfix}} [{{elapsed}}]"
    tried = itertools.count(1)
    with _patient_bar(
        show, {"bar_format": form, "leave": False, "ncols": 79, "nrows": 24}
    ) as bar_at:

        def report(note: str) -> None:
            if (bar := bar_at(done := next(tried))) is not None:
                bar.set_postfix_str(note, refresh=bar.postfix is None)
                bar.update(done - bar.n)

        yield report


@contextmanager
def _patient_bar(show: bool | None, options: dict[str, Any]) -> Iterator[Callable[[int], Any]]:
    """Give a function that returns the bar, started at the given count, or None if none is due."""
    due = time.monotonic() + (0 if show else PATIENCE_SECONDS)
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = None

    def bar_at(done: int) -> Any:
        nonlocal bar
        if bar is None and show and time.monotonic() >= due:
            with warnings.catch_warnings():
                # Silence tqdm's warning that a notebook has no widgets. It then shows a text bar.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            bar = tqdm(initial=done, **options)
        return bar

    try:
        yield bar_at
    finally:
        if bar is not None:
            bar.close()
