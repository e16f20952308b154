"""Checks and benchmarks that take too long for the test suite. See `docs/results.md`."""
