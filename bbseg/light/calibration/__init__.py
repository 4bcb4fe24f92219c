"""What a stack's background and noise are, where it has no data, and which channels to use."""
