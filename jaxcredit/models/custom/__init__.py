"""A model that is a user's plain functions."""
