"""The contract that every method keeps, the driver that runs it, and the link to autodiff."""
