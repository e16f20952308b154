"""Risk measures, their contributions and their derivatives."""
