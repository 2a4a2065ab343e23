"""Estimators of the frequency response, and their noise models."""
