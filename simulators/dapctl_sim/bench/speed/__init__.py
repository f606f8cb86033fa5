"""Suites that read a clock. They run on this machine, one task at a time."""
