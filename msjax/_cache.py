"""Keeping compiled code from one process to the next, with JAX's persistent cache."""

import os
import sys
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from msjax._types import FilePath

# Convention: beyond 256 MiB the oldest entries are deleted. JAX's own limit needs another package.
MAX_BYTES = 256 * 2**20


def use_cache(folder: FilePath | None = None) -> Path:
    """Keep compiled code on disk, so that a later process with the same work need not compile it.

    This turns on JAX's persistent cache for every program of this process, yours too. Call it at
    the start of a script. Tracing is still repeated, which is about a quarter of a first call.

    This is a workflow: it needs concrete values.

    Args:
        folder: Where to keep it. By default it is the folder that JAX has been given, or else
            `msjax` in your cache folder, as for the command line. Only in the latter are the oldest
            entries deleted, beyond 256 MiB. Code from the folder is run, so nobody else should be
            able to write to it.

    Returns:
        The folder.

    Raises:
        OSError: If the folder cannot be made or written to.

    Examples:
        >>> ms.use_cache("compiled").is_dir()
        True
    """
    given = jax.config.values["jax_compilation_cache_dir"]
    path = Path(folder or given or _user_folder() / "msjax").expanduser()
    # A folder that JAX was given may be a URL, so it is left to JAX.
    if folder or not given:
        # Only the owner gets access to the folder, because it contains code that will be run.
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} cannot be written to: give use_cache another folder")
        if not folder:
            _trim(path)
        jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_enable_compilation_cache", True)
    # Cache every program. By default JAX keeps only those that took a second or more to compile,
    # which few kernels do.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks at these settings only once, when it first compiles.
    compilation_cache.reset_cache()
    # Hide JAX's warning about an entry that it cannot read or write. It then compiles again, so the
    # user has nothing to do.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return path


def _user_folder() -> Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if Path(given).is_absolute():
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
