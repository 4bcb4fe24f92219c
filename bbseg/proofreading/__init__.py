"""Proofreading: a log of edits that can be undone, and that a rerun makes again."""
