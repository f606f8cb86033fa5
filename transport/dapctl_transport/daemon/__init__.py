"""The daemon. A tick goes one way: bytes, checked request, action, reply, and only then learning and records."""
