"""A running daemon, seen from a terminal. It only asks for the status, so it can neither steer nor hold up the loop."""
