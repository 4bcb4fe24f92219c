"""The steps of the cluster stage. No task of theirs holds more than a part, or the pieces."""
