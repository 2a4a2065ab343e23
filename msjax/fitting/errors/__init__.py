"""The covariance of a fit: from the noise model, or robust against it."""
