"""Loops on a set of plants: the worst gain at each frequency, and its peaks."""
