"""Conditional laws: the loss of independent obligors, given the factors."""
