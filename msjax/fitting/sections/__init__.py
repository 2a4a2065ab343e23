"""Fitting a sum of sections to an FRF, on the host and under a trace alike."""
