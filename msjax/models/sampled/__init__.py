"""Models in discrete time: under a hold, as a controller, and driven by samples."""
