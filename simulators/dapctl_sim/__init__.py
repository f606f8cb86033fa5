"""Simulated plants, soak tests and benchmarks."""
