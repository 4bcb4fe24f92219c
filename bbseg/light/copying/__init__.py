"""The first reading of the input."""
