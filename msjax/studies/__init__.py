"""Monte Carlo studies."""

from msjax.studies.engine import FailedRunsWarning, monte_carlo
from msjax.studies.summary import Summary

__all__ = ["FailedRunsWarning", "Summary", "monte_carlo"]
