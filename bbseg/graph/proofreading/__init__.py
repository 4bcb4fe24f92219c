"""What edits and questions need of the graph."""
