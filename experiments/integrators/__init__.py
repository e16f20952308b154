"""Huang and Oosterlee (2007), and chapter 6 of Huang (2009)."""
