"""Whether the fits recover known parameters from synthetic data."""
