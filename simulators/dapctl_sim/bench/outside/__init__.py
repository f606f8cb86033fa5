"""The suite `outside`: simulators that others wrote, each beside its own controller."""
