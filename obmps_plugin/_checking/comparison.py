"""The place at which pickles of format 0.1 look for these names."""

from .crosscheck.comparison import Column, Comparison

__all__ = ["Column", "Comparison"]
