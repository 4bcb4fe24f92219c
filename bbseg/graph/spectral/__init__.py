"""Normalized cuts of a matrix that lies in partitions on the workers."""
