"""Experiments on the conditional laws under their integrators."""
