"""Integrators: nodes and weights over the common factors."""
