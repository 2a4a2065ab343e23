"""The FRF with the law of its error, and the paper's estimator of it."""
