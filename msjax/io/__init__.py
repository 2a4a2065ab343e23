"""Measurement files, saved results and export."""
