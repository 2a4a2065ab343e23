"""Compiling a controller's C file, and running it from Python."""

import ctypes
import os
import subprocess

import numpy as np

FLAGS = "-std=c99 -O2 -Wall -Wextra -Wpedantic -Wconversion -Wdouble-promotion -Werror -nostdinc"


class Compiled:
    """A controller at rest. `step` takes the errors, and gives the commands."""

    def __init__(self, path, n_commands, dtype, name="controller"):
        library = path.with_suffix(".so")
        command = [
            os.environ.get("CC", "cc"),
            *FLAGS.split(),
            "-shared",
            "-fPIC",
            path,
            "-o",
            library,
        ]
        subprocess.run(command, check=True)
        self.library, self.name, self.dtype = ctypes.CDLL(str(library)), name, dtype
        self.state, self.command = np.full(1000, np.nan, dtype), np.zeros(n_commands, dtype)
        self.reset()

    def _call(self, function, *arrays):
        pointers = (ctypes.c_void_p(x.ctypes.data) for x in arrays)
        return getattr(self.library, f"{self.name}_{function}")(*pointers)

    def reset(self):
        self._call("reset", self.state)

    def step(self, error):
        self.status = self._call("step", self.state, np.array(error, self.dtype), self.command)
        return self.command.copy()

    def run(self, errors):
        return np.array([self.step(x) for x in errors])

    def names(self, side, n):
        pointers = (ctypes.c_char_p * n).in_dll(self.library, f"{self.name}_{side}_names")
        return [x.decode() for x in pointers]
