"""From a model and recent costs to a policy."""
