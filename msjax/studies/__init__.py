"""Monte Carlo studies."""

from msjax.studies._engine import FailedRunsWarning, monte_carlo
from msjax.studies._summary import Summary

__all__ = ["FailedRunsWarning", "Summary", "monte_carlo"]
