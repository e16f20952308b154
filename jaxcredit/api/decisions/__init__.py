"""What a change to the book would do, and which change is best."""
