"""Responses in time: steps, and the simulation of models and loops."""
