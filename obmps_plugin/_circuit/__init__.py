"""Circuit and its gates."""
