"""Frequency responses from the files of analysers, potentiostats and simulators."""

from msjax.io.responses.reading import read_frf

__all__ = ["read_frf"]
