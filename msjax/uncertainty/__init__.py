"""Bounds, confidence regions, propagation and validation."""
