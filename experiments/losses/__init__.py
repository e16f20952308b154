"""Shorts, rating migration, default times and contagion."""
