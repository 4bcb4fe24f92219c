"""What is made of a result for people and for other tools."""
