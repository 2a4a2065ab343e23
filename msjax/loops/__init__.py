"""Connections, norms, margins and time responses, with every delay exact."""
