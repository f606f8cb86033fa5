"""The published figures. Each suite is a function from options to findings."""
