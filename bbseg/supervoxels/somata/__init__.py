"""Finding cell bodies."""
