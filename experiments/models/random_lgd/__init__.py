"""Huang (2009), chapter 4."""
