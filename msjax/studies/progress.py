"""The progress bar."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax

# Unless asked for, a bar appears only once a study has kept its caller waiting.
PATIENCE_SECONDS = 0.5


@contextmanager
def progress_bar(show: bool | None, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that takes the number of runs done so far."""
    due = time.monotonic() + (0 if show else PATIENCE_SECONDS)
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    show = show and jax.process_index() == 0
    bar = None

    def report(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif show and time.monotonic() >= due:
            with warnings.catch_warnings():
                # A notebook without widgets gets a text bar, which needs no warning.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, unit="run", unit_scale=total >= 1000)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
