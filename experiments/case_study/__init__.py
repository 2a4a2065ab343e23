"""The paper's case study, and two studies of results that it proves and does not show."""
