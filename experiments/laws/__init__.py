"""The conditional laws."""
