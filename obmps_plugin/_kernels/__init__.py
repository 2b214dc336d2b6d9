"""Compiled loops, arrays in and out, and their plain twins. The only importer of numba."""
