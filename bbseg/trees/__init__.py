"""Rooted trees of labelled neurons."""
