"""Finding a model with no starting point. All of it is NumPy, so nothing is compiled."""
