"""Models made of other models, and what follows from a model by algebra."""
