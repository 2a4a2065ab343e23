"""Bounds, confidence regions, propagation, validation and optimal design."""
