"""Costs, solvers, closed forms, starting values and order selection."""
