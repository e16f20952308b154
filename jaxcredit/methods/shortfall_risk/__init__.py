"""Shortfall risk under the methods that do not sample losses."""
