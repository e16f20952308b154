"""The formula of each risk measure, and the `Estimate` that reports it."""
