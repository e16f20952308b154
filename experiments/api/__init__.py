"""Checks of the public functions against published figures."""
