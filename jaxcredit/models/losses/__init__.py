"""The conditional loss: what one obligor loses given the factors, one file a kind."""
