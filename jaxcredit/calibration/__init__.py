"""Model parameters from data."""
