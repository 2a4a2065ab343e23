"""Monte Carlo studies."""

from msjax.studies.engine import monte_carlo
from msjax.studies.records import FailedRunsWarning
from msjax.studies.summary import Summary
from msjax.studies.sweep import SweepSummary

__all__ = ["FailedRunsWarning", "Summary", "SweepSummary", "monte_carlo"]
