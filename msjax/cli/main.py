"""The `msjax` command."""

import contextlib
import os
import sys
from typing import Any

import click
import jax

from msjax._cache import use_cache
from msjax.cli.console import as_flags
from msjax.cli.demo import demo
from msjax.cli.design import design
from msjax.cli.device import check_device
from msjax.cli.identify import frf, identify
from msjax.cli.tune import tune


class _Commands(click.Group):
    """Prints an error that the user can correct as one line, with status 1, or 2 for bad usage."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            raise click.UsageError(as_flags(error.format_message())) from error
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("MSJAX_TRACEBACK") or isinstance(error, BrokenPipeError):
                raise
            raise click.ClickException(as_flags(_explained(error))) from error

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename2 or error.filename}: {error.strerror.lower()}"
    if isinstance(error, MemoryError):
        return "out of memory: use fewer samples, lines or channels"
    return str(error)


@click.group(
    cls=_Commands,
    commands=[design, frf, identify, tune, demo, check_device],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="msjax", message="msjax %(version)s")
@click.option(
    "--no-cache",
    is_flag=True,
    envvar="MSJAX_NO_CACHE",
    help="Do not keep compiled code in your cache folder. MSJAX_NO_CACHE=1 does the same.",
)
def main(no_cache: bool) -> None:
    """Identify continuous-time linear systems from multisine experiments.

    Design the signals, play and record them, identify a model from the records, and tune a
    controller for it. Frequencies are in Hz. To see it work, run: msjax demo
    """
    jax.config.update("jax_enable_x64", True)
    if no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        # If there is no home folder, or it cannot be written, the command runs without a cache.
        with contextlib.suppress(OSError, RuntimeError):
            use_cache()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every console can show ± or µ.
            stream.reconfigure(errors="replace")
