"""Simulated Brainbow stacks with their ground truth."""
