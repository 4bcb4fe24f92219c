"""Where and how tasks run: clusters, the resumable block map and progress."""
