"""Multisines, their design, and the conditions on an experiment."""
