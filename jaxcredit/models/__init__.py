"""Models: the law of the common factors, and default probabilities given them."""
