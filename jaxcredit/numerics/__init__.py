"""Special functions, point sets and loops that know nothing of credit."""
