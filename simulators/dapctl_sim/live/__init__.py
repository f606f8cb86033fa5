"""The simulator as a process of its own, talking to a daemon."""
