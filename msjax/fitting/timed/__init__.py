"""Fitting records of any input, by their own DFT."""
