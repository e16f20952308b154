"""Importance sampling proposals for the factors: mean shifts and their mixtures."""
