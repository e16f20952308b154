"""The methods. Each adapts to a book and evaluates the law of its loss."""
