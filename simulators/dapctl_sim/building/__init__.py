"""A building of heated rooms, each a loop of its own, played against a daemon that serves their folder."""
