"""Model structures and steady-state simulation."""
