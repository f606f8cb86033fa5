"""Generated loops, healthy or with one fault each, and what a daemon says of their health."""
