"""From laboratory records to an FRF: the period, the lines, transients and the noise."""
