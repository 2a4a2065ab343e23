"""Measurement files: text tables, XLSX, NPY, NPZ, MAT, WAV, TDMS, UFF 58 and LVM.

Each format's module turns a file into `Variable`s and decides nothing else. Axes, the choice of
channels and the sample rate are settled once, for all formats, in `reading`.
"""

from msjax.io.readers.reading import read
from msjax.io.readers.recording import Recording

__all__ = ["Recording", "read"]
