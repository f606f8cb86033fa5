"""One tick, from checked input to a safe action, whatever the profile."""
