"""Laws of the loss given default."""
