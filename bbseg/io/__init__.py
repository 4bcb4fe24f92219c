"""Readers, the result store and text files."""
