"""Sierpiński lines and sector sweeps, and their wrapping as quimb objects."""
