"""Joining the graphs of the blocks."""
