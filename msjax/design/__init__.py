"""What an experiment will tell about a model, and the multisines that tell most."""
