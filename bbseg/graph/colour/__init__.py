"""How colours are compared, and how they change with depth."""
