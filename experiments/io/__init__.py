"""The time that reading a large file takes."""
