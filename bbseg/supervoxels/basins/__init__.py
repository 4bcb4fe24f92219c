"""Cutting the foreground into basins."""
