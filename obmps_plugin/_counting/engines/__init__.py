"""The routes to a probability, one per file. Each prices itself, and reports its error."""
