"""Finding a model with no starting point: in NumPy, or under a trace by `lanes`."""
