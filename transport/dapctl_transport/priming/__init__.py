"""Learning from a recorded log, before the first live step."""
