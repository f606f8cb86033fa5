"""From recorded ticks to a model and its uncertainty."""
