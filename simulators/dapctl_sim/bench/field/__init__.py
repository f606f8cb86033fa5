"""Plants as they really are. A case is a function `case(seed, **learning)` that returns a few named figures."""
