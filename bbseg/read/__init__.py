"""Stacks and text tables from outside."""
