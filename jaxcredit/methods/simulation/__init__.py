"""Samplers that simulate every default."""
