"""The questions whose answers would mend most of a result."""
