"""Saving a study in progress, and resuming it. docs/monte-carlo.md describes the format."""

import io
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msjax._files import atomic_write
from msjax._types import FilePath
from msjax.studies.hosts import from_first
from msjax.studies.records import Stack
from msjax.studies.tally import Tally

FORMAT = "msjax-monte-carlo"
VERSION = 1
# Stacked results make an ever larger file, so the pause grows until saving takes at most this
# share of the time.
SAVING_SHARE = 0.1

_DIFFERENCES = {
    "key": "the key differs",
    "trial": "the trial's code or constants, `failed`, the precision or the version of JAX differs",
    "results": "the results have other names, shapes or types",
    "summary": "`summary` or `bins` differs",
}


class Checkpoint:
    """The file of one study. Process 0 alone reads and writes it."""

    def __init__(
        self,
        path: FilePath,
        every: float,
        study: dict[str, Any],
        record: Stack | Tally,
    ) -> None:
        self.path = Path(path).expanduser()
        self.every = every
        self.study = study
        self.record = record
        self.due = time.monotonic() + every

    def resume(self) -> None:
        """Fill the record from the file. A new file is written at once, to show that it can be."""
        if content := from_first(self._read):
            self._restore(content)
        else:
            self._save()

    def update(self) -> None:
        """Save if it is time to, or if the study is complete."""
        if time.monotonic() >= self.due or self.record.done == self.record.n_runs:
            self._save()

    def _read(self) -> bytes:
        if self.path.is_dir():
            raise ValueError(f"the checkpoint {self.path} is a folder: name a file in it")
        return self.path.read_bytes() if self.path.exists() else b""

    def _save(self) -> None:
        start, record = time.monotonic(), self.record
        if jax.process_index() == 0:
            header = {
                "format": FORMAT,
                "version": VERSION,
                "study": self.study,
                "done": record.done,
                "n_failed": record.failures.count,
            }
            arrays: dict[str, Any] = {"failed_runs": record.failures.indices, **record.state()}
            with atomic_write(self.path) as stream:
                np.savez(stream, header=json.dumps(header), **arrays)
        now = time.monotonic()
        self.due = now + max(self.every, (now - start) * (1 / SAVING_SHARE - 1))

    def _restore(self, content: bytes) -> None:
        remedy = "It is unchanged: name another file, or delete it to start again"
        damaged = ValueError(f"{self.path} is damaged or not a checkpoint of a study. {remedy}")
        try:
            with np.lib.npyio.NpzFile(io.BytesIO(content)) as file:
                arrays = dict(file)
            header = json.loads(str(arrays["header"]))
            kind, version = header["format"], header["version"]
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise damaged from error
        if kind != FORMAT:
            raise damaged
        if version != VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, and this msjax reads version "
                f"{VERSION}: upgrade msjax, or name another file"
            )
        if causes := [v for k, v in _DIFFERENCES.items() if header["study"][k] != self.study[k]]:
            raise ValueError(f"{self.path} belongs to another study: {'; '.join(causes)}. {remedy}")
        if (done := header["done"]) > self.record.n_runs:
            raise ValueError(
                f"{self.path} already holds {done} runs, more than n_runs={self.record.n_runs}: "
                f"ask for at least {done}, or name another file"
            )
        self.record.done = done
        self.record.failures.restore(header["n_failed"], arrays["failed_runs"])
        self.record.restore(arrays)
