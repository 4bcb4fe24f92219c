"""Skeletons of labelled neurons."""
