"""From plants, limits and an objective to a controller."""
