"""A soak of many loops: a daemon, its workers and a bridge, killed in turn while they run a building."""
